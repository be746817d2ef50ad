//! What has been used of each limit.

pub mod budgets;
mod metered;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use imbl::OrdMap;
use metered::{Metered, Tallies, Tally};
use rbac_policy::{Limit, Limits, View};
use rbac_terms::{Instant, Name, Person, RoleId, When};

use crate::claims::{Elsewhere, Meter, Pool};
use crate::rows::{shift, tables, update_all};
use crate::sessions::Sessions;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Usage {
    usage: OrdMap<Pool, Tallies>,
}

tables!(Usage: usage);

#[derive(Clone, Copy)]
pub enum Renewals {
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
    /// The part of `running` that is on other hosts.
    running_elsewhere: u32,
    /// What their leases reach into the next period, in nanoseconds.
    reserved_next: i64,
}

impl Usage {
    /// The shared limits and then the person's own, where there are any.
    pub fn remaining(
        &self,
        view: &View,
        now: Instant,
        elsewhere: &Elsewhere,
        person: &Person,
        role: RoleId,
    ) -> Vec<Remaining> {
        let mut all = Vec::new();
        for metered in Metered::all_of(view, now, person, role) {
            let running_elsewhere = elsewhere.running(&metered.pool).count() as u32;
            for (name, limit) in &metered.limits {
                let tally = metered.tally(self.usage.get(&metered.pool), name, limit);
                let (activations, [time, reserved_next]) = metered.used(elsewhere, name);
                all.push(Remaining {
                    role,
                    user: metered.pool.1.clone(),
                    limits: limit.amounts,
                    time_used: tally.time.saturating_add(time),
                    activations: tally.activations.saturating_add(activations),
                    running: tally.running + running_elsewhere,
                    renews: tally.renews,
                    when: limit.when,
                    running_elsewhere,
                    reserved_next,
                });
            }
        }
        all
    }

    /// Those of which anything has ever been used.
    pub fn pools(&self) -> impl Iterator<Item = &Pool> {
        self.usage.keys()
    }

    pub fn is_running(&self) -> bool {
        self.usage.values().flat_map(|tallies| &tallies.0).any(|tally| tally.running > 0)
    }

    /// What `host`, which is this one, has used of the pool and may yet, for the others to count.
    pub fn claim(
        &self,
        view: &View,
        now: Instant,
        sessions: &Sessions,
        elsewhere: &Elsewhere,
        pool: &Pool,
        host: &Name,
    ) -> Vec<Meter> {
        let Some(metered) = Metered::named(view, now, pool) else { return Vec::new() };
        let mut all = Vec::new();
        for (name, limit) in metered.meters() {
            let alike = metered.limits.iter().filter(|(other, _)| other == name);
            let mut alike = alike.map(|(_, limit)| limit.amounts);
            let total = alike.clone().filter_map(|amounts| amounts.total_time).min();
            let tally = metered.tally(self.usage.get(pool), name, limit);
            // The most that the activations here can use before their leases end.
            let reserve = |from: Instant, until: Instant, used: i64| {
                let Some(total) = total else { return 0 };
                let each = sessions.running(pool).map(|active| {
                    let end = active.lease.min(active.expires).min(active.window.until);
                    metered.counted(limit, from, end.min(until))
                });
                each.fold(0, i64::saturating_add).min(total.saturating_sub(used).max(0))
            };
            let (_, [others, others_next]) = metered.used(elsewhere, name);
            let period = metered.period(limit, now);
            let present = Meter {
                host: host.clone(),
                role: pool.0.clone(),
                of: name.clone(),
                // A time that nothing limits is not worth a write at each renewal.
                time: if total.is_some() || tally.running == 0 { tally.time } else { 0 },
                reserved: reserve(now, tally.renews, others.saturating_add(tally.time)),
                activations: tally.activations,
                begins: Instant::MIN,
                length: period.until.since(period.from),
                renews: tally.renews,
            };
            let reserved = reserve(tally.renews, Instant::MAX, others_next);
            if reserved > 0 {
                let (begins, renews) = (tally.renews, metered.period(limit, tally.renews).until);
                let next = Meter { time: 0, activations: 0, ..present.clone() };
                all.push(Meter { reserved, begins, renews, ..next });
            }
            let is_used = present.time > 0 || present.reserved > 0 || present.activations > 0;
            all.extend((is_used && alike.any(|amounts| amounts.adds_up())).then_some(present));
        }
        all
    }

    /// An activation has started or stopped, as `sessions` already shows. Returns whether that moves
    /// the ends of everyone's activations of the role.
    #[must_use]
    pub fn meter(
        &mut self,
        view: &View,
        now: Instant,
        sessions: &Sessions,
        user: &Name,
        role: RoleId,
        started: bool,
    ) -> bool {
        for metered in Metered::all_of(view, now, &view.person(user), role) {
            let running = sessions.count_running(&metered.pool);
            let tallies = self.usage.entry(metered.pool.clone()).or_default();
            *tallies = metered.accrued(tallies, |tally, limit| {
                let counts = started && view.open(limit.when).contains(now);
                tally.activations = tally.activations.saturating_add(counts.into());
                tally.running = running;
            });
        }
        view.policy.roles[role].shared_limits().iter().any(|Limit { amounts, when }| {
            amounts.total_time.is_some()
                || (amounts.concurrent.is_some() && when.is_some() && !started)
        })
    }

    /// Charges the time up to now, before the rates or the clock change.
    pub fn accrue(&mut self, view: &View, now: Instant) {
        for (pool, mut tallies) in self.usage.clone() {
            if let Some(metered) = Metered::named(view, now, &pool) {
                tallies = metered.accrued(&tallies, |_, _| {});
            } else {
                for tally in &mut tallies.0 {
                    tally.as_of = now;
                }
            }
            self.usage.insert(pool, tallies);
        }
    }

    /// Fits the records to new limits or a new time. What was used stays used.
    pub fn recount(&mut self, view: &View, now: Instant, sessions: &Sessions, renewals: Renewals) {
        let pools: BTreeSet<Pool> = self.pools().cloned().chain(sessions.pools()).collect();
        for pool in pools {
            let Some(metered) = Metered::named(view, now, &pool) else { continue };
            let running = sessions.count_running(&pool);
            let old = self.usage.entry(pool).or_default();
            let (mut tallies, mut idle) = (Vec::new(), BTreeSet::from_iter(0..old.0.len()));
            for (name, limit) in metered.meters() {
                let due = metered.period(limit, now).until;
                let known = match metered.place_of(name, old) {
                    Some(place) => {
                        idle.remove(&place);
                        old.0[place].clone()
                    }
                    None => metered.tally(None, name, limit),
                };
                let renews = match renewals {
                    Renewals::NoSooner if known.renews != Instant::MAX => due.max(known.renews),
                    _ => due,
                };
                tallies.push(Tally { running, as_of: now, renews, of: name.clone(), ..known });
            }
            // A limit that is taken away and comes back within its period has not renewed.
            let idle = idle.into_iter().map(|place| Tally { running: 0, ..old.0[place].clone() });
            tallies.extend(idle.filter(|tally| tally.renews > now));
            *old = Tallies(tallies);
        }
    }

    pub fn shift(&mut self, step: i64) {
        update_all(&mut self.usage, |tallies| {
            for tally in &mut tallies.0 {
                shift([&mut tally.as_of], step);
            }
        });
    }
}
