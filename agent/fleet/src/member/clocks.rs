//! The fleet's clock: the middle one of a few hosts' clocks. It only counts on a host whose own is
//! far from it.

use nix::time::{ClockId, clock_gettime};
use rbac_model::time::{Instant, SECOND};

/// How many hosts are asked.
pub const WITNESSES: i64 = 7;
const LEAST_TOLERANCE: i64 = 120 * SECOND;

/// Nanoseconds since boot, suspended time included.
pub fn boot() -> anyhow::Result<i64> {
    let time = clock_gettime(ClockId::CLOCK_BOOTTIME)?;
    Ok(time.tv_sec().saturating_mul(SECOND).saturating_add(time.tv_nsec()))
}

#[derive(Default)]
pub struct Clocks {
    /// The fleet's time less the boot clock. `None` until another host has been seen.
    skew: Option<i64>,
}

/// A clock's reading is up to a lease old when it is seen.
fn is_far(difference: i64, lease: i64) -> bool {
    difference.saturating_abs() > LEAST_TOLERANCE.max(2 * lease)
}

impl Clocks {
    /// Of two, the earlier counts: a clock that is behind renews no limit.
    pub fn compare(&mut self, others: &[Instant], boot: i64, own_skew: i64, lease: i64) {
        if others.is_empty() {
            return;
        }
        let mut skews: Vec<i64> = others.iter().map(|it| it.since(Instant(boot))).collect();
        skews.push(own_skew);
        skews.sort_unstable();
        let middle = skews[(skews.len() - 1) / 2];
        let is_near = |skew: &i64| !is_far(skew.saturating_sub(middle), lease);
        // Each change of the lead moves every duration, so one that still fits is kept.
        let fitting = Some(own_skew).filter(is_near).or(self.skew.filter(is_near));
        self.skew = Some(fitting.unwrap_or(middle));
    }

    pub fn lead(&self, own_skew: i64, lease: i64) -> i64 {
        let lead = self.skew.map(|it| own_skew.saturating_sub(it));
        lead.filter(|it| is_far(*it, lease)).unwrap_or_default()
    }
}
