//! What limits refuse, and when they end an activation.

use rbac_policy::Period;
use rbac_terms::accounts::Person;
use rbac_terms::names::{RoleId, SessionId};
use rbac_terms::refusal::{Reason, Refusal};
use rbac_terms::time::{Duration, HOUR, Instant, describe_length};
use rbac_terms::timeline::{Interval, Timeline};

use crate::state::{Activation, Pool};
use crate::{Engine, Remaining};

/// A budget of fewer nanoseconds counts as spent, because dividing one among activations leaves a
/// remainder.
const CRUMB: i64 = 100_000;

/// How an activation is bounded by limits.
pub(super) struct Budget {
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
    /// The amount that is used up, if one is.
    fn spent(&self) -> Option<(Reason, String)> {
        let limits = self.limits;
        let time = limits.total_time.filter(|total| total - self.time_used < CRUMB);
        let activations = limits.activations.filter(|most| self.activations >= *most);
        (time.map(|total| (Reason::TotalTime, format!("{} total_time", describe_length(total)))))
            .or(activations.map(|most| (Reason::Activations, format!("{most} activations"))))
    }
}

impl Engine {
    pub(super) fn check_limits(&self, person: &Person, role: RoleId) -> Result<(), Refusal> {
        for left in self.remaining(person, role) {
            let Some(window) = self.view().open(left.when).window_at(self.now()) else { continue };
            let name = self.policy.roles.name(role);
            let whose = left.user.as_ref().map_or_else(
                || format!("role `{name}`"),
                |user| format!("{user}'s use of role `{name}`"),
            );
            let during =
                left.when.map(|_| format!(" during {}", self.policy.schedule_label(left.when)));
            let message = |what| {
                format!("{whose} has reached its limit of {what}{}", during.unwrap_or_default())
            };
            if let Some((reason, what)) = left.spent() {
                let lifts = left.renews.min(window.until).finite();
                let advice = match lifts {
                    None => "only a change of policy can raise it".into(),
                    Some(at) if at == left.renews => format!("it renews {}", self.show(at)),
                    Some(at) => format!("that window closes {}", self.show(at)),
                };
                return Err(Refusal::new(reason, message(what), advice).until(lifts));
            }
            if let Some(most) = left.limits.concurrent.filter(|most| left.running >= *most) {
                let message = message(format!("{most} concurrent activations"));
                let advice = "try again when one of them has ended";
                return Err(
                    Refusal::new(Reason::Concurrent, message, advice).until(window.until.finite())
                );
            }
        }
        Ok(())
    }

    /// When what has been used of limits refuses the person a new activation.
    pub(super) fn spent_during(&self, person: &Person, role: RoleId) -> Timeline {
        let spent = self.remaining(person, role).into_iter().filter(|left| left.spent().is_some());
        spent.fold(Timeline::never(), |all, left| {
            all.union(&self.view().open(left.when).intersection(&Timeline::before(left.renews)))
        })
    }

    pub(super) fn budget(&self, person: &Person, role: RoleId, activation: &Activation) -> Budget {
        let (never, now) = (Instant::MAX, self.now());
        let (reason, is_surplus) = (Reason::TotalTime, false);
        let mut budget = Budget {
            expires: never,
            drained: never,
            reason,
            closes: never,
            renews: never,
            is_surplus,
        };
        for left in self.remaining(person, role) {
            let binds = self.calendar.binding(&self.policy, left.when);
            let mut ends = Vec::new();
            match (left.limits.per_activation, left.when) {
                (Some(longest), None) => {
                    let end = longest.after(activation.since, &self.policy.roles[role].zone);
                    budget.expires = budget.expires.min(end);
                }
                (Some(longest), Some(_)) => {
                    ends.push((
                        self.overstays_at(role, activation.since, longest, &binds),
                        Reason::Expired,
                    ));
                }
                (None, _) => {}
            }
            if let Some(total) = left.limits.total_time {
                ends.push((self.drained_at(&left, total, &binds), Reason::TotalTime));
                budget.renews = budget.renews.min(left.renews);
            }
            for (end, reason) in ends {
                if end < budget.drained {
                    (budget.drained, budget.reason) = (end, reason);
                }
                budget.closes = budget.closes.min(left.when.map_or(never, |_| end));
            }
            if self.is_beyond_concurrent(&left, activation) {
                match binds.first_from(now) {
                    Some(at) if at > now => budget.closes = budget.closes.min(at),
                    at => budget.is_surplus |= at.is_some(),
                }
            }
        }
        budget
    }

    /// Ends an activation that is one too many as a window opens. This comes after planning, since
    /// an earlier one may end at the same instant.
    pub(super) fn end_if_surplus(&mut self, id: SessionId, role: RoleId) {
        let name = self.policy.roles.name(role).clone();
        let Some(session) = self.state.sessions.get(&id) else { return };
        let person = self.person(&session.user);
        if session.activation(&name).is_some_and(|it| self.budget(&person, role, it).is_surplus) {
            self.end_activation(id, &name, Reason::Concurrent, true);
        }
    }

    /// Whether earlier activations fill a `concurrent` that has a window.
    fn is_beyond_concurrent(&self, left: &Remaining, activation: &Activation) -> bool {
        let Some(most) =
            left.limits.concurrent.filter(|most| left.when.is_some() && left.running > *most)
        else {
            return false;
        };
        let pool = self.pool_of(left);
        let here = self.running_in(&pool).map(|it| it.serial).filter(|it| *it < activation.serial);
        let elsewhere = self.running_elsewhere(&pool).map(|it| it.serial);
        let earlier = here.chain(elsewhere.filter(|it| *it <= activation.serial));
        earlier.take(most as usize).count() == most as usize
    }

    fn pool_of(&self, left: &Remaining) -> Pool {
        (self.policy.roles.name(left.role).clone(), left.user.clone())
    }

    /// When an activation has first lasted `longest` within one window of `binds`.
    fn overstays_at(
        &self,
        role: RoleId,
        since: Instant,
        longest: Duration,
        binds: &Timeline,
    ) -> Instant {
        let end = |window: &Interval| {
            let end = longest.after(since.max(window.from), &self.policy.roles[role].zone);
            (end < window.until).then_some(end.min(self.horizon()))
        };
        binds
            .intervals()
            .iter()
            .filter(|it| it.until > self.now())
            .find_map(end)
            .unwrap_or(Instant::MAX)
    }

    /// Every running activation gets the same deadline, so together they cannot overdraw.
    fn drained_at(&self, usage: &Remaining, total: i64, binds: &Timeline) -> Instant {
        let (limit, pool) = (usage.limit(), self.pool_of(usage));
        // Those on other hosts have their share reserved.
        let running =
            (i64::from(usage.running) - self.running_elsewhere(&pool).count() as i64).max(1);
        let share = |left: i64| if left < CRUMB { 0 } else { left / running };
        let (mut left, mut renews) = (share(total - usage.time_used), usage.renews);
        // Their reservations may reach into the next period.
        let total = total.saturating_sub(self.time_elsewhere(&pool, &limit)[1]);
        for window in binds.intervals() {
            let mut from = window.from.max(self.now());
            while from < window.until {
                if from >= renews && limit.period() == Some(Period::Hour) && share(total) >= HOUR {
                    return Instant::MAX;
                }
                if from >= self.horizon() {
                    return self.horizon();
                }
                if from >= renews {
                    (left, renews) = (share(total), self.period_of(usage.role, &limit, from).until);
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
