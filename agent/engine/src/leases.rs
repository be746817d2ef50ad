//! How long an activation lasts without word from the fleet. The end goes into the kernel like any
//! other, so it holds whatever becomes of the daemon.

use std::collections::BTreeSet;

use rbac_policy::{Entitlement, only};
use rbac_terms::{Instant, Name, Refusal, RoleId, SessionId, describe_length};

use crate::claims::Topic;
use crate::sessions::Session;
use crate::topics;
use crate::world::World;

/// The lease of a new activation.
pub fn grant(
    world: &World,
    session: SessionId,
    holder: &Entitlement,
    role: RoleId,
) -> Result<Instant, Refusal> {
    let Some(member) = &world.member else { return Ok(Instant::MAX) };
    let name = world.policy().roles.name(role);
    let offline_end = offline_end(world, session, holder, role);
    if offline_end <= world.now() {
        let length = describe_length(member.terms.longest_offline());
        let message = format!("this host has been out of touch with its fleet for {length}");
        return Err(Refusal::offline(message));
    }
    let topics = topics::of(world, holder, role);
    Ok(member.admit(world.now(), name, &topics, !world.is_stand_in)?.min(offline_end))
}

/// The lease of a running activation. A new policy may have made its role shared, or no longer.
pub fn review(
    world: &World,
    session: SessionId,
    holder: &Entitlement,
    role: RoleId,
    known: Instant,
) -> Instant {
    // Whatever a trigger can take away has a lease too, so a forecast need not follow them.
    let Some(member) = world.member.as_ref().filter(|_| !world.is_simulated) else {
        return Instant::MAX;
    };
    let offline_end = offline_end(world, session, holder, role);
    if topics::of(world, holder, role).is_empty() {
        return offline_end;
    }
    known.min(world.now().plus(member.terms.lease)).min(offline_end)
}

/// Renews the user's activations up to `until`. Returns false if some need topics to be read first.
pub fn renew(world: &mut World, user: &Name, until: Instant) -> bool {
    let (policy, holder) = (world.policy(), world.entitlement(user));
    let (mut renewed, mut is_complete) = (BTreeSet::new(), true);
    for role in world.state.sessions.active_roles(policy, user) {
        let is_sure = |topic: &Topic| {
            world.member.as_ref().is_some_and(|member| member.has_read(topic))
                || !topics::is_stale(world, topic, &holder, role)
        };
        let topics = topics::of(world, &holder, role);
        if !topics.iter().all(is_sure) {
            is_complete = false;
        } else if !topics.is_empty() {
            renewed.insert(policy.roles.name(role).clone());
        }
    }
    let sessions = &mut world.state.sessions;
    for id in sessions.ids_of(user).filter(|_| !renewed.is_empty()).collect::<Vec<_>>() {
        let activations =
            sessions.edit(id).into_iter().flat_map(|session| session.activations.iter_mut());
        for activation in activations.filter(|activation| renewed.contains(&activation.role)) {
            activation.lease = until;
        }
        world.dirty.unplanned.insert(user.clone());
    }
    is_complete
}

fn offline_end(world: &World, session: SessionId, holder: &Entitlement, role: RoleId) -> Instant {
    let is_spared = || {
        let contained = holder.contained(only(role));
        world.state.sessions.get(&session).is_some_and(Session::is_service)
            || world.policy().admins.iter().any(|admin| contained.contains_key(admin))
    };
    let longest = world.member.as_ref().map(|member| member.terms.longest_offline());
    let last = world.state.contact().last;
    longest.filter(|_| !is_spared()).map_or(Instant::MAX, |longest| last.plus(longest))
}
