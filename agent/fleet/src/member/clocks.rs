//! The fleet's clock: the middle one of a few hosts' clocks. It only counts on a host whose own is
//! far from it.

use rbac_terms::{Instant, SECOND};
use serde::{Deserialize, Serialize};

/// How many hosts are asked.
pub const WITNESSES: i64 = 7;
const LEAST_TOLERANCE: i64 = 120 * SECOND;

#[derive(Default)]
pub struct Clocks {
    /// The fleet's time less the boot clock. `None` until another host has been seen.
    skew: Option<i64>,
    /// That was this host's own clock, when they were last compared or before it was set.
    was_own: bool,
    /// Some readings could not be used, so it is worth looking again.
    pub is_in_doubt: bool,
}

/// What a host says of the time. Its JSON is a stored format.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Testimony {
    pub clock: Instant,
    /// The same, or what it would say had it not been set.
    pub vote: Instant,
}

pub struct Witness {
    pub says: Testimony,
    /// It was written during this connection. Any other may be from before etcd was down.
    pub is_fresh: bool,
}

/// A fresh reading is up to a lease old, or two after an election.
fn is_far(difference: i64, lease: i64) -> bool {
    difference.saturating_abs() > LEAST_TOLERANCE.max(3 * lease)
}

impl Clocks {
    /// `others` is how many other hosts the fleet has. `last_change` is the time of the fleet's latest event. All but `witnesses` are on the boot clock.
    pub fn compare(
        &mut self,
        (witnesses, others): (&[Witness], usize),
        last_change: Instant,
        [boot, own_skew, lease]: [i64; 3],
    ) {
        let skew_of = |time: Instant| time.since(Instant(boot));
        let agrees = |it: &Witness| !is_far(skew_of(it.says.clock).saturating_sub(own_skew), lease);
        let usable = Vec::from_iter(
            witnesses.iter().filter(|it| it.is_fresh || agrees(it)).map(|it| it.says),
        );
        self.is_in_doubt = usable.len() < witnesses.len();
        // Setting clocks moves the fleet's only once none shows the old time any more.
        let old = self.skew.filter(|_| self.was_set(own_skew, lease));
        let shows_old = |it: &Testimony| {
            old.is_some_and(|old| !is_far(skew_of(it.clock).saturating_sub(old), lease))
        };
        if usable.is_empty() || usable.iter().any(shows_old) || (old.is_some() && self.is_in_doubt)
        {
            return;
        }
        let counted = |it: &Testimony| if old.is_some() { it.clock } else { it.vote };
        let mut skews: Vec<i64> = usable.iter().map(counted).map(skew_of).collect();
        skews.push(own_skew);
        skews.sort_unstable();
        // Of two the earlier counts, as it renews no limit; but not one from before the fleet's past.
        let [earlier, later] = [skews.len() - 1, skews.len()].map(|it| skews[it / 2]);
        let behind = skew_of(last_change).saturating_sub(earlier);
        let middle = if behind > 0 && is_far(behind, lease) { later } else { earlier };
        let is_near = |skew: &i64| !is_far(skew.saturating_sub(middle), lease);
        // One host's word against another's settles nothing for a third, which goes by their dates.
        let is_disputed =
            usable.len() == 1 && others > 1 && is_far(later.saturating_sub(earlier), lease);
        if is_disputed && !is_near(&self.skew.unwrap_or(own_skew)) {
            self.is_in_doubt = true;
            return;
        }
        // Each change of the lead moves every duration, so one that still fits is kept.
        let fitting = Some(own_skew).filter(is_near).or(self.skew.filter(is_near));
        (self.skew, self.was_own) = (Some(fitting.unwrap_or(middle)), is_near(&own_skew));
    }

    fn was_set(&self, own_skew: i64, lease: i64) -> bool {
        self.was_own && self.lead(own_skew, lease) != 0
    }

    pub fn testify(&self, [boot, own_skew, lease]: [i64; 3]) -> Testimony {
        let clock = Instant(boot).plus(own_skew);
        let step = if self.was_set(own_skew, lease) { self.lead(own_skew, lease) } else { 0 };
        Testimony { clock, vote: clock.plus(-step) }
    }

    /// Other hosts seem to have another time, and none has confirmed that yet.
    pub fn is_undecided(&self) -> bool {
        self.is_in_doubt && self.skew.is_none()
    }

    pub fn lead(&self, own_skew: i64, lease: i64) -> i64 {
        let lead = self.skew.map(|it| own_skew.saturating_sub(it));
        lead.filter(|it| is_far(*it, lease)).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use rbac_terms::DAY;

    use super::*;

    fn witnesses(days: &[i64], is_fresh: bool) -> Vec<Witness> {
        let times = days.iter().map(|it| Instant(it * DAY));
        times.map(|clock| Witness { says: Testimony { clock, vote: clock }, is_fresh }).collect()
    }

    #[test]
    fn a_clock_that_was_set_counts_once_all_have_been() {
        let mut clocks = Clocks::default();
        for (own, others, lead) in [(1, [1, 9], 0), (9, [1, 9], 8), (9, [9, 9], 0)] {
            clocks.compare((&witnesses(&others, true), 2), Instant(0), [0, own * DAY, SECOND]);
            assert_eq!(clocks.lead(own * DAY, SECOND), lead * DAY);
            assert_eq!(clocks.testify([0, own * DAY, SECOND]).vote, Instant((own - lead) * DAY));
        }
    }

    fn lead(own: i64, others: &[i64], is_fresh: bool, last_change: i64) -> Option<i64> {
        let witnesses = witnesses(others, is_fresh);
        let mut clocks = Clocks::default();
        clocks.compare(
            (&witnesses, others.len()),
            Instant(last_change * DAY),
            [0, own * DAY, SECOND],
        );
        (!clocks.is_undecided()).then(|| clocks.lead(own * DAY, SECOND) / DAY)
    }

    #[test]
    fn the_middle_clock_is_the_fleets() {
        assert_eq!(lead(50, &[], true, 0), Some(0));
        assert_eq!(lead(50, &[40, 60], true, 0), Some(0));
        assert_eq!(lead(50, &[60, 60], true, 0), Some(-10));
        assert_eq!(lead(50, &[40], true, 0), Some(10));
        assert_eq!(lead(50, &[1], true, 45), Some(0));
    }

    #[test]
    fn a_reading_from_before_an_outage_decides_nothing() {
        assert_eq!(lead(50, &[40, 40], false, 0), None);
        assert_eq!(lead(50, &[50, 40, 40], false, 0), Some(0));
    }
}
