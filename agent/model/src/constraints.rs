//! The constraints on assignment: static separation of duty and `max_users`.

use std::collections::BTreeSet;

use crate::event::Fact;
use crate::policy::{Name, Person, RoleId, Separation};
use crate::time::Instant;
use crate::timeline::Timeline;
use crate::view::{Roles, View};

#[derive(Clone)]
pub struct Breach<'a> {
    pub constraint: &'a Separation,
    /// Those of its roles that are held.
    pub roles: Vec<RoleId>,
    pub during: Timeline,
}

/// The `constraints` of which `held` has too many roles at some time.
pub fn breaches<'a>(view: &View, constraints: &'a [Separation], held: &Roles) -> Vec<Breach<'a>> {
    let breach = |constraint: &'a Separation| {
        let roles: Vec<RoleId> =
            constraint.roles.iter().copied().filter(|role| held.contains_key(role)).collect();
        if roles.len() < constraint.n {
            return None;
        }
        let during = Timeline::at_least(constraint.n, roles.iter().map(|role| &held[role]))
            .intersection(&view.calendar.binding(view.policy, constraint.when));
        (!during.is_never()).then_some(Breach { constraint, roles, during })
    };
    constraints.iter().filter_map(breach).collect()
}

pub fn ssd_breaches<'a>(view: &View<'a>, person: &Person) -> Vec<Breach<'a>> {
    if view.policy.ssd.is_empty() {
        return Vec::new();
    }
    breaches(view, &view.policy.ssd, &view.authorized(person))
}

/// The first instant of `timeline` from `now` that the view's calendar can vouch for.
pub fn first_known(view: &View, timeline: &Timeline, now: Instant) -> Option<Instant> {
    timeline.first_from(now).filter(|instant| *instant < view.calendar.range().until)
}

/// The first instant of `within`, from `now`, at which the role has more users than `max_users`, and who.
pub fn overcrowding(
    view: &View,
    role: RoleId,
    within: &Timeline,
    now: Instant,
) -> Option<(Instant, Vec<Name>)> {
    let policy = view.policy;
    let (most, when) = policy.roles[role].max_users?;
    let written =
        policy.individuals().filter(|(_, user)| user.assignments.iter().any(|it| it.role == role));
    let by_event = view.overrides.into_iter().flatten().filter_map(|(fact, _)| match fact {
        Fact::Assigned { user, role: name } if name == policy.roles.name(role) => Some(user),
        _ => None,
    });
    let users: BTreeSet<&Name> = written.map(|(name, _)| name).chain(by_event).collect();
    if users.len() <= most {
        return None;
    }
    let assigned: Vec<Timeline> =
        users.iter().map(|user| view.assigned(&Person::named(user), role)).collect();
    let crowded =
        Timeline::at_least(most + 1, &assigned).intersection(&view.open(when)).intersection(within);
    let at = first_known(view, &crowded, now)?;
    let present = users.into_iter().zip(&assigned).filter(|(_, timeline)| timeline.contains(at));
    Some((at, present.map(|(user, _)| user.clone()).collect()))
}
