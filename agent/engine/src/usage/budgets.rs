//! What limits refuse, and when they end an activation.

use rbac_policy::{Limit, Period, View};
use rbac_terms::{HOUR, Instant, Reason, Refusal, Timeline, describe_length};

use super::Remaining;
use crate::claims::Elsewhere;
use crate::sessions::{Activation, Sessions};

/// A budget of fewer nanoseconds counts as spent, because dividing one among activations leaves a
/// remainder.
const CRUMB: i64 = 100_000;

/// How an activation is bounded by limits.
pub struct Budget {
    pub expires: Instant,
    pub drained: Instant,
    /// The limit behind `drained`.
    pub reason: Reason,
    /// When a limit with a window ends it. Unlike the others, this end follows the wall clock.
    pub closes: Instant,
    pub renews: Instant,
    /// It is one too many for a `concurrent` whose window is open.
    pub is_surplus: bool,
}

impl Remaining {
    pub fn limit(&self) -> Limit {
        Limit { amounts: self.limits, when: self.when }
    }

    /// The amount that is used up, if one is.
    fn spent(&self) -> Option<(Reason, String)> {
        let limits = self.limits;
        let time = limits.total_time.filter(|total| total - self.time_used < CRUMB);
        let activations = limits.activations.filter(|most| self.activations >= *most);
        (time.map(|total| (Reason::TotalTime, format!("{} total_time", describe_length(total)))))
            .or(activations.map(|most| (Reason::Activations, format!("{most} activations"))))
    }

    /// Refuses one more activation.
    pub(crate) fn check(&self, view: &View, now: Instant) -> Result<(), Refusal> {
        let Some(window) = view.open(self.when).window_at(now) else { return Ok(()) };
        let (policy, name) = (view.policy, view.policy.roles.name(self.role));
        let message = |what| {
            let whose = self.user.as_ref().map(|user| format!("{user}'s use of "));
            let during = self.when.map(|_| format!(" during {}", policy.schedule_label(self.when)));
            let [whose, during] = [whose, during].map(Option::unwrap_or_default);
            format!("{whose}role `{name}` has reached its limit of {what}{during}")
        };
        if let Some((reason, what)) = self.spent() {
            let lifts = self.renews.min(window.until).finite();
            let advice = match lifts {
                None => "only a change of policy can raise it".into(),
                Some(at) if at == self.renews => format!("it renews {}", at.display(&policy.zone)),
                Some(at) => format!("that window closes {}", at.display(&policy.zone)),
            };
            return Err(Refusal::new(reason, message(what), advice).until(lifts));
        }
        let full = self.limits.concurrent.filter(|most| self.running >= *most);
        let Some(most) = full else { return Ok(()) };
        let message = message(format!("{most} concurrent activations"));
        let advice = "try again when one of them has ended";
        Err(Refusal::new(Reason::Concurrent, message, advice).until(window.until.finite()))
    }

    /// When what has been used refuses a new activation.
    pub(crate) fn spent_during(&self, view: &View) -> Timeline {
        let until = if self.spent().is_some() { self.renews } else { Instant::MIN };
        view.open(self.when).intersection(&Timeline::before(until))
    }

    /// Every running activation gets the same deadline, so together they cannot overdraw.
    fn drained_at(&self, view: &View, now: Instant, total: i64, binds: &Timeline) -> Instant {
        let (period, zone) = (self.limit().period(), &view.policy.roles[self.role].zone);
        let horizon = view.calendar.range().until;
        // Those on other hosts have their share reserved.
        let running = i64::from(self.running - self.running_elsewhere).max(1);
        let share = |left: i64| if left < CRUMB { 0 } else { left / running };
        let (mut left, mut renews) = (share(total - self.time_used), self.renews);
        let renewed = share(total.saturating_sub(self.reserved_next));
        for window in binds.intervals() {
            let mut from = window.from.max(now);
            while from < window.until {
                if from >= renews && period == Some(Period::Hour) && renewed >= HOUR {
                    return Instant::MAX;
                }
                if from >= horizon {
                    return horizon;
                }
                if from >= renews {
                    (left, renews) = (renewed, view.period(period, zone, from).until);
                }
                let until = window.until.min(renews);
                if from.plus(left) < until || until == Instant::MAX {
                    return from.plus(left);
                }
                (left, from) = (left - until.since(from), until);
            }
        }
        Instant::MAX
    }
}

impl Budget {
    /// `remaining` is what the activation's user has left of its role.
    pub fn of(
        view: &View,
        now: Instant,
        sessions: &Sessions,
        elsewhere: &Elsewhere,
        remaining: &[Remaining],
        activation: &Activation,
    ) -> Self {
        let (reason, [expires, drained, closes, renews]) = (Reason::TotalTime, [Instant::MAX; 4]);
        let mut budget = Self { expires, drained, reason, closes, renews, is_surplus: false };
        for left in remaining {
            let binds = view.calendar.binding(view.policy, left.when);
            let zone = &view.policy.roles[left.role].zone;
            match (left.limits.per_activation, left.when) {
                (Some(longest), None) => {
                    budget.expires = budget.expires.min(longest.after(activation.since, zone));
                }
                // It may last that long within each window.
                (Some(longest), Some(_)) => {
                    let mut windows = binds.intervals().iter().filter(|window| window.until > now);
                    let overstays = windows.find_map(|window| {
                        let end = longest.after(activation.since.max(window.from), zone);
                        (end < window.until).then_some(end.min(view.calendar.range().until))
                    });
                    budget.end_by(left, overstays.unwrap_or(Instant::MAX), Reason::Expired);
                }
                (None, _) => {}
            }
            if let Some(total) = left.limits.total_time {
                budget.end_by(left, left.drained_at(view, now, total, &binds), Reason::TotalTime);
                budget.renews = budget.renews.min(left.renews);
            }
            // Earlier activations may fill a `concurrent` that has a window.
            let exceeded = left.limits.concurrent.filter(|most| left.running > *most);
            let Some(most) = exceeded.filter(|_| left.when.is_some()) else { continue };
            let (pool, own) = ((activation.role.clone(), left.user.clone()), activation.serial);
            let here =
                sessions.running(&pool).map(|other| other.serial).filter(|other| *other < own);
            let there =
                elsewhere.running(&pool).map(|held| held.serial).filter(|other| *other <= own);
            if here.chain(there).take(most as usize).count() == most as usize {
                match binds.first_from(now) {
                    Some(at) if at > now => budget.closes = budget.closes.min(at),
                    at => budget.is_surplus |= at.is_some(),
                }
            }
        }
        budget
    }

    fn end_by(&mut self, left: &Remaining, end: Instant, reason: Reason) {
        if end < self.drained {
            (self.drained, self.reason) = (end, reason);
        }
        if left.when.is_some() {
            self.closes = self.closes.min(end);
        }
    }
}
