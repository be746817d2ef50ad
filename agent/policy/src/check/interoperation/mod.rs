//! The principles of secure interoperation. Autonomy: nothing that a domain allows is lost.
//! Security: nothing that it denies its own users is gained.

mod clearances;
mod faults;
mod wording;

use std::collections::{BTreeMap, BTreeSet};

use faults::{Fault, Judge};
use rbac_terms::{DomainId, Instant, Person, Report, RoleId};

use crate::entitlement::Entitlement;
use crate::view::{View, only};
use crate::{Policy, Subject};

const FINDINGS: usize = 50;
/// Pairs of a group and another subject that are tried together.
const PAIRS: usize = 20_000;

pub(crate) fn is_secure(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    if policy.domains.len() == 1 {
        return;
    }
    let mut reported = BTreeSet::new();
    for (who, holder) in holders(view) {
        let judge = Judge { view: *view, holder, now };
        for (fault, at) in judge.faults() {
            if reported.len() < FINDINGS && reported.insert(judge.chain(&fault, at)) {
                let (place, advice) = judge.mending(&fault);
                report.error(place, judge.describe(&who, &fault, at), advice);
            }
        }
    }
    confinement_takes_nothing(policy, report);
    clearances::reach_no_further_at_home(view, report);
}

/// Each user, service and group; and, for a role that nobody has yet, whoever is given it.
fn holders<'a>(view: &View<'a>) -> Vec<(String, Entitlement<'a>)> {
    let policy = view.policy;
    let people = policy.everyone().map(|(it, _)| (it.describe(), Entitlement::of(*view, it)));
    let mut holders: Vec<_> = people.collect();
    let held: BTreeSet<RoleId> = (holders.iter())
        .flat_map(|(_, it)| view.alone().reachable(it.assigned().clone()).into_keys())
        .collect();
    let unheld =
        policy.roles.iter().filter(|(id, role)| !held.contains(id) && role.level.is_none());
    holders.extend(unheld.map(|(id, _)| {
        (
            format!("whoever is assigned `{}`", policy.roles.name(id)),
            Entitlement::of_roles(*view, only(id)),
        )
    }));
    holders
}

/// A principle that holds for the person in `before` and is broken in `after`, if there is one.
pub fn new_fault([before, after]: [View; 2], person: &Person, now: Instant) -> Option<String> {
    if let Some(gain) =
        clearances::gain(&after, person).filter(|_| clearances::gain(&before, person).is_none())
    {
        return Some(format!("the principle of security would be broken: {gain}"));
    }
    let [before, after] = [before, after].map(|view| Judge {
        view,
        holder: Entitlement::of(view, person.clone()),
        now,
    });
    // Separation of duty has its own refusal.
    let mut faults = after.faults().into_iter().filter(|it| !matches!(it.0, Fault::BreaksSsd(_)));
    let (fault, at) = faults.find(|(fault, _)| before.first(fault).is_none())?;
    Some(after.describe(&person.describe(), &fault, at))
}

/// The policy does not say who is in a group. This tries each group with each other subject.
pub fn warn_of_members(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    if policy.domains.len() == 1 || policy.groups.is_empty() {
        return;
    }
    clearances::warn_of_members(view, report);
    let judge = |person: Person| Judge { view: *view, holder: Entitlement::of(*view, person), now };
    // Subjects with the same roles in the same domains fare alike.
    let mut kinds = BTreeMap::new();
    for (person, subject) in
        policy.everyone().filter(|(it, _)| !policy.services.contains_key(&it.name))
    {
        let roles: Vec<_> = subject.assignments.iter().map(|it| (it.role, it.when)).collect();
        kinds.entry((person.name.is_empty(), roles, &subject.domains)).or_insert_with(|| {
            let holder = Entitlement::of(*view, person.clone());
            let reached = view.reachable(holder.assigned().clone()).into_keys();
            let domains: BTreeSet<DomainId> = reached
                .map(|it| policy.roles[it].domain)
                .chain(holder.homes().iter().copied())
                .collect();
            (person, subject, domains)
        });
    }
    let groups = kinds.values().filter(|(person, ..)| person.name.is_empty());
    let pairs = groups.flat_map(|group| kinds.values().map(move |other| (group, other)));
    let pairs = pairs.filter(|(group, other)| other.0.groups < group.0.groups);
    let mut reported = BTreeSet::new();
    let mut tried = 0;
    for ((group, entry, ours), (other, their_entry, theirs)) in pairs {
        let who = match &*other.name {
            "" => format!("a member of both {} and {}", group.describe(), other.describe()),
            _ => format!("{}, as a member of {},", other.describe(), group.describe()),
        };
        for (confining, open) in [(entry, their_entry), (their_entry, entry)] {
            if let Some(object) =
                public_lost(policy, confining, open).filter(|it| reported.insert(it.clone()))
            {
                let message = format!(
                    "the principle of autonomy may be broken: {who} would be confined, and lose what is public in `{object}`"
                );
                report.warn(entry.at, message, "confine them in both domains, or in neither");
            }
        }
        if ours.is_disjoint(theirs) || (ours | theirs).len() == 1 || reported.len() >= FINDINGS {
            continue;
        }
        tried += 1;
        if tried > PAIRS {
            let message =
                "there are too many groups and users to try each pair against the mappings";
            return report.warn(
                entry.at,
                message,
                "a member who would gain a role is refused it all the same",
            );
        }
        let both =
            judge(Person { groups: [&other.groups[..], &group.groups].concat(), ..other.clone() });
        for (fault, at) in both.faults() {
            let is_known =
                [group, other].iter().any(|it| judge((*it).clone()).first(&fault).is_some());
            if !is_known && reported.insert(both.chain(&fault, at)) {
                let message =
                    both.describe(&who, &fault, at).replacen(" is broken", " may be broken", 1);
                let advice = format!(
                    "such a member is refused that; to rule it out, {}",
                    both.mending(&fault).1
                );
                report.warn(entry.at, message, advice);
            }
        }
    }
}

/// A confined session gets no `public` access, so one domain's confinement of a user would take
/// away what another domain gives them.
fn confinement_takes_nothing(policy: &Policy, report: &mut Report) {
    for (person, subject) in policy.everyone() {
        if let Some(object) = public_lost(policy, subject, subject) {
            let message = format!(
                "the principle of autonomy is broken: one domain confines {}, who so loses what is public in `{object}`",
                person.describe(),
            );
            report.error(subject.at, message, "confine them in both domains, or in neither");
        }
    }
}

/// An object with something public in a domain that has `open` as its own, and confines neither.
fn public_lost(policy: &Policy, confining: &Subject, open: &Subject) -> Option<String> {
    let objects = confining.confined.then(|| policy.objects.iter()).into_iter().flatten();
    let (id, _) =
        objects.filter(|(_, object)| object.public_ops().count() > 0).find(|(_, object)| {
            open.domains.get(&object.domain) == Some(&false)
                && confining.domains.get(&object.domain) != Some(&true)
        })?;
    Some(policy.objects.name(id).to_string())
}
