//! What has been used of each limit.

use std::collections::BTreeSet;

use rbac_policy::{Limit, Limits};
use rbac_terms::accounts::Person;
use rbac_terms::names::{Name, RoleId, When};
use rbac_terms::time::Instant;
use rbac_terms::timeline::Interval;

use crate::state::{Meters, Pool, Usage};
use crate::{Engine, Meter, Topic, under};

#[derive(Clone, Copy)]
pub(super) enum Renewals {
    /// Works each renewal out from the policy's periods, which may have changed.
    Anew,
    /// Never moves a renewal earlier. Otherwise setting the clock back and then correcting it would
    /// renew every limit.
    NoSooner,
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
    /// The window in which it counts and binds.
    pub when: When,
}

impl Remaining {
    pub fn limit(&self) -> Limit {
        Limit { amounts: self.limits, when: self.when }
    }
}

/// A pool under the present policy. Limits with the same period and window share a meter.
struct Metered {
    pool: Pool,
    role: RoleId,
    /// Each with the name of its meter.
    limits: Vec<(String, Limit)>,
}

impl Metered {
    /// One limit for each meter.
    fn meters(&self) -> impl Iterator<Item = &(String, Limit)> {
        let mut seen = BTreeSet::new();
        self.limits.iter().filter(move |(name, _)| seen.insert(name))
    }

    /// A pool's only meter stays its own, whatever its limit is changed to.
    fn place_of(&self, name: &str, Meters(all): &Meters) -> Option<usize> {
        let only = || (all.len() == 1 && self.meters().count() == 1).then_some(0);
        all.iter().position(|it| it.of == name).or_else(only)
    }
}

impl Engine {
    /// The shared limits and then the user's own, where there are any.
    pub fn remaining(&self, person: &Person, role: RoleId) -> Vec<Remaining> {
        let mut all = Vec::new();
        for metered in self.pools(person, role) {
            all.extend(metered.limits.iter().map(|meter @ (name, limit)| {
                let Usage { mut time, mut activations, running, renews, .. } =
                    self.usage_now(&metered, meter);
                let counts = |it: &&Meter| it.of == *name && it.begins <= self.now();
                for other in self.metered_elsewhere(&metered.pool).filter(counts) {
                    time = time.saturating_add(other.time).saturating_add(other.reserved);
                    activations = activations.saturating_add(other.activations);
                }
                let running = running + self.running_elsewhere(&metered.pool).count() as u32;
                let (user, limits, when) = (metered.pool.1.clone(), limit.amounts, limit.when);
                Remaining {
                    role,
                    user,
                    limits,
                    time_used: time,
                    activations,
                    running,
                    renews,
                    when,
                }
            }));
        }
        all
    }

    /// The users who have used some limited role.
    pub fn metered_users(&self) -> impl Iterator<Item = &Name> {
        let elsewhere = self.state.elsewhere.keys().filter_map(|topic| match topic {
            Topic::User(user) => Some(user),
            Topic::Role(_) => None,
        });
        self.state.usage.keys().filter_map(|(_, user)| user.as_ref()).chain(elsewhere)
    }

    /// What other hosts have used of the limit's time or may yet, in this period and in the next.
    pub(super) fn time_elsewhere(&self, pool: &Pool, limit: &Limit) -> [i64; 2] {
        let mut sums = [0_i64; 2];
        for it in self.metered_elsewhere(pool).filter(|it| it.of == self.meter_name(limit)) {
            let sum = &mut sums[usize::from(it.begins > self.now())];
            *sum = sum.saturating_add(it.time).saturating_add(it.reserved);
        }
        sums
    }

    /// What this host has used of the pool and may yet, for the others to count.
    pub(super) fn meters_of(&self, pool: &Pool, host: &Name) -> Vec<Meter> {
        let Some(metered) = self.metered_pool(pool) else { return Vec::new() };
        let mut all = Vec::new();
        for meter @ (name, limit) in metered.meters() {
            let alike = || metered.limits.iter().filter(|it| it.0 == *name).map(|it| it.1.amounts);
            let total = alike().filter_map(|it| it.total_time).min();
            let usage = self.usage_now(&metered, meter);
            let [reserved, later] =
                total.map_or([0; 2], |it| self.reserved(pool, limit, &usage, it));
            let period = self.period_of(metered.role, limit, self.now());
            let present = Meter {
                host: host.clone(),
                role: pool.0.clone(),
                of: name.clone(),
                // A time that nothing limits is not worth a write at each renewal.
                time: if total.is_some() || usage.running == 0 { usage.time } else { 0 },
                reserved,
                activations: usage.activations,
                begins: Instant::MIN,
                length: period.until.since(period.from),
                renews: usage.renews,
            };
            if later > 0 {
                let (begins, renews) =
                    (usage.renews, self.period_of(metered.role, limit, usage.renews).until);
                all.push(Meter {
                    time: 0,
                    reserved: later,
                    activations: 0,
                    begins,
                    renews,
                    ..present.clone()
                });
            }
            let is_used = present.time > 0 || reserved > 0 || present.activations > 0;
            all.extend((is_used && alike().any(|it| it.adds_up())).then_some(present));
        }
        all
    }

    /// The most that the pool's activations here can use before their leases end, in this period and
    /// after it.
    fn reserved(&self, pool: &Pool, limit: &Limit, usage: &Usage, total: i64) -> [i64; 2] {
        let within = |from: Instant, until: Instant, used: i64| {
            let ends =
                self.running_in(pool).map(|it| it.lease.min(it.expires).min(it.window.until));
            let most = ends
                .map(|end| self.counted(limit, from, end.min(until)))
                .fold(0, i64::saturating_add);
            most.min(total.saturating_sub(used).max(0))
        };
        let [present, next] = self.time_elsewhere(pool, limit);
        [
            within(self.now(), usage.renews, present.saturating_add(usage.time)),
            within(usage.renews, Instant::MAX, next),
        ]
    }

    /// How much of this time lies in the limit's window.
    fn counted(&self, limit: &Limit, from: Instant, until: Instant) -> i64 {
        let counted = self.view().open(limit.when).intersection(&Interval::new(from, until).into());
        counted.intervals().iter().map(|it| it.until.since(it.from)).sum()
    }

    fn meter_name(&self, limit: &Limit) -> String {
        let per = limit.amounts.per.map_or("all", |per| per.label(&self.policy));
        format!("{per} in {}", self.policy.schedule_label(limit.when))
    }

    /// An activation has started or stopped.
    pub(super) fn meter(&mut self, user: &Name, role: RoleId, started: bool) {
        for metered in self.pools(&self.person(user), role) {
            let running = self.running(&metered.pool);
            self.accrue(&metered, |usage, is_in_window| {
                usage.activations =
                    usage.activations.saturating_add((started && is_in_window).into());
                usage.running = running;
            });
            let moves_ends = |(_, it): &(String, Limit)| {
                it.amounts.total_time.is_some()
                    || (it.amounts.concurrent.is_some() && it.when.is_some() && !started)
            };
            if metered.pool.1.is_none() && metered.limits.iter().any(moves_ends) {
                let holders = under(&self.holders, &metered.pool.0);
                let sessions = holders.filter_map(|id| self.state.sessions.get(&id));
                self.dirty.unplanned.extend(sessions.map(|session| session.user.clone()));
            }
        }
    }

    /// Charges the time up to now, before the rates or the clock change.
    pub(super) fn accrue_all(&mut self) {
        let now = self.now();
        for (pool, mut meters) in self.state.usage.clone() {
            match self.metered_pool(&pool) {
                Some(metered) => self.accrue(&metered, |_, _| {}),
                None => {
                    meters.0.iter_mut().for_each(|usage| usage.as_of = now);
                    self.state.usage.insert(pool, meters);
                }
            }
        }
    }

    /// `change` gets each meter as of now, and whether its window is open.
    fn accrue(&mut self, metered: &Metered, change: impl Fn(&mut Usage, bool)) {
        let mut meters = self.state.usage.get(&metered.pool).cloned().unwrap_or_default();
        for meter @ (name, limit) in metered.meters() {
            let mut usage = self.usage_now(metered, meter);
            change(&mut usage, self.view().open(limit.when).contains(self.now()));
            match metered.place_of(name, &meters) {
                Some(place) => meters.0[place] = usage,
                None => meters.0.push(usage),
            }
        }
        self.state.usage.insert(metered.pool.clone(), meters);
    }

    /// Fits the records to new limits or a new time. What was used stays used.
    pub(super) fn recount_usage(&mut self, renewals: Renewals) {
        let held = self
            .holders
            .iter()
            .filter_map(|(role, id)| Some((role, &self.state.sessions.get(id)?.user)));
        let pools = held
            .flat_map(|(role, user)| [(role.clone(), None), (role.clone(), Some(user.clone()))]);
        let pools: BTreeSet<Pool> = pools.chain(self.state.usage.keys().cloned()).collect();
        for pool in pools {
            if let Some(meters) = self.metered_pool(&pool).map(|it| self.recounted(&it, renewals)) {
                self.state.usage.insert(pool, meters);
            }
        }
    }

    fn recounted(&self, metered: &Metered, renewals: Renewals) -> Meters {
        let (now, running) = (self.now(), self.running(&metered.pool));
        let old = self.state.usage.get(&metered.pool).cloned().unwrap_or_default();
        let recount = |meter @ (name, limit): &(String, Limit)| {
            let due = self.period_of(metered.role, limit, now).until;
            let known = metered.place_of(name, &old).map(|place| old.0[place].clone());
            let known = known.unwrap_or_else(|| self.usage_now(metered, meter));
            let renews = match renewals {
                Renewals::NoSooner if known.renews != Instant::MAX => due.max(known.renews),
                _ => due,
            };
            Usage { running, as_of: now, renews, of: name.clone(), ..known }
        };
        let mut meters: Vec<Usage> = metered.meters().map(recount).collect();
        // A limit that is taken away and comes back within its period has not renewed.
        let is_idle = |place: &usize| {
            metered.meters().all(|(name, _)| metered.place_of(name, &old) != Some(*place))
        };
        let idle = (0..old.0.len())
            .filter(is_idle)
            .map(|place| &old.0[place])
            .filter(|it| it.renews > now);
        meters.extend(idle.map(|it| Usage { running: 0, ..it.clone() }));
        Meters(meters)
    }

    fn metered_pool(&self, (role, user): &Pool) -> Option<Metered> {
        self.metered(self.policy.roles.id(role)?, user.as_ref().map(|it| self.person(it)).as_ref())
    }

    fn pools(&self, person: &Person, role: RoleId) -> impl Iterator<Item = Metered> + use<> {
        [None, Some(person)].map(|whose| self.metered(role, whose)).into_iter().flatten()
    }

    /// The person's own share, or with none the pool that all draw on.
    fn metered(&self, role: RoleId, person: Option<&Person>) -> Option<Metered> {
        let policy = &*self.policy;
        let limits = person
            .map_or_else(|| policy.roles[role].shared_limits(), |it| policy.limits_of(it, role));
        limits.first()?;
        Some(Metered {
            pool: (policy.roles.name(role).clone(), person.map(|it| it.name.clone())),
            role,
            limits: limits.iter().map(|limit| (self.meter_name(limit), *limit)).collect(),
        })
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

    fn usage_now(&self, metered: &Metered, (name, limit): &(String, Limit)) -> Usage {
        let now = self.now();
        let charge =
            |running: u32, from| self.counted(limit, from, now).saturating_mul(running.into());
        let meters = self.state.usage.get(&metered.pool);
        match meters.and_then(|all| all.0.get(metered.place_of(name, all)?)) {
            Some(usage) if now < usage.renews => Usage {
                time: usage.time.saturating_add(charge(usage.running, usage.as_of)),
                as_of: now,
                of: name.clone(),
                ..*usage
            },
            lapsed => {
                let period = self.period_of(metered.role, limit, now);
                let (running, from) =
                    lapsed.map_or((0, now), |usage| (usage.running, usage.as_of.max(period.from)));
                Usage {
                    time: charge(running, from),
                    activations: 0,
                    running,
                    as_of: now,
                    renews: period.until,
                    of: name.clone(),
                }
            }
        }
    }

    pub(super) fn period_of(&self, role: RoleId, limit: &Limit, at: Instant) -> Interval {
        self.view().period(limit.period(), &self.policy.roles[role].zone, at)
    }
}
