//! What the delegations of a policy could do, whoever is in its groups.

use std::collections::{BTreeMap, BTreeSet};

use rbac_terms::{Event, Fact, Instant, Name, Person};

use super::consequences::Kind;
use super::{Chain, Delegates, Holder, SOMEONE};
use crate::calendar::Calendar;
use crate::view::{Roles, View, only};
use crate::{Delegation, Policy};

/// For each delegation, one chain of each kind to each role. Every delegate is taken to be in the
/// groups that delegations name, since only the host knows who is.
pub fn chains_in(policy: &Policy, now: Instant) -> Vec<Chain> {
    if policy.delegations().next().is_none() {
        return Vec::new();
    }
    let calendar = Calendar::around(policy, now);
    let mut delegates = Delegates::of(View::of(policy, &calendar), Vec::new(), now);
    delegates.add_those_to_come(now);
    delegates.put_in_all_groups(now);
    delegates.keep_two_of_a_kind();

    let mut all = Vec::new();
    for delegation in policy.delegations() {
        let (events, mut shown) = (delegates.events(delegation, &delegates.all), BTreeSet::new());
        for delegate in delegates.all.iter().filter(|it| it.authorized.contains(&delegation.role)) {
            let chains = events.iter().flat_map(|it| delegates.chains(delegate, delegation, it));
            all.extend(chains.filter(|it| {
                let verb = it.steps[0].split(' ').next().map(str::to_owned);
                shown.insert((
                    it.role.clone(),
                    verb,
                    it.steps.len(),
                    it.returned.len(),
                    it.is_allowed,
                ))
            }));
        }
    }
    all
}

/// The roles that can be assigned or enabled through the delegation.
pub fn roles_given(view: &View, delegation: &Delegation) -> Roles {
    let delegates = Delegates::without_anyone(*view, Vec::new());
    let mut given = Roles::new();
    for event in delegates.events(delegation, []) {
        for it in delegates.follow(&event).iter().filter(|it| it.kind == Kind::Change) {
            if let Event::Set(fact @ (Fact::Assigned { .. } | Fact::Enabled { .. }), true) =
                &it.event
            {
                given.extend(view.policy.roles.id(fact.role()).into_iter().flat_map(only));
            }
        }
    }
    given
}

impl Delegates<'_> {
    /// Adds a holder for each delegating role that nobody has yet, and one more for each that can
    /// have several: a group's, and one that a delegate or a trigger assigns.
    fn add_those_to_come(&mut self, now: Instant) {
        let (view, policy) = (self.view, self.view.policy);
        let by_trigger =
            policy.triggers.iter().flat_map(|it| &it.effects).filter_map(|it| match it {
                Event::Set(Fact::Assigned { role, .. }, true) => policy.roles.id(role),
                _ => None,
            });
        let assigned = policy.delegations().flat_map(|it| it.assign.clone()).chain(by_trigger);
        let of_groups = policy.groups.values().flat_map(|it| &it.assignments).map(|it| it.role);
        let open = view.reachable(assigned.chain(of_groups).flat_map(only).collect());
        for (role, _) in policy.roles.iter().filter(|(_, it)| !it.administers.is_empty()) {
            if open.contains_key(&role) || !self.all.iter().any(|it| it.authorized.contains(&role))
            {
                let name = format!("{SOMEONE} with `{}`", policy.roles.name(role));
                self.all.push(Holder::of(&view, Person::named(&name), now).with(&view, role));
            }
        }
    }

    fn put_in_all_groups(&mut self, now: Instant) {
        let policy = self.view.policy;
        let groups: Vec<Name> = policy.delegations().flat_map(|it| it.groups.clone()).collect();
        let member = Holder::of(&self.view, Person { groups, ..Person::default() }, now);
        for holder in self.all.iter_mut().filter(|it| !policy.services.contains_key(&it.label)) {
            holder.person.groups.extend(member.person.groups.iter().cloned());
            holder.authorized.extend(&member.authorized);
        }
    }

    /// More who have the same roles, and whom nothing names, would add only time.
    fn keep_two_of_a_kind(&mut self) {
        let policy = self.view.policy;
        let in_triggers = policy.triggers.iter().flat_map(|it| {
            it.effects.iter().chain(it.conditions.iter().map(|it| &it.0)).chain([&it.on])
        });
        let in_triggers: BTreeSet<&Name> = in_triggers.filter_map(Event::user).collect();
        let mut counts: BTreeMap<_, usize> = BTreeMap::new();
        self.all.retain(|holder| {
            let named: Vec<bool> =
                policy.delegations().map(|it| it.users.contains(&holder.label)).collect();
            let kind = (holder.authorized.clone(), named, in_triggers.get(&holder.label));
            *counts.entry(kind).and_modify(|count| *count += 1).or_insert(1) <= 2
        });
    }
}
