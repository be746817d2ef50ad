//! One person, and the roles through which they would gain.

use std::collections::BTreeSet;

use rbac_terms::{Event, Fact, Instant, Name, Person, RoleId};

use super::consequences::{Consequence, Kind};
use crate::view::{View, only};
use crate::{Delegation, Policy};

#[derive(Clone)]
pub struct Holder {
    pub person: Person,
    /// As an event names them.
    pub label: Name,
    pub authorized: BTreeSet<RoleId>,
}

impl Holder {
    /// With each role that they have now or will have.
    pub fn of(view: &View, person: Person, now: Instant) -> Self {
        let roles = view.authorized(&person).into_iter();
        let authorized = roles.filter(|(_, it)| it.first_from(now).is_some()).map(|(role, _)| role);
        Self { label: person.label().into(), authorized: authorized.collect(), person }
    }

    /// As they would be if they were also assigned `role`.
    pub fn with(mut self, view: &View, role: RoleId) -> Self {
        self.authorized.extend(view.reachable(only(role)).into_keys());
        self
    }

    pub fn delegations<'a>(&self, policy: &'a Policy) -> impl Iterator<Item = &'a Delegation> {
        self.authorized.iter().flat_map(move |role| &policy.roles[*role].administers)
    }

    pub fn gains(&self, policy: &Policy, consequence: &Consequence) -> Option<RoleId> {
        let Event::Set(fact, value) = &consequence.event else { return None };
        let role = policy.roles.id(fact.role()).filter(|_| consequence.kind == Kind::Change)?;
        match (fact, value) {
            (Fact::Assigned { user, .. }, _) if *user != self.label => None,
            (Fact::Assigned { .. }, true) => Some(role),
            (Fact::Assigned { .. }, false) => self.blocked_by(policy, role),
            (_, true) => self.authorized.get(&role).copied(),
            (_, false) => None,
        }
    }

    /// A role that an SSD keeps them from using while they also have `role`, as through a group.
    fn blocked_by(&self, policy: &Policy, role: RoleId) -> Option<RoleId> {
        policy.ssd.iter().filter(|ssd| !ssd.on_enabling).find_map(|ssd| {
            let theirs: Vec<_> =
                ssd.roles.iter().copied().filter(|it| self.authorized.contains(it)).collect();
            let is_broken = theirs.len() >= ssd.n && theirs.contains(&role);
            theirs.into_iter().find(|it| is_broken && *it != role)
        })
    }
}
