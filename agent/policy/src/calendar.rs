//! A policy's schedules, expanded over one range of time as they are needed.

use std::sync::OnceLock;

use rbac_terms::{DAY, Instant, Interval, RoleId, Timeline, When};

use crate::Policy;

const BEHIND: i64 = 35 * DAY;
/// With [`Calendar::renew_at`], this keeps at least a year compiled ahead.
const AHEAD: i64 = 400 * DAY;
const RENEW_AFTER: i64 = 30 * DAY;
/// Weekdays and leap days repeat after 28 years.
const FULL_CYCLE: i64 = 28 * 366 * DAY;

#[derive(Debug)]
pub struct Calendar {
    range: Interval,
    schedules: Vec<OnceLock<Timeline>>,
    roles: Vec<OnceLock<Timeline>>,
}

impl Calendar {
    /// Covers the range that enforcement needs: a month behind `now`, and over a year ahead.
    pub fn around(policy: &Policy, now: Instant) -> Self {
        Self::over(policy, Interval::new(now.plus(-BEHIND), now.plus(AHEAD)))
    }

    /// Covers enough years to hold every way in which the schedules will ever overlap.
    pub fn exhaustive(policy: &Policy, now: Instant) -> Self {
        let starts = policy.schedules.iter().map(|schedule| schedule.rule.latest_start());
        let last = starts.filter_map(Instant::finite).fold(now, Instant::max);
        Self::over(policy, Interval::new(now, last.plus(FULL_CYCLE)))
    }

    pub fn over(policy: &Policy, range: Interval) -> Self {
        let cells = |count: usize| (0..count).map(|_| OnceLock::new()).collect();
        Self { range, schedules: cells(policy.schedules.len()), roles: cells(policy.roles.len()) }
    }

    pub fn range(&self) -> Interval {
        self.range
    }

    /// Whether one made by [`Self::around`] still reaches far enough behind and ahead of `now`.
    pub fn serves(&self, now: Instant) -> bool {
        (self.range.from.plus(BEHIND - DAY)..self.renew_at()).contains(&now)
    }

    pub fn renew_at(&self) -> Instant {
        self.range.from.plus(BEHIND + RENEW_AFTER)
    }

    /// When a grant, an assignment or an edge holds. Past the range, what recurs does not.
    pub fn open(&self, policy: &Policy, when: When) -> Timeline {
        when.map_or_else(Timeline::always, |id| {
            let expand = || policy.schedules[id.0].rule.expand(self.range);
            self.schedules[id.0].get_or_init(expand).clone()
        })
    }

    /// When a constraint binds. Past the range it always does, so that both fail closed.
    pub fn binding(&self, policy: &Policy, when: When) -> Timeline {
        self.open(policy, when).union(&Timeline::starting(self.range.until))
    }

    /// When the policy enables a role, each window cut to its `enabled_for`.
    pub fn enabled(&self, policy: &Policy, id: RoleId) -> Timeline {
        let role = &policy.roles[id];
        let (Some(when), Some(longest), true) = (role.when, role.enabled_for, role.enabled) else {
            return if role.enabled { self.open(policy, role.when) } else { Timeline::never() };
        };
        let expand = || {
            // A window that is open where the expansion starts seems to begin there. Expanding from
            // earlier lets its cut fall before the range, where it does no harm.
            let length = longest.after(self.range.from, &role.zone).since(self.range.from);
            let lead = length.min(FULL_CYCLE) + BEHIND;
            let range = Interval::new(self.range.from.plus(-lead), self.range.until);
            let windows = policy.schedules[when.0].rule.expand(range);
            let cut = |window: &Interval| {
                Interval::new(window.from, window.until.min(longest.after(window.from, &role.zone)))
            };
            windows.intervals().iter().map(cut).collect()
        };
        self.roles[id.0].get_or_init(expand).clone()
    }
}
