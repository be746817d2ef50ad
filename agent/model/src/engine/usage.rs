//! Activation limits: what has been used, what is left, and when it runs out.

use jiff::Span;
use jiff::civil::DateTime;

use super::state::{Pool, Usage};
use super::{Engine, Reason, Refusal, under};
use crate::policy::{Limits, Name, Period, Person, RoleId};
use crate::time::{HOUR, Instant, describe_length};
use crate::timeline::Interval;

/// A budget of fewer nanoseconds counts as spent, because dividing one among activations leaves a
/// remainder.
const CRUMB: i64 = 100_000;

#[derive(Clone, Copy)]
pub(super) enum Renewals {
    /// Works each renewal out from the policy's periods, which may have changed.
    Anew,
    /// Never moves a renewal earlier. Otherwise setting the clock back and then correcting it would
    /// renew every limit.
    NoSooner,
}

/// How an activation is bounded by limits.
pub(super) struct Budget {
    pub expires: Instant,
    pub drained: Instant,
    pub renews: Instant,
}

/// One set of limits, and how much of it is used now.
#[derive(Clone, Debug)]
pub struct Remaining {
    pub role: RoleId,
    /// `None` for the pool that all users share.
    pub user: Option<Name>,
    pub limits: Limits,
    /// Nanoseconds.
    pub time_used: i64,
    pub activations: u32,
    pub running: u32,
    pub renews: Instant,
}

impl Engine {
    /// The shared limits and then the user's own, where there are any.
    pub fn remaining(&self, person: &Person, role: RoleId) -> Vec<Remaining> {
        let pools = self.pools(person, role).map(|(pool, limits)| {
            let usage = self.usage_now(&pool, role, &limits);
            let Usage { time: time_used, activations, running, renews, .. } = usage;
            Remaining { role, user: pool.1, limits, time_used, activations, running, renews }
        });
        pools.collect()
    }

    /// The users who have used some limited role.
    pub fn metered_users(&self) -> impl Iterator<Item = &Name> {
        self.state.usage.keys().filter_map(|(_, user)| user.as_ref())
    }

    pub(super) fn check_limits(&self, person: &Person, role: RoleId) -> Result<(), Refusal> {
        for left in self.remaining(person, role) {
            let name = self.policy.roles.name(role);
            let whose = left.user.as_ref().map_or_else(
                || format!("role `{name}`"),
                |user| format!("{user}'s use of role `{name}`"),
            );
            let spent = |reason, what: String| {
                let renews = left.renews.finite();
                let advice = renews.map_or("only a change of policy can raise it".into(), |at| {
                    format!("it renews {}", self.show(at))
                });
                Err(Refusal::new(
                    reason,
                    format!("{whose} has reached its limit of {what}"),
                    advice,
                )
                .until(renews))
            };
            if let Some(total) =
                left.limits.total_time.filter(|total| total - left.time_used < CRUMB)
            {
                return spent(Reason::TotalTime, format!("{} total_time", describe_length(total)));
            }
            if let Some(most) = left.limits.activations.filter(|most| left.activations >= *most) {
                return spent(Reason::Activations, format!("{most} activations"));
            }
            if let Some(most) = left.limits.concurrent.filter(|most| left.running >= *most) {
                let message =
                    format!("{whose} has reached its limit of {most} concurrent activations");
                return Err(Refusal::new(
                    Reason::Concurrent,
                    message,
                    "try again when one of them has ended",
                ));
            }
        }
        Ok(())
    }

    pub(super) fn budget(&self, person: &Person, role: RoleId, since: Instant) -> Budget {
        let mut budget =
            Budget { expires: Instant::MAX, drained: Instant::MAX, renews: Instant::MAX };
        for (pool, limits) in self.pools(person, role) {
            if let Some(longest) = limits.per_activation {
                budget.expires =
                    budget.expires.min(longest.after(since, &self.policy.roles[role].zone));
            }
            if let Some(total) = limits.total_time {
                let usage = self.usage_now(&pool, role, &limits);
                budget.drained =
                    budget.drained.min(self.drained_at(&usage, total, role, limits.per));
                budget.renews = budget.renews.min(usage.renews);
            }
        }
        budget
    }

    /// Every running activation gets the same deadline, so together they cannot overdraw.
    fn drained_at(&self, usage: &Usage, total: i64, role: RoleId, per: Option<Period>) -> Instant {
        let running = i64::from(usage.running.max(1));
        let left = total - usage.time;
        let mut end = if left < CRUMB { self.now() } else { self.now().plus(left / running) };
        let mut renews = usage.renews;
        while end >= renews && renews != Instant::MAX {
            if renews >= self.horizon() || (per == Some(Period::Hour) && total / running >= HOUR) {
                return if per == Some(Period::Hour) { Instant::MAX } else { self.horizon() };
            }
            end = renews.plus(total / running);
            renews = self.period(role, per, renews).until;
        }
        end
    }

    /// An activation has started or stopped.
    pub(super) fn meter(&mut self, user: &Name, role: RoleId, started: bool) {
        for (pool, limits) in self.pools(&self.person(user), role).collect::<Vec<_>>() {
            let mut usage = self.usage_now(&pool, role, &limits);
            usage.activations = usage.activations.saturating_add(started.into());
            usage.running = self.running(&pool);
            if limits.total_time.is_some() && pool.1.is_none() {
                let holders =
                    under(&self.holders, &pool.0).filter_map(|id| self.state.sessions.get(&id));
                self.dirty.unplanned.extend(holders.map(|session| session.user.clone()));
            }
            self.state.usage.insert(pool, usage);
        }
    }

    /// Charges the time up to now, before the rates or the clock change.
    pub(super) fn accrue_all(&mut self) {
        for (pool, usage) in self.state.usage.clone() {
            let limits = self.limits_of(&pool);
            let accrued = limits.map_or(Usage { as_of: self.now(), ..usage }, |(role, limits)| {
                self.usage_now(&pool, role, &limits)
            });
            self.state.usage.insert(pool, accrued);
        }
    }

    /// Fits the records to new limits or a new time. What was used stays used.
    pub(super) fn recount_usage(&mut self, renewals: Renewals) {
        let held = self
            .holders
            .iter()
            .filter_map(|(role, id)| Some((role, &self.state.sessions.get(id)?.user)));
        let pools = held
            .flat_map(|(role, user)| [(role.clone(), None), (role.clone(), Some(user.clone()))]);
        let pools: std::collections::BTreeSet<Pool> =
            pools.chain(self.state.usage.keys().cloned()).collect();
        for pool in pools {
            let Some((role, limits)) = self.limits_of(&pool) else { continue };
            let known = self
                .state
                .usage
                .get(&pool)
                .cloned()
                .unwrap_or_else(|| self.usage_now(&pool, role, &limits));
            let renews = match (renewals, self.period(role, limits.per, self.now()).until) {
                (Renewals::NoSooner, due) if known.renews != Instant::MAX => due.max(known.renews),
                (_, due) => due,
            };
            let usage = Usage { running: self.running(&pool), as_of: self.now(), renews, ..known };
            self.state.usage.insert(pool, usage);
        }
    }

    fn limits_of(&self, (role, user): &Pool) -> Option<(RoleId, Limits)> {
        let role = self.policy.roles.id(role)?;
        let limits = match user {
            Some(user) => self.policy.user_limits(&self.person(user), role),
            None => self.policy.roles[role].limits,
        };
        (!limits.is_empty()).then_some((role, limits))
    }

    fn pools(&self, person: &Person, role: RoleId) -> impl Iterator<Item = (Pool, Limits)> + use<> {
        let name = self.policy.roles.name(role);
        let shared = ((name.clone(), None), self.policy.roles[role].limits);
        let own =
            ((name.clone(), Some(person.name.clone())), self.policy.user_limits(person, role));
        [shared, own].into_iter().filter(|(_, limits)| !limits.is_empty())
    }

    fn running(&self, (role, user): &Pool) -> u32 {
        match user {
            Some(user) => self
                .sessions_of(user)
                .filter(|id| self.holders.contains(&(role.clone(), *id)))
                .count() as u32,
            None => under(&self.holders, role).count() as u32,
        }
    }

    fn usage_now(&self, pool: &Pool, role: RoleId, limits: &Limits) -> Usage {
        let now = self.now();
        let charge =
            |running: u32, from: Instant| now.since(from).max(0).saturating_mul(running.into());
        match self.state.usage.get(pool) {
            Some(usage) if now < usage.renews => Usage {
                time: usage.time.saturating_add(charge(usage.running, usage.as_of)),
                as_of: now,
                ..*usage
            },
            lapsed => {
                let period = self.period(role, limits.per, now);
                let (running, from) =
                    lapsed.map_or((0, now), |usage| (usage.running, usage.as_of.max(period.from)));
                Usage {
                    time: charge(running, from),
                    activations: 0,
                    running,
                    as_of: now,
                    renews: period.until,
                }
            }
        }
    }

    /// The period that holds `at`. A schedule's runs from one window's start to the next one's.
    fn period(&self, role: RoleId, per: Option<Period>, at: Instant) -> Interval {
        let zone = &self.policy.roles[role].zone;
        let local = at.timestamp().to_zoned_datetime(zone.clone());
        let day = local.date();
        let (first, length) = match per {
            None => return Interval::ALL,
            Some(Period::Window(schedule)) => {
                let timeline = self.view().open(Some(schedule));
                let (begun, coming) = timeline
                    .intervals()
                    .split_at(timeline.intervals().partition_point(|it| it.from <= at));
                return Interval::new(
                    begun.last().map_or(Instant::MIN, |it| it.from),
                    coming.first().map_or(Instant::MAX, |it| it.from),
                );
            }
            Some(Period::Hour) => {
                let from = at.plus(
                    -at.0
                        .wrapping_add(i64::from(local.offset().seconds()) * crate::time::SECOND)
                        .rem_euclid(HOUR),
                );
                return Interval::new(from, from.plus(HOUR));
            }
            Some(Period::Day) => (day, Span::new().days(1)),
            Some(Period::Week) => (
                day.saturating_sub(Span::new().days(day.weekday().to_monday_zero_offset())),
                Span::new().weeks(1),
            ),
            Some(Period::Month) => (day.first_of_month(), Span::new().months(1)),
            Some(Period::Year) => (day.first_of_year(), Span::new().years(1)),
        };
        let [from, until] = [first, first.saturating_add(length)]
            .map(|day| Instant::on_wall_clock(DateTime::from(day), zone));
        // Where the clock is put back over midnight, the day's end may already lie behind.
        Interval::new(from, if until > at { until } else { at.plus(HOUR) })
    }
}
