//! How a user proves who they are, and what a role lets its holders administer.

use rbac_terms::{DomainId, Duration, Location, Name, Person, RoleId};

use super::Policy;
use crate::glob;
use crate::keys::Key;

#[derive(Debug)]
pub struct ListedKey {
    pub at: Location,
    /// The one that says that the key is this user's.
    pub domain: DomainId,
    pub key: Key,
}

/// One table of `administers`.
#[derive(Debug)]
pub struct Delegation {
    pub at: Location,
    /// The role that has it.
    pub role: RoleId,
    pub assign: Vec<RoleId>,
    pub enable: Vec<RoleId>,
    /// Patterns, each with its domain.
    pub events: Vec<Name>,
    /// With neither these nor groups, every user.
    pub users: Vec<Name>,
    pub groups: Vec<Name>,
    pub longest: Option<Duration>,
    /// The roles that a delegate may gain through it.
    pub gain: Vec<RoleId>,
}

impl Delegation {
    /// Whether it may assign to the person. A service must be named.
    pub fn is_for(&self, policy: &Policy, person: &Person) -> bool {
        let is_for_all = self.users.is_empty() && self.groups.is_empty();
        self.users.contains(&person.name)
            || (!policy.services.contains_key(&person.name)
                && (is_for_all || person.groups.iter().any(|it| self.groups.contains(it))))
    }

    /// A `*` does not reach into a domain.
    pub fn raises(&self, policy: &Policy, event: &str) -> bool {
        let domain = policy.domain_of_event(event);
        let reaches =
            |it: &Name| glob::matches(&**it, event) && policy.domain_of_event(it) == domain;
        self.events.iter().any(reaches)
    }

    /// Whether the policy says that the person may gain the role through it.
    pub(crate) fn lets_gain(&self, person: &Person, role: RoleId) -> bool {
        self.users.contains(&person.name) || self.gain.contains(&role)
    }

    /// As the policy writes them.
    pub fn subjects(&self) -> Vec<String> {
        let groups = self.groups.iter().map(|group| format!("%{group}"));
        self.users.iter().map(ToString::to_string).chain(groups).collect()
    }

    /// `assign nurse to %ward`
    fn describe_assigning(&self, role: &str) -> String {
        let subjects = self.subjects().join(", ");
        format!("assign {role} to {}", if subjects.is_empty() { "anyone" } else { &subjects })
    }

    /// `assign nurse to %ward; enable trainee; for 12h`
    pub fn describe(&self, policy: &Policy) -> String {
        let roles = |roles: &[RoleId]| {
            (!roles.is_empty()).then(|| policy.role_names(roles.iter().copied()))
        };
        let parts = [
            roles(&self.assign).map(|roles| self.describe_assigning(&roles)),
            roles(&self.enable).map(|roles| format!("enable {roles}")),
            (!self.events.is_empty()).then(|| format!("raise {}", self.events.join(", "))),
            self.longest.map(|longest| format!("for {longest}")),
            roles(&self.gain).map(|roles| format!("may gain {roles}")),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join("; ")
    }
}

impl Policy {
    pub fn delegations(&self) -> impl Iterator<Item = &Delegation> {
        self.roles.iter().flat_map(|(_, role)| &role.administers)
    }

    pub fn domain_of_event(&self, name: &str) -> DomainId {
        let named = |(domain, _): (&str, _)| self.domains.iter().position(|it| **it == *domain);
        DomainId(name.split_once('/').and_then(named).unwrap_or_default())
    }

    /// From all domains.
    pub fn keys_of(&self, user: &str) -> &[ListedKey] {
        self.users.get(user).map_or(&[], |user| &user.keys)
    }

    /// Takes inheritance from each edge that would lead past a role's proof. Every question about
    /// the hierarchy then has the right answer with no further care.
    pub(crate) fn stop_inheritance_at_proofs(&mut self) {
        for senior in (0..self.roles.len()).map(RoleId) {
            for index in 0..self.roles[senior].juniors.len() {
                let edge = self.roles[senior].juniors[index];
                let asked = self.roles[edge.junior].authenticate;
                if edge.inherits && asked.is_some() && asked != self.roles[senior].authenticate {
                    self.roles[senior].juniors[index].inherits = false;
                    self.stopped_at_proof.push((senior, edge));
                }
            }
        }
    }
}
