//! Which activations concern other hosts, and under which headings they are told.

use std::collections::BTreeSet;

use rbac_policy::Limit;
use rbac_policy::entitlement::Entitlement;
use rbac_terms::accounts::Person;
use rbac_terms::activation::Wanted;
use rbac_terms::names::{Name, RoleId};

use super::Topic;
use crate::Engine;
use crate::walls::within;

fn spans_activations(limit: &Limit) -> bool {
    limit.amounts.adds_up() || limit.amounts.concurrent.is_some()
}

fn depends_on_time(limit: &Limit) -> bool {
    limit.amounts.total_time.is_some() || (limit.when.is_some() && spans_activations(limit))
}

impl Engine {
    /// None for a role that no shared constraint touches.
    pub(crate) fn topics(&self, holder: &Entitlement, role: RoleId) -> Vec<Topic> {
        if self.member.is_none() {
            return Vec::new();
        }
        let (policy, user) = (&*self.policy, Topic::User(holder.person.name.clone()));
        if policy.roles[role].shared_limits().iter().any(spans_activations) {
            return vec![user, Topic::Role(policy.roles.name(role).clone())];
        }
        let apart = policy.dsd.iter().filter(|it| !it.per_session).chain(&policy.walls);
        let is_shared = policy.roles[role].approval.is_some()
            || policy.limits_of(&holder.person, role).iter().any(spans_activations)
            || !within(holder, role, apart).is_empty()
            || self.rests_on_triggers(&holder.person, role);
        Vec::from_iter(is_shared.then_some(user))
    }

    /// Whether what is claimed under the topic goes out of date while the role merely stays active.
    pub(super) fn moves(&self, topic: &Topic, holder: &Entitlement, role: RoleId) -> bool {
        let policy = &*self.policy;
        let Topic::User(_) = topic else {
            return policy.roles[role].shared_limits().iter().any(depends_on_time);
        };
        let timed = (policy.dsd.iter().chain(&policy.walls))
            .filter(|it| it.when.is_some() || it.per.is_some() || it.lapses.is_some());
        policy.limits_of(&holder.person, role).iter().any(depends_on_time)
            || !within(holder, role, timed).is_empty()
    }

    /// What the fleet must be asked about before the person can have these roles.
    pub fn topics_for(
        &self,
        person: &Person,
        roles: impl IntoIterator<Item = RoleId>,
    ) -> BTreeSet<Topic> {
        let holder = Entitlement::of(self.view(), person.clone());
        roles.into_iter().flat_map(|role| self.topics(&holder, role)).collect()
    }

    /// The roles that activating `wanted` would bring, as far as the policy knows them.
    pub fn roles_in(&self, wanted: &Wanted) -> Vec<RoleId> {
        let of_level = wanted.level.iter().flat_map(|it| self.policy.level_roles(it)).flatten();
        let names = wanted.roles.iter().cloned().chain(of_level);
        names.filter_map(|name| self.policy.roles.id(&name)).collect()
    }

    /// The topic, and the others that must be read with it to renew or bring back its user's roles.
    pub fn topics_with(&self, topic: &Topic) -> BTreeSet<Topic> {
        let mut all = BTreeSet::from([topic.clone()]);
        let Topic::User(user) = topic else { return all };
        let holder = self.entitlement(user);
        for (role, is_active) in self.roles_of(user) {
            let topics = self.topics(&holder, role).into_iter();
            all.extend(
                topics.filter(|it| {
                    !is_active || self.is_unsettled(it) || self.moves(it, &holder, role)
                }),
            );
        }
        all
    }

    /// Each role that the user has in some session, and each that waits to come back in one.
    pub(super) fn roles_of(&self, user: &Name) -> BTreeSet<(RoleId, bool)> {
        let sessions = self.sessions_of(user).filter_map(|id| self.state.sessions.get(&id));
        let names = sessions.flat_map(|session| {
            let active = session.activations.iter().map(|it| (&it.role, true));
            let waiting = session.wishes.iter().filter(|it| session.activation(&it.role).is_none());
            active.chain(waiting.map(|it| (&it.role, false)))
        });
        names
            .filter_map(|(name, is_active)| Some((self.policy.roles.id(name)?, is_active)))
            .collect()
    }

    pub fn unsettled(&self) -> impl Iterator<Item = &Topic> {
        self.member.iter().flat_map(|it| &it.unsettled)
    }

    pub(super) fn is_unsettled(&self, topic: &Topic) -> bool {
        self.member.as_ref().is_some_and(|it| it.unsettled.contains(topic))
    }

    pub fn unsettle(&mut self, topics: impl IntoIterator<Item = Topic>) {
        // What stands in for a lost state would erase what the fleet still knows.
        if let Some(member) = self.member.as_mut().filter(|_| !self.is_stand_in) {
            member.unsettled.extend(topics);
        }
    }

    pub(crate) fn unsettle_role(&mut self, user: &Name, role: RoleId) {
        if self.member.is_some() {
            self.unsettle(self.topics(&self.entitlement(user), role));
        }
    }

    /// Everything that this host has anything to say about.
    pub fn unsettle_all(&mut self) {
        if self.member.is_none() {
            return;
        }
        let state = &self.state;
        let pools = (state.usage.keys()).map(|(role, user)| {
            user.clone().map_or_else(|| Topic::Role(role.clone()), Topic::User)
        });
        let sides = state.walls.keys().chain(state.last_held.keys());
        let mut all: BTreeSet<Topic> =
            pools.chain(sides.map(|(user, _)| Topic::User(user.clone()))).collect();
        for user in self.users_in_session() {
            let roles = self.roles_of(&user).into_iter().map(|(role, _)| role);
            all.extend(self.topics_for(&self.person(&user), roles));
        }
        self.unsettle(all);
    }
}
