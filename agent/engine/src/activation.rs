//! Starting and ending activations.

use std::collections::BTreeSet;

use rbac_terms::{Event, Holders, Instant, Name, Reason, Refusal, RoleId, SessionId, Wanted};

use crate::notes::Note;
use crate::overrides::end_of;
use crate::proofs::Proof;
use crate::rows::next;
use crate::rules::kills;
use crate::sessions::{Activation, KeptRole, Session};
use crate::standing::Standing;
use crate::state::State;
use crate::walls::{remembering, within};
use crate::world::World;
use crate::{leases, levels, topics};

/// Activates the roles, and the pair of the level, that are wanted. The level is the session's for life.
pub fn activate(
    world: &mut World,
    id: SessionId,
    wanted: &Wanted,
    proof: &Proof,
) -> Result<(), Refusal> {
    let (policy, now) = (world.rules.policy.clone(), world.now());
    let Session { user, level, .. } = world.state.sessions.find(id)?;
    let (user, mut roles) = (user.clone(), wanted.roles.clone());
    if let Some(level) = levels::of_activation(&policy, id, level.as_ref(), wanted)?
        && let Some(session) = world.state.sessions.edit(id)
    {
        roles.extend(policy.level_roles(&level)?);
        session.level = Some(level);
    }
    if roles.is_empty() {
        return Ok(());
    }
    let defaults = BTreeSet::from_iter(policy.defaults(&world.view().person(&user)));
    let before = world.snapshot();
    let mut standing = Standing::of(&before, &user);
    for name in &roles {
        let role = policy.role_id(name)?;
        let expires = end_of(wanted.lasting, now, &policy.roles[role].zone);
        let is_active = world.state.sessions.find(id)?.activation(name).is_some();
        if !is_active {
            admit(world, &mut standing, id, role, expires, proof)?;
        } else if wanted.lasting.is_some() {
            let proof = proof.for_role(&world.view(), &user, role)?;
            // Planning cuts it to `per_activation` again, counted from the start.
            if let Some(activation) = world.state.sessions.edit_activation(id, name) {
                (activation.expires, activation.proof) = (expires, proof);
            }
            world.dirty.unplanned.insert(user.clone());
        }
        let can_be_kept = policy.roles[role].authenticate.is_none();
        let Some(session) = world.state.sessions.edit(id).filter(|_| can_be_kept) else { continue };
        let known = session.kept(name).map(|kept| kept.expires);
        if wanted.keep || known.is_some() || defaults.contains(&role) {
            let expires =
                known.filter(|_| wanted.lasting.is_none() && is_active).unwrap_or(expires);
            session.wishes.insert(KeptRole { role: name.clone(), expires });
        }
    }
    Ok(())
}

/// Starts one activation, if nothing refuses it.
pub fn admit(
    world: &mut World,
    standing: &mut Standing,
    id: SessionId,
    role: RoleId,
    expires: Instant,
    proof: &Proof,
) -> Result<(), Refusal> {
    let (user, uid) = world.state.sessions.find(id).map(|found| (found.user.clone(), found.uid))?;
    let window = standing.admits(world, id, role)?;
    world.state.overrides.check_backlog(&user)?;
    let lease = leases::grant(world, id, &standing.holder, role)?;
    let State { overrides, groups, requests, walls, sessions, progress, .. } = &mut world.state;
    let view = world.rules.view(overrides, groups);
    requests.spend(&view, &user, role)?;
    let proof = proof.for_role(&view, &user, role)?;

    let name = view.policy.roles.name(role).clone();
    let (serial, since, drained) = (next(&mut progress.activations), progress.now, Instant::MAX);
    let activation =
        Activation { role: name.clone(), serial, since, expires, drained, window, proof, lease };
    standing.hold(id, role, activation.end());
    sessions.start(id, activation);
    walls.record(&view, &user, role, serial);
    if !within(&standing.holder, role, remembering(view.policy)).is_empty() {
        walls.record_holding(&view, since, sessions, &user);
    }
    meter(world, &user, role, true);
    world.dirty.unplanned.insert(user.clone());
    let holders = Holders { role: name.clone(), user: Some(user.clone()) };
    world.dirty.raised.push(Event::Activate(holders));
    world.note(Note::Activated { session: id, user, uid, role: name });
    Ok(())
}

/// `is_loss` is false where the user gave the role up, which never kills.
pub fn end(world: &mut World, id: SessionId, name: &Name, reason: Reason, is_loss: bool) {
    let Some(session) = world.state.sessions.stop(id, name) else { return };
    let (user, uid, reason) = (session.user.clone(), session.uid, reason.name().to_owned());
    world.dirty.unplanned.insert(user.clone());
    let holders = Holders { role: name.clone(), user: Some(user.clone()) };
    world.dirty.raised.push(Event::Deactivate(holders));
    let role = name.clone();
    world.note(Note::Deactivated { session: id, user: user.clone(), uid, role, reason });

    let Some(role) = world.policy().roles.id(name) else { return };
    meter(world, &user, role, false);
    topics::unsettle_role(world, &user, role);
    if !world.policy().roles[role].shared_limits().is_empty() {
        let waiting = world.waiting.range((name.clone(), Name::default())..);
        let users = waiting.map_while(|(role, user)| (role == name).then_some(user));
        world.dirty.resumable.extend(users.cloned());
    }
    if is_loss && kills(world.policy(), role) {
        strip(world, id, true, true);
    }
}

/// Ends the activation, with that of a level's other role, and stops keeping them so that they do
/// not come back.
pub fn deactivate(world: &mut World, id: SessionId, role: &Name, is_loss: bool) {
    end(world, id, role, Reason::Deactivated, is_loss);
    let Some(session) = world.state.sessions.edit(id) else { return };
    session.wishes.remove(role);
    world.dirty.unplanned.insert(session.user.clone());
    let policy = &world.rules.policy;
    if let Some(partner) = policy.roles.id(role).and_then(|role| policy.partner(role))
        && let Some(active) = session.activation(policy.roles.name(partner))
    {
        let partner = active.role.clone();
        deactivate(world, id, &partner, false);
    }
}

pub fn deactivate_holders(world: &mut World, Holders { role, user }: &Holders) {
    for (id, session) in world.state.sessions.clone().iter() {
        if user.as_ref().is_none_or(|user| *user == session.user) && session.has_or_keeps(role) {
            deactivate(world, *id, role, true);
        }
    }
}

/// Takes all roles from a session for good. With `kill`, its processes are to be killed.
pub fn strip(world: &mut World, id: SessionId, kill: bool, is_loss: bool) {
    let Some(session) = world.state.sessions.edit(id) else { return };
    session.ended = true;
    session.doomed |= kill;
    session.wishes.clear();
    world.dirty.unplanned.insert(session.user.clone());
    // The latest first, which moves none of the others.
    for activation in session.activations.clone().iter().rev() {
        end(world, id, &activation.role, Reason::SessionEnded, is_loss);
    }
}

fn meter(world: &mut World, user: &Name, role: RoleId, started: bool) {
    let State { overrides, groups, usage, sessions, progress, .. } = &mut world.state;
    let view = world.rules.view(overrides, groups);
    if usage.meter(&view, progress.now, sessions, user, role, started) {
        let name = view.policy.roles.name(role).clone();
        world.reconsider_holders(&name);
    }
}
