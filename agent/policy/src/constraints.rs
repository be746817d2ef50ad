//! The static constraints: separation of duty in its forms, and `max_users`.

use std::borrow::Cow;
use std::collections::BTreeSet;

use rbac_terms::{Fact, Instant, Name, ObjectId, Op, Person, RoleId, Timeline};

use crate::entitlement::{Entitlement, add_carriers};
use crate::view::{Roles, View, merge};
use crate::{Policy, Separation};

#[derive(Clone)]
pub struct Breach<'a> {
    pub constraint: &'a Separation,
    /// Those of its roles that are held, or the held roles that give its permissions.
    pub roles: Vec<RoleId>,
    pub during: Timeline,
}

impl Breach<'_> {
    /// ``ann is authorized for a, b``, where `is` may be "would be".
    pub fn cause(&self, policy: &Policy, person: &Person, is: &str) -> String {
        let (ssd, roles) = (self.constraint, policy.role_names(self.roles.iter().copied()));
        let are = if is == "is" { "are" } else { is };
        if ssd.on_enabling {
            format!("{roles} {are} enabled together")
        } else if ssd.users.contains(&person.name) {
            format!("{} together {are} authorized for {roles}", ssd.users.join(" and "))
        } else {
            let who =
                if person.name.is_empty() { person.describe() } else { person.name.to_string() };
            format!("{who} {is} authorized for {roles}")
        }
    }
}

/// The `constraints` of which `held` has too many roles at some time.
pub fn breaches<'a>(
    view: &View,
    constraints: impl IntoIterator<Item = &'a Separation>,
    held: &Roles,
) -> Vec<Breach<'a>> {
    let of_holders = constraints.into_iter().filter(|it| !it.on_enabling);
    of_holders.filter_map(|constraint| breach(view, constraint, held)).collect()
}

/// The DSDs and walls that one activation breaks with all that it `contains`. Those that remember
/// count a junior whether or not the edge to it is open.
pub fn breaches_within<'a>(view: &View<'a>, contained: &Roles) -> Vec<Breach<'a>> {
    let ever = contained.keys().map(|role| (*role, Timeline::always())).collect();
    let of_dsd =
        view.policy.dsd.iter().map(|it| (it, if it.per.is_some() { &ever } else { contained }));
    let all = of_dsd.chain(view.policy.walls.iter().map(|it| (it, &ever)));
    all.filter_map(|(constraint, held)| breach(view, constraint, held)).collect()
}

fn breach<'a>(view: &View, constraint: &'a Separation, held: &Roles) -> Option<Breach<'a>> {
    let mut roles: Vec<RoleId> =
        constraint.roles.iter().copied().filter(|role| held.contains_key(role)).collect();
    let mut members: Vec<Timeline> = roles.iter().map(|role| held[role].clone()).collect();
    for (op, object) in &constraint.permissions {
        members.push(permitted(view, held, *op, *object, &mut roles));
    }
    if members.len() < constraint.n {
        return None;
    }
    let during = Timeline::at_least(constraint.n, &members)
        .intersection(&view.calendar.binding(view.policy, constraint.when));
    (!during.is_never()).then_some(Breach { constraint, roles, during })
}

/// When `held` gives the permission. The roles that do are added to `givers`.
fn permitted(
    view: &View,
    held: &Roles,
    op: Op,
    id: ObjectId,
    givers: &mut Vec<RoleId>,
) -> Timeline {
    let (policy, object) = (view.policy, &view.policy.objects[id]);
    let mut by_roles = |op: Op, by_level: bool| {
        let mut all = Timeline::never();
        for (role, during) in
            held.iter().filter(|(it, _)| policy.roles[**it].level.is_some() == by_level)
        {
            let allowed = view.allows(*role, op, id).intersection(during);
            givers.extend((!allowed.is_never() && !givers.contains(role)).then_some(*role));
            all = all.union(&allowed);
        }
        all
    };
    let is_public = view.is_public(op, id);
    if object.needs_grant && !is_public {
        by_roles(op, false)
    } else {
        let needs = op.needs_of_level().filter(|_| object.level.is_some());
        needs.fold(Timeline::always(), |all, op| all.intersection(&by_roles(op, true)))
    }
}

pub fn ssd_breaches<'a>(view: &View<'a>, person: &Person) -> Vec<Breach<'a>> {
    if view.policy.ssd.is_empty() {
        return Vec::new();
    }
    ssd_breaches_by(view, person, view.assigned_roles(person))
}

/// Those of a person who is assigned these roles.
pub(crate) fn ssd_breaches_by<'a>(
    view: &View<'a>,
    person: &Person,
    assigned: Roles,
) -> Vec<Breach<'a>> {
    ssd_breaches_with(view, person, view.reachable(assigned))
}

/// Those that stand in the holder's way. A role that is withheld from them counts for nothing.
pub fn standing_breaches<'a>(view: &View<'a>, holder: &Entitlement) -> Vec<Breach<'a>> {
    if view.policy.ssd.is_empty() {
        return Vec::new();
    }
    [ssd_breaches_with(view, &holder.person, holder.authorized()), enabling_breaches(view)].concat()
}

fn ssd_breaches_with<'a>(view: &View<'a>, person: &Person, authorized: Roles) -> Vec<Breach<'a>> {
    let policy = view.policy;
    let with_labels = |person: &Person, mut roles| {
        add_carriers(policy, &mut roles, |label| policy.clearance_allows(person, label));
        roles
    };
    let own = with_labels(person, authorized);
    let found = policy.ssd.iter().filter(|it| !it.on_enabling).filter_map(|ssd| {
        let mut held = Cow::Borrowed(&own);
        for other in
            ssd.users.iter().filter(|it| **it != person.name && ssd.users.contains(&person.name))
        {
            let other = view.person(other);
            merge(held.to_mut(), &with_labels(&other, view.authorized(&other)));
        }
        breach(view, ssd, &held)
    });
    found.collect()
}

/// The SSDs on permissions that the role breaks with what it inherits, whoever has it.
pub fn breaches_in_role<'a>(view: &View<'a>, role: RoleId) -> Vec<Breach<'a>> {
    let mut constraints = view.policy.ssd.iter().filter(|it| !it.permissions.is_empty()).peekable();
    if constraints.peek().is_none() || view.policy.roles[role].level.is_some() {
        return Vec::new();
    }
    let held = view.contained(crate::view::only(role));
    constraints.filter_map(|ssd| breach(view, ssd, &held)).collect()
}

/// The SSDs of which too many roles are enabled at some time.
pub fn enabling_breaches<'a>(view: &View<'a>) -> Vec<Breach<'a>> {
    let found = view.policy.ssd.iter().filter(|it| it.on_enabling).filter_map(|ssd| {
        let enabled = ssd.roles.iter().map(|role| (*role, view.enabled(*role)));
        breach(view, ssd, &enabled.filter(|(_, during)| !during.is_never()).collect())
    });
    found.collect()
}

/// The first instant of `timeline` from `now` that the view's calendar can vouch for.
pub fn first_known(view: &View, timeline: &Timeline, now: Instant) -> Option<Instant> {
    timeline.first_from(now).filter(|instant| *instant < view.calendar.range().until)
}

pub struct Crowd {
    pub at: Instant,
    pub users: Vec<Name>,
    pub most: usize,
}

/// The first instant of `within`, from `now`, at which the role has more users than `max_users`.
pub fn first_crowd(view: &View, role: RoleId, within: &Timeline, now: Instant) -> Option<Crowd> {
    let policy = view.policy;
    let fewest = policy.roles[role].cardinalities().map(|(most, _)| most).min()?;
    let written = policy.individuals().filter(|(_, user)| !user.assignments_of(role).is_empty());
    let by_event = view.overrides.into_iter().flatten().filter_map(|(fact, _)| match fact {
        Fact::Assigned { user, role: name } if name == policy.roles.name(role) => Some(user),
        _ => None,
    });
    let users: BTreeSet<&Name> = written.map(|(name, _)| name).chain(by_event).collect();
    if users.len() <= fewest {
        return None;
    }
    let assigned: Vec<Timeline> =
        users.iter().map(|user| view.assigned(&Person::named(user), role)).collect();
    let crowded = policy.roles[role].cardinalities().filter_map(|(most, when)| {
        let during = Timeline::at_least(most + 1, &assigned).intersection(&view.open(when));
        Some((first_known(view, &during.intersection(within), now)?, most))
    });
    let (at, most) = crowded.min()?;
    let present = users.into_iter().zip(&assigned).filter(|(_, timeline)| timeline.contains(at));
    Some(Crowd { at, most, users: present.map(|(user, _)| user.clone()).collect() })
}
