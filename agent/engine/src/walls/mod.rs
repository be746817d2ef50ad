//! Which roles each user has had, for Chinese walls and for DSDs with a period.

mod past;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use imbl::OrdMap;
pub use past::Past;
use rbac_policy::{Entitlement, Policy, Separation, View, only};
use rbac_terms::{Instant, Name, RoleId};

use crate::claims::{LastHeld, Side};
use crate::rows::{shift, tables, update_all};
use crate::sessions::Sessions;

/// Its keys are a user and a role.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Walls {
    /// For a role of a wall, the serial of the first activation.
    walls: OrdMap<(Name, Name), u64>,
    /// For a role of a wall that lapses, or of a DSD with a period.
    last_held: OrdMap<(Name, Name), LastHeld>,
}

tables!(Walls: walls, last_held);

impl Walls {
    /// The user has the role, by the activation with this serial.
    pub fn record(&mut self, view: &View, user: &Name, role: RoleId, serial: u64) {
        let holder = Entitlement::of(*view, view.person(user));
        for walled in within(&holder, role, view.policy.walls.iter()) {
            let key = (user.clone(), view.policy.roles.name(walled).clone());
            if !self.walls.contains_key(&key) {
                self.walls.insert(key, serial);
            }
        }
    }

    /// Brings the user's records in line with the roles that they have in force now.
    pub fn record_holding(&mut self, view: &View, now: Instant, sessions: &Sessions, user: &Name) {
        let policy = view.policy;
        let mut roles: BTreeSet<Name> = roles_in(&self.last_held, user).cloned().collect();
        roles.extend(names_in(policy, remembering(policy)).cloned());
        if roles.is_empty() {
            return;
        }
        let active = sessions.activations_of(user).into_iter();
        let active = active.filter_map(|(_, activation)| policy.roles.id(&activation.role));
        let held =
            Entitlement::of(*view, view.person(user)).contained(active.flat_map(only).collect());
        for role in roles {
            let is_held = policy.roles.id(&role).is_some_and(|id| held.contains_key(&id));
            let key = (user.clone(), role);
            let known = self.last_held.get(&key).copied();
            if is_held == known.is_some_and(|known| known.ended == Instant::MAX) {
                continue;
            }
            // An activation counts for the instant at which it starts, however short it is.
            let (ended, on_clock) = if is_held { (Instant::MAX, now.plus(1)) } else { (now, now) };
            let latest = known.and_then(|known| known.on_clock.finite()).unwrap_or(on_clock);
            self.last_held.insert(key, LastHeld { ended, on_clock: latest.max(on_clock) });
        }
    }

    /// A side that was taken before its wall could lapse has no date. It counts from now.
    pub fn date(&mut self, view: &View, now: Instant) {
        let lapsing = view.policy.walls.iter().filter(|wall| wall.lapses.is_some());
        let roles: BTreeSet<&Name> = names_in(view.policy, lapsing).collect();
        for key in self.walls.keys().filter(|(_, role)| roles.contains(role)) {
            let dated = LastHeld { ended: now, on_clock: Instant::MIN };
            self.last_held.entry(key.clone()).or_insert(dated);
        }
    }

    /// A record that lies ahead shows that the clock was wrong, or is now. From here on it goes by
    /// the time that has passed, which is right in both cases.
    pub fn undo_postdating(&mut self, now: Instant) {
        update_all(&mut self.last_held, |held| {
            held.on_clock = if held.on_clock > now.plus(1) { Instant::MAX } else { held.on_clock };
        });
    }

    pub fn shift(&mut self, step: i64) {
        update_all(&mut self.last_held, |held| shift([&mut held.ended], step));
    }

    pub fn is_any_held(&self) -> bool {
        self.last_held.values().any(|held| held.ended == Instant::MAX)
    }

    /// Each may come several times.
    pub fn users(&self) -> impl Iterator<Item = &Name> {
        self.walls.keys().chain(self.last_held.keys()).map(|(user, _)| user)
    }

    /// The user's past, for other hosts. A role that is in force is told as if it had been held to
    /// the end of its lease, which is what they must assume if they hear no more.
    pub fn claim(&self, user: &Name, leased_until: Instant) -> Vec<Side> {
        let roles: BTreeSet<_> =
            roles_in(&self.walls, user).chain(roles_in(&self.last_held, user)).collect();
        let mut sides: Vec<Side> = roles.into_iter().map(|role| self.side(user, role)).collect();
        for last in sides.iter_mut().filter_map(|side| side.last.as_mut()) {
            if last.ended == Instant::MAX {
                *last = LastHeld { ended: leased_until, on_clock: leased_until };
            }
        }
        sides
    }

    fn side(&self, user: &Name, role: &Name) -> Side {
        let key = (user.clone(), role.clone());
        let (walled, last) = (self.walls.get(&key).copied(), self.last_held.get(&key).copied());
        Side { host: None, role: key.1, walled, last }
    }
}

/// The rules that look at when a role was last held.
pub fn remembering(policy: &Policy) -> impl Iterator<Item = &Separation> + Clone {
    policy.walls.iter().chain(&policy.dsd).filter(|it| it.per.is_some() || it.lapses.is_some())
}

fn roles_in<'a, V>(
    table: &'a OrdMap<(Name, Name), V>,
    user: &Name,
) -> impl Iterator<Item = &'a Name> {
    let rows = table.range((user.clone(), Name::default())..);
    rows.map_while(move |((whose, role), _)| (whose == user).then_some(role))
}

fn names_in<'a>(
    policy: &'a Policy,
    rules: impl Iterator<Item = &'a Separation>,
) -> impl Iterator<Item = &'a Name> {
    rules.flat_map(|rule| &rule.roles).map(|role| policy.roles.name(*role))
}

/// The role and those that it inherits, as far as one of `rules` names them.
pub fn within<'a>(
    holder: &Entitlement,
    role: RoleId,
    rules: impl Iterator<Item = &'a Separation> + Clone,
) -> Vec<RoleId> {
    if rules.clone().next().is_none() {
        return Vec::new();
    }
    let contained = holder.contained(only(role)).into_keys();
    contained.filter(|role| rules.clone().any(|rule| rule.roles.contains(role))).collect()
}
