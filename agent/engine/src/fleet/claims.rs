//! What a host has used and holds under one topic, and how the others' claims count here.

use std::collections::{BTreeMap, BTreeSet};

use rbac_terms::names::{Name, RoleId};
use rbac_terms::time::Instant;

use crate::records::{Claim, Held, LastHeld, Meter, Side, Topic};
use crate::state::{Activation, Pool};
use crate::{Engine, under};

fn topic_of((role, user): &Pool) -> Topic {
    user.clone().map_or_else(|| Topic::Role(role.clone()), Topic::User)
}

impl Engine {
    /// This host's.
    pub fn claim(&self, topic: &Topic) -> Claim {
        let host = self.host().unwrap_or_default();
        let held =
            |it: &Activation| Held { host: host.clone(), role: it.role.clone(), serial: it.serial };
        let user = match topic {
            Topic::User(user) => user,
            Topic::Role(role) => {
                let pool = (role.clone(), None);
                let holds = self.running_in(&pool).map(held).collect();
                return Claim { meters: self.meters_of(&pool, &host), sides: Vec::new(), holds };
            }
        };
        let pools = self.state.usage.keys().filter(|(_, whose)| whose.as_ref() == Some(user));
        let (holder, mut holds) = (self.entitlement(user), Vec::new());
        let mut leased_until = self.now();
        for (_, activation) in self.activations_of(user) {
            let role = self.policy.roles.id(&activation.role);
            if role.is_some_and(|role| !self.topics(&holder, role).is_empty()) {
                holds.push(held(activation));
                leased_until = leased_until.max(activation.lease);
            }
        }
        let meters = pools.flat_map(|pool| self.meters_of(pool, &host)).collect();
        Claim { meters, sides: self.sides_of(user, leased_until), holds }
    }

    /// A role that is in force is told as if it had been held to the end of its lease, which is what
    /// the others must assume if they hear no more.
    fn sides_of(&self, user: &Name, leased_until: Instant) -> Vec<Side> {
        let (state, first) = (&self.state, (user.clone(), Name::default()));
        let walled = state.walls.range(first.clone()..).map(|(key, _)| key);
        let held = state.last_held.range(first..).map(|(key, _)| key);
        let is_theirs = |key: &&(Name, Name)| key.0 == *user;
        let keys: BTreeSet<_> =
            walled.take_while(is_theirs).chain(held.take_while(is_theirs)).collect();
        let bounded = |it: &LastHeld| match it.ended {
            Instant::MAX => LastHeld { ended: leased_until, on_clock: leased_until },
            _ => *it,
        };
        let side = |key: &(Name, Name)| Side {
            role: key.1.clone(),
            walled: state.walls.get(key).copied(),
            last: state.last_held.get(key).map(bounded),
        };
        keys.into_iter().map(side).collect()
    }

    pub(crate) fn running_in<'a>(
        &'a self,
        (role, user): &'a Pool,
    ) -> impl Iterator<Item = &'a Activation> {
        let sessions = under(&self.holders, role).filter_map(|id| self.state.sessions.get(&id));
        sessions
            .filter(move |it| user.as_ref().is_none_or(|user| *user == it.user))
            .filter_map(|it| it.activation(role))
    }

    /// A copy for questions about the whole fleet.
    #[must_use]
    pub fn knowing_claims(&self, others: BTreeMap<Topic, Claim>) -> Self {
        let mut copy = self.clone();
        copy.state.elsewhere = others.into_iter().collect();
        copy
    }

    pub(crate) fn metered_elsewhere<'a>(
        &'a self,
        pool: &'a Pool,
    ) -> impl Iterator<Item = &'a Meter> {
        let claim = self.state.elsewhere.get(&topic_of(pool));
        let meters = claim.into_iter().flat_map(|it| &it.meters);
        meters.filter(|it| it.role == pool.0 && self.now() < it.renews)
    }

    pub(crate) fn running_elsewhere<'a>(
        &'a self,
        pool: &'a Pool,
    ) -> impl Iterator<Item = &'a Held> {
        let claim = self.state.elsewhere.get(&topic_of(pool));
        claim.into_iter().flat_map(|it| &it.holds).filter(|it| it.role == pool.0)
    }

    /// The user's activations on other hosts.
    pub(crate) fn held_elsewhere(&self, user: &Name) -> Vec<(&Held, RoleId)> {
        let claim = self.state.elsewhere.get(&Topic::User(user.clone()));
        let holds = claim.into_iter().flat_map(|it| &it.holds);
        holds.filter_map(|it| Some((it, self.policy.roles.id(&it.role)?))).collect()
    }

    /// From each host that has any, this one first: when the user first had the role as a side of a
    /// wall, and when they last had it.
    pub(crate) fn pasts(
        &self,
        user: &Name,
        role: RoleId,
    ) -> impl Iterator<Item = (Option<u64>, Option<LastHeld>)> {
        let role = self.policy.roles.name(role);
        let key = (user.clone(), role.clone());
        let own = (self.state.walls.get(&key).copied(), self.state.last_held.get(&key).copied());
        let claim = self.state.elsewhere.get(&Topic::User(user.clone()));
        let sides = claim.into_iter().flat_map(|it| &it.sides).filter(move |it| it.role == *role);
        std::iter::once(own).chain(sides.map(|it| (it.walled, it.last)))
    }

    /// The hosts that have used the role's limit, or the user's share of it.
    pub fn hosts_using(&self, role: RoleId, user: Option<Name>) -> BTreeSet<Name> {
        let pool = (self.policy.roles.name(role).clone(), user);
        let is_own = |host: &Name| {
            !self.meters_of(&pool, host).is_empty() || self.running_in(&pool).next().is_some()
        };
        let metered = self.metered_elsewhere(&pool).map(|it| it.host.clone());
        let running = self.running_elsewhere(&pool).map(|it| it.host.clone());
        metered.chain(running).chain(self.host().filter(is_own)).collect()
    }
}
