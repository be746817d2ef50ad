//! Which activations concern other hosts, and under which headings they are told.

use std::collections::BTreeSet;

use rbac_policy::{Entitlement, Limit, Policy, only};
use rbac_terms::{Event, Name, Person, RoleId, Timeline};

use crate::claims::Topic;
use crate::walls::within;
use crate::world::World;

fn spans_activations(limit: &Limit) -> bool {
    limit.amounts.adds_up() || limit.amounts.concurrent.is_some()
}

fn depends_on_time(limit: &Limit) -> bool {
    limit.amounts.total_time.is_some() || (limit.when.is_some() && spans_activations(limit))
}

/// Empty for a role that no shared constraint touches, and outside a fleet.
pub fn of(world: &World, holder: &Entitlement, role: RoleId) -> Vec<Topic> {
    if world.member.is_none() {
        return Vec::new();
    }
    let (policy, user) = (world.policy(), Topic::User(holder.person.name.clone()));
    if policy.roles[role].shared_limits().iter().any(spans_activations) {
        return vec![user, Topic::Role(policy.roles.name(role).clone())];
    }
    let apart = policy.dsd.iter().filter(|dsd| !dsd.per_session).chain(&policy.walls);
    let is_shared = policy.roles[role].approval.is_some()
        || policy.limits_of(&holder.person, role).iter().any(spans_activations)
        || !within(holder, role, apart).is_empty()
        || rests_on_triggers(world, &holder.person, role);
    Vec::from_iter(is_shared.then_some(user))
}

/// Those of the user's roles that wait to come back.
pub fn of_waiting(world: &World, user: &Name) -> BTreeSet<Topic> {
    let roles = world.state.sessions.waiting_roles(world.policy(), user);
    of_all(world, &world.entitlement(user), roles)
}

pub fn of_all(
    world: &World,
    holder: &Entitlement,
    roles: impl IntoIterator<Item = RoleId>,
) -> BTreeSet<Topic> {
    roles.into_iter().flat_map(|role| of(world, holder, role)).collect()
}

/// Whether what is claimed under the topic goes out of date while the role merely stays active.
pub fn moves(policy: &Policy, topic: &Topic, holder: &Entitlement, role: RoleId) -> bool {
    let Topic::User(_) = topic else {
        return policy.roles[role].shared_limits().iter().any(depends_on_time);
    };
    let timed = (policy.dsd.iter().chain(&policy.walls))
        .filter(|rule| rule.when.is_some() || rule.per.is_some() || rule.lapses.is_some());
    policy.limits_of(&holder.person, role).iter().any(depends_on_time)
        || !within(holder, role, timed).is_empty()
}

/// Whether the topic must be read before an activation of the role is renewed.
pub fn is_stale(world: &World, topic: &Topic, holder: &Entitlement, role: RoleId) -> bool {
    world.member.as_ref().is_some_and(|member| member.unsettled().contains(topic))
        || moves(world.policy(), topic, holder, role)
}

pub fn unsettle_role(world: &mut World, user: &Name, role: RoleId) {
    if world.member.is_some() {
        let topics = of(world, &world.entitlement(user), role);
        world.unsettle(topics);
    }
}

/// Everything that this host has anything to say about.
pub fn unsettle_all(world: &mut World) {
    if world.member.is_none() {
        return;
    }
    let mut all: BTreeSet<Topic> = world.state.usage.pools().map(Topic::of).collect();
    all.extend(world.state.walls.users().cloned().map(Topic::User));
    for user in world.state.sessions.users() {
        let active = world.state.sessions.active_roles(world.policy(), &user);
        all.extend(of_all(world, &world.entitlement(&user), active));
        all.extend(of_waiting(world, &user));
    }
    world.unsettle(all);
}

/// A trigger may look at the role, or take away it, a junior's grant, or the senior that leads here.
pub fn rests_on_triggers(world: &World, person: &Person, role: RoleId) -> bool {
    let (view, policy) = (world.view(), world.policy());
    if policy.triggers.is_empty() {
        return false;
    }
    let mut involved: Vec<RoleId> = view.contained(only(role)).into_keys().collect();
    let leads_here = |senior: &RoleId| {
        let reached = view.descend(only(*senior), |_, edge| edge.activates.then(Timeline::always));
        reached.contains_key(&role)
    };
    involved.extend(view.activatable(person).into_keys().filter(leads_here));
    let events =
        policy.triggers.iter().flat_map(|trigger| trigger.effects.iter().chain([&trigger.on]));
    // Another host's trigger can only count the activations that it has been told of.
    let counted = (policy.triggers.iter().filter(|_| world.member.is_some()))
        .flat_map(|trigger| trigger.conditions.iter().map(|condition| &condition.0))
        .filter(|event| !matches!(event, Event::Set(..)));
    let mut roles = events.chain(counted).filter_map(|event| policy.roles.id(event.role()?));
    roles.any(|role| involved.contains(&role))
}
