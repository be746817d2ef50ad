//! Whose keys count for a role, and which accounts are one person.

use std::collections::BTreeSet;

use rbac_terms::{Authentication, DomainId, Name, Person, RoleId};

use crate::Policy;
use crate::keys::Key;
use crate::view::{Roles, View};

/// The person's keys that count for any of `roles`: those that the main file lists, or the role's
/// domain, or a domain whose assignments lead the person to it. No other has a say in who they are.
pub fn keys_for(view: &View, person: &Person, roles: &[RoleId]) -> Vec<Key> {
    let policy = view.policy;
    let leads_there = |domain: DomainId| {
        let mut assigned: Roles = view.assigned_roles(person);
        assigned.retain(|role, _| policy.roles[*role].domain == domain);
        view.reachable(assigned).iter().any(|(role, it)| roles.contains(role) && !it.is_never())
    };
    let has_a_say = |domain: DomainId| {
        domain == DomainId::default()
            || roles.iter().any(|role| policy.roles[*role].domain == domain)
            || leads_there(domain)
    };
    let listed = policy.keys_of(&person.name).iter();
    listed.filter(|it| has_a_say(it.domain)).map(|it| it.key.clone()).collect()
}

/// Whether the person has the means for the proof that the role asks for. A group's members may.
pub fn can_prove(view: &View, person: &Person, role: RoleId) -> bool {
    match view.policy.roles[role].authenticate {
        None => true,
        Some(_) if view.policy.services.contains_key(&person.name) => false,
        Some(Authentication::Pam) => true,
        Some(Authentication::Key) => {
            person.name.is_empty() || !keys_for(view, person, &[role]).is_empty()
        }
    }
}

/// The keys of the user, and of every account that shared keys join to theirs.
pub fn keys_of_person(policy: &Policy, user: &str) -> BTreeSet<Name> {
    let of = |user: &str| policy.keys_of(user).iter().map(|it| &it.key.fingerprint);
    let mut keys: BTreeSet<Name> = of(user).cloned().collect();
    let mut known = 0;
    while known < keys.len() {
        known = keys.len();
        for (name, _) in policy.users.iter().filter(|(_, user)| user.keys.len() > 1) {
            if of(name).any(|key| keys.contains(key)) {
                keys.extend(of(name).cloned());
            }
        }
    }
    keys
}
