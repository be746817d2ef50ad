//! Each user's allowance of records, so that nobody fills the disk.

use std::collections::HashMap;
use std::time::Instant;

#[derive(Clone, Copy)]
pub struct Rate {
    pub burst: f64,
    pub per_second: f64,
    /// Any more share one allowance.
    users: usize,
}

/// Someone with many uids, through a user namespace, gets no more than so many users' worth.
pub const REFUSALS: Rate = Rate { burst: 1000.0, per_second: 10.0, users: 64 };
/// Only someone with an account can make one.
pub const CHANGES: Rate = Rate { burst: 10_000.0, per_second: 1.0, users: usize::MAX };

pub struct Throttle {
    rate: Rate,
    /// Each user's allowance, and when it was worked out. `None` is everyone who found no room.
    allowances: HashMap<Option<u32>, (f64, Instant)>,
}

impl Throttle {
    pub fn new(rate: Rate) -> Self {
        Self { rate, allowances: HashMap::new() }
    }

    pub fn has_room(&mut self, uid: u32, now: Instant) -> bool {
        let Rate { burst, per_second, users } = self.rate;
        let refilled = |(left, since): (f64, Instant)| {
            (left + now.duration_since(since).as_secs_f64() * per_second).min(burst)
        };
        let mut key = Some(uid);
        if !self.allowances.contains_key(&key) {
            self.allowances.retain(|_, allowance| refilled(*allowance) < burst);
            key = key.filter(|_| self.allowances.len() < users);
        }
        let allowance = self.allowances.entry(key).or_insert((burst, now));
        *allowance = (refilled(*allowance), now);
        allowance.0 >= 1.0
    }

    /// After [`Self::has_room`]. It may leave the user in debt.
    pub fn charge(&mut self, uid: u32, records: usize) {
        let key = Some(uid).filter(|uid| self.allowances.contains_key(&Some(*uid)));
        self.allowances.entry(key).and_modify(|(left, _)| *left -= records as f64);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn admitted(throttle: &mut Throttle, uids: impl Iterator<Item = u32>, now: Instant) -> usize {
        let mut admits = |uid: &u32| throttle.has_room(*uid, now).then(|| throttle.charge(*uid, 1));
        uids.filter(|uid| admits(uid).is_some()).count()
    }

    #[test]
    fn a_flood_is_cut_for_its_own_user_only_and_recovers() {
        let (mut throttle, start) = (Throttle::new(REFUSALS), Instant::now());
        let flood = || std::iter::repeat_n(7, 5000);
        assert_eq!(admitted(&mut throttle, flood(), start), 1000);
        assert!(throttle.has_room(8, start));
        assert_eq!(admitted(&mut throttle, flood(), start + Duration::from_secs(2)), 20);
    }

    #[test]
    fn many_uids_share_one_allowance_of_refusals_and_none_of_changes() {
        let count = |rate| admitted(&mut Throttle::new(rate), 0..2000, Instant::now());
        assert_eq!([count(REFUSALS), count(CHANGES)], [64 + 1000, 2000]);
    }
}
