//! The chains that a policy has, whoever is in its groups.

use std::collections::BTreeSet;

use super::{Chain, Delegates, Holder, SOMEONE};
use crate::calendar::Calendar;
use crate::event::{Event, Fact};
use crate::policy::{Name, Person, Policy};
use crate::time::Instant;
use crate::view::{View, only};

/// For each delegation, one chain of each kind to each role. Every delegate is taken to be in the
/// groups that delegations name, since only the host knows who is.
pub fn chains_in(policy: &Policy, now: Instant) -> Vec<Chain> {
    if policy.delegations().next().is_none() {
        return Vec::new();
    }
    let calendar = Calendar::around(policy, now);
    let view = View::of(policy, &calendar);
    let mut delegates =
        Delegates::of(view, policy.everyone().map(|(it, _)| it).collect(), Vec::new());
    delegates.add_those_to_come();
    let groups: Vec<Name> = policy.delegations().flat_map(|it| it.groups.clone()).collect();
    delegates.all.iter_mut().for_each(|it| it.person.groups.extend(groups.iter().cloned()));

    let mut all = Vec::new();
    for delegation in policy.delegations() {
        let (events, mut shown) = (delegates.events(delegation, &delegates.all), BTreeSet::new());
        for delegate in delegates.all.iter().filter(|it| it.authorized.contains(&delegation.role)) {
            let chains = events.iter().flat_map(|it| delegates.chains_of(delegate, delegation, it));
            let is_new = |it: &Chain| {
                let verb = it.steps[0].split(' ').next().map(str::to_owned);
                shown.insert((
                    it.role.clone(),
                    verb,
                    it.steps.len(),
                    it.returned.len(),
                    it.is_allowed,
                ))
            };
            all.extend(chains.filter(is_new));
        }
    }
    all
}

impl Delegates<'_> {
    /// Adds a holder for each delegating role that nobody has yet, and one more for each that can
    /// have several: a group's, and one that a delegate or a trigger assigns.
    fn add_those_to_come(&mut self) {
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
            let is_held = self.all.iter().any(|it| it.authorized.contains(&role));
            if !is_held || open.contains_key(&role) {
                let name = format!("{SOMEONE} with `{}`", policy.roles.name(role));
                self.all.push(Holder::of(&view, Person::named(&name), only(role)));
            }
        }
    }
}
