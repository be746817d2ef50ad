//! Keeps one user's flood of denials from filling the disk or crowding out the others'.

use std::collections::HashMap;
use std::time::Instant;

const BURST: f64 = 1000.0;
const PER_SECOND: f64 = 10.0;
/// Someone with many uids, through a user namespace, gets no more than this many users' worth.
const USERS: usize = 64;

#[derive(Default)]
pub struct Throttle {
    /// Each user's allowance, and when it was worked out. `None` is everyone who found no room.
    allowances: HashMap<Option<u32>, (f64, Instant)>,
}

impl Throttle {
    pub fn admits(&mut self, uid: u32, now: Instant) -> bool {
        let refilled = |(left, since): (f64, Instant)| {
            (left + now.duration_since(since).as_secs_f64() * PER_SECOND).min(BURST)
        };
        let mut key = Some(uid);
        if !self.allowances.contains_key(&key) {
            self.allowances.retain(|_, allowance| refilled(*allowance) < BURST);
            key = key.filter(|_| self.allowances.len() < USERS);
        }
        let allowance = self.allowances.entry(key).or_insert((BURST, now));
        let left = refilled(*allowance);
        *allowance = (if left >= 1.0 { left - 1.0 } else { left }, now);
        left >= 1.0
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_flood_is_cut_for_its_own_user_only_and_recovers() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        assert_eq!((0..5000).filter(|_| throttle.admits(7, start)).count(), 1000);
        assert!(throttle.admits(8, start));
        assert_eq!(
            (0..5000).filter(|_| throttle.admits(7, start + Duration::from_secs(2))).count(),
            20
        );
    }

    #[test]
    fn many_uids_share_one_allowance() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        assert_eq!((0..5000).filter(|uid| throttle.admits(*uid, start)).count(), 64 + 1000);
    }
}
