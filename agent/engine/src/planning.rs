//! Working out when each activation ends, and bringing kept roles back.

use std::cell::OnceCell;
use std::collections::BTreeSet;

use rbac_terms::{Instant, Name, Person, Reason, Refusal, RoleId, SessionId};

use crate::agenda::Item;
use crate::proofs::Proof;
use crate::sessions::Activation;
use crate::standing::Standing;
use crate::state::State;
use crate::usage::budgets::Budget;
use crate::world::World;
use crate::{activation, leases, topics};

/// Activations, by serial, that may be too many for a window that has opened.
type Surplus = BTreeSet<(u64, SessionId, RoleId)>;

/// Plans for each user who needs it, until none does.
pub fn plan_all(world: &mut World) {
    while !world.dirty.unplanned.is_empty() {
        let mut surplus = Surplus::new();
        while let Some(user) = world.dirty.unplanned.pop_first() {
            plan(world, &user, &mut surplus);
        }
        // This comes after planning, since an earlier activation may end at the same instant.
        for (_, id, role) in surplus {
            let name = world.policy().roles.name(role).clone();
            if let Some(session) = world.state.sessions.get(&id)
                && let Some(active) = session.activation(&name)
                && budget(world, &world.view().person(&session.user), role, active).is_surplus
            {
                activation::end(world, id, &name, Reason::Concurrent, true);
            }
        }
    }
}

/// Ends those of the user's activations that are over, and works out when the others will end.
fn plan(world: &mut World, user: &Name, surplus: &mut Surplus) {
    let mut standing = Standing::without_activations(world, user);
    let (mut wake, mut changes) = (Instant::MAX, Vec::new());
    for (id, activation) in world.state.sessions.activations_of(user) {
        let mut takes_over = None;
        let planned =
            planned(world, &mut standing, id, activation).map(|(mut planned, role, budget)| {
                wake = wake.min(planned.end()).min(planned.lease).min(budget.renews);
                surplus.extend(budget.is_surplus.then_some((planned.serial, id, role)));
                let carrier = || {
                    world.state.requests.carrier(
                        &world.view(),
                        world.now(),
                        &standing.holder.person,
                        role,
                    )
                };
                if let Some((basis, until)) = planned.is_permitted.then(carrier).flatten() {
                    (wake, planned.request) = (wake.min(until), basis.span());
                    takes_over = Some(basis).filter(|_| planned.request != activation.request);
                }
                planned
            });
        if planned.as_ref() != Ok(activation) {
            changes.push((id, activation.role.clone(), planned, takes_over));
        }
    }
    for (id, role, planned, takes_over) in changes {
        match (planned, world.state.sessions.edit_activation(id, &role)) {
            (Ok(planned), Some(activation)) => {
                *activation = planned;
                if let Some(basis) = takes_over {
                    activation::note_extension(world, id, &role, basis, "", Proof::default());
                }
            }
            (Ok(_), None) => {}
            (Err(reason), _) => activation::end(world, id, &role, reason, true),
        }
    }
    let State { overrides, groups, walls, sessions, progress, .. } = &mut world.state;
    let view = world.rules.view(overrides, groups);
    if !view.policy.walls.is_empty() {
        // A reload may have put a wall around roles that are active already.
        for (_, activation) in sessions.activations_of(user) {
            if let Some(role) = view.policy.roles.id(&activation.role) {
                walls.record(&view, user, role, activation.serial);
            }
        }
    }
    walls.record_holding(&view, progress.now, sessions, user);
    world.agenda.set(Item::Plan(user.clone()), wake);
    world.dirty.resumable.insert(user.clone());
}

/// The activation with its ends brought up to date, its role and its budget; or why it is over.
fn planned(
    world: &World,
    standing: &mut Standing,
    id: SessionId,
    activation: &Activation,
) -> Result<(Activation, RoleId, Budget), Reason> {
    let role = world.policy().roles.id(&activation.role).ok_or(Reason::UnknownRole)?;
    standing.hold_elsewhere(activation.serial);
    let (holder, rule) = (&standing.holder, |refusal: Refusal| refusal.rule());
    let mut window = standing.window(id, role).map_err(rule)?;
    if activation.is_permitted {
        let permitted = world.state.requests.permitted(&world.view(), &holder.person, role);
        window = window.within(permitted.window_at(world.now()).ok_or(Reason::ApprovalEnded)?);
    }
    world.past().check_periods(holder, &[role]).map_err(rule)?;
    // A reload may have asked for a proof that was not given, or removed the key that gave it.
    activation.proof.for_role(&world.view(), &holder.person.name, role).map_err(rule)?;
    let budget = budget(world, &holder.person, role, activation);
    window.until = window.until.min(budget.closes);
    let (expires, drained) = (activation.expires.min(budget.expires), budget.drained);
    let lease = leases::review(world, id, holder, role, activation.lease);
    let ends = [(expires, Reason::Expired), (drained, budget.reason), (lease, Reason::Offline)];
    if let Some((_, reason)) = ends.into_iter().find(|(end, _)| *end <= world.now()) {
        return Err(reason);
    }
    let planned = Activation { expires, drained, window, lease, ..activation.clone() };
    standing.hold(id, role, planned.end());
    Ok((planned, role, budget))
}

fn budget(world: &World, person: &Person, role: RoleId, activation: &Activation) -> Budget {
    let (State { sessions, elsewhere, .. }, remaining) =
        (&world.state, world.remaining(person, role));
    Budget::of(&world.view(), world.now(), sessions, elsewhere, &remaining, activation)
}

/// Activates those of the user's kept roles that can come back, and drops those that never will.
pub fn resume(world: &mut World, user: &Name) {
    let (now, mut wake) = (world.now(), Instant::MAX);
    // Most calls find no role waiting, and need neither.
    let (before, mut standing) = (OnceCell::new(), None);
    for id in world.state.sessions.ids_of(user).collect::<Vec<_>>() {
        let wishes = world.state.sessions.get(&id).map(|session| session.wishes.clone());
        for kept in wishes.unwrap_or_default().iter() {
            let role = world.policy().roles.id(&kept.role);
            // Nobody is there to give the proof.
            let needs_proof =
                role.is_some_and(|role| world.policy().roles[role].authenticate.is_some());
            if kept.expires <= now || needs_proof {
                if let Some(session) = world.state.sessions.edit(id) {
                    session.wishes.remove(&kept.role);
                }
            } else if let Some((role, session)) = role.zip(world.state.sessions.get(&id))
                && session.activation(&kept.role).is_none()
                && let standing = standing.get_or_insert_with(|| {
                    Standing::of(before.get_or_init(|| world.snapshot()), user)
                })
                && let Err(refusal) = activation::admit(
                    world,
                    standing,
                    (id, role),
                    kept.expires,
                    &kept.reason,
                    &Proof::default(),
                )
            {
                let retry = refusal.retry_at.filter(|at| *at > now).unwrap_or(Instant::MAX);
                wake = wake.min(kept.expires).min(retry);
                if refusal.is(Reason::Offline) {
                    topics::unsettle_role(world, user, role);
                }
                // Entries are never removed. There is at most one for each user and role, and a
                // stale one only causes a needless retry.
                world.waiting.insert((kept.role.clone(), user.clone()));
            }
        }
    }
    world.agenda.set(Item::Resume(user.clone()), wake);
}
