//! Starting and ending activations.

use std::collections::BTreeSet;

use rbac_terms::{Event, Holders, Instant, Name, Reason, Refusal, RoleId, SessionId, Wanted};

use crate::approvals::Basis;
use crate::notes::{Note, Started};
use crate::overrides::end_of;
use crate::proofs::Proof;
use crate::rows::next;
use crate::rules::kills;
use crate::sessions::{Activation, KeptRole, Session};
use crate::standing::Standing;
use crate::state::State;
use crate::walls::{remembering, within};
use crate::world::World;
use crate::{leases, levels, reasons, topics};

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
            admit(world, &mut standing, (id, role), expires, &wanted.reason, proof)?;
        } else if wanted.lasting.is_some() {
            let proof = proof.for_role(&world.view(), &user, role)?;
            reasons::check_length(&wanted.reason)?;
            note_extension(world, id, name, Basis::Free, &wanted.reason, proof.clone());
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
            let earlier = session.kept(name).filter(|_| wanted.reason.is_empty());
            let reason = earlier.map_or(&wanted.reason, |kept| &kept.reason).clone();
            reasons::check_length(&reason)?;
            session.wishes.insert(KeptRole { role: name.clone(), expires, reason });
        }
    }
    Ok(())
}

/// Starts one activation, if nothing refuses it.
pub fn admit(
    world: &mut World,
    standing: &mut Standing,
    (id, role): (SessionId, RoleId),
    expires: Instant,
    reason: &str,
    proof: &Proof,
) -> Result<(), Refusal> {
    let (user, uid) = world.state.sessions.find(id).map(|found| (found.user.clone(), found.uid))?;
    let window = standing.admits(world, id, role)?;
    world.state.overrides.check_backlog(&user)?;
    let lease = leases::grant(world, id, &standing.holder, role)?;
    let State { overrides, groups, requests, walls, sessions, progress, .. } = &mut world.state;
    let view = world.rules.view(overrides, groups);
    let mut spent = requests.clone();
    let basis = spent.spend(&view, progress.now, &standing.holder.person, role)?;
    reasons::check_length(reason)?;
    if !matches!(&basis, Basis::Request(_, it) if reasons::check(view.policy, role, &it.reason).is_ok())
    {
        reasons::check(view.policy, role, reason)?;
    }
    let proof = proof.for_role(&view, &user, role)?;
    *requests = spent;
    let is_permitted = basis.is_timed();
    let request = basis.span();
    let permitted = is_permitted.then(|| requests.permitted(&view, &standing.holder.person, role));
    let window =
        permitted.and_then(|it| it.window_at(progress.now)).map_or(window, |it| window.within(it));

    let name = view.policy.roles.name(role).clone();
    let (serial, since, drained) = (next(&mut progress.activations), progress.now, Instant::MAX);
    let activation = Activation {
        role: name.clone(),
        serial,
        since,
        expires,
        drained,
        window,
        proof: proof.clone(),
        lease,
        is_permitted,
        request,
    };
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
    world.note(Note::Activated(Started {
        session: id,
        user,
        uid,
        role: name,
        basis,
        reason: reason.into(),
        proof,
    }));
    Ok(())
}

/// The activation has another end than it was recorded with.
pub fn note_extension(
    world: &mut World,
    session: SessionId,
    role: &Name,
    basis: Basis,
    reason: &str,
    proof: Proof,
) {
    if let Some(Session { user, uid, .. }) = world.state.sessions.get(&session) {
        let (user, role, reason) = (user.clone(), role.clone(), reason.into());
        world.note(Note::Extended(Started {
            session,
            user,
            uid: *uid,
            role,
            basis,
            reason,
            proof,
        }));
    }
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
        strip(world, id, Reason::SessionEnded, true, true);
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
pub fn strip(world: &mut World, id: SessionId, reason: Reason, kill: bool, is_loss: bool) {
    let Some(session) = world.state.sessions.edit(id) else { return };
    session.ended = true;
    session.doomed |= kill;
    session.wishes.clear();
    world.dirty.unplanned.insert(session.user.clone());
    // The latest first, which moves none of the others.
    for activation in session.activations.clone().iter().rev() {
        end(world, id, &activation.role, reason, is_loss);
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
