//! Noticing that what an order gave is over, or that its author has lost the authority for it.

use std::collections::BTreeMap;

use rbac_terms::{Deed, Event, Name, Raising, RequestState};

use crate::authority::{self, Office};
use crate::events;
use crate::notes::Note;
use crate::orders::{End, Known};
use crate::world::World;

/// Does nothing unless the events, the requests or the policy have changed.
pub fn review(world: &mut World) {
    let state = &world.state;
    let present = (world.revision, state.overrides.pending().clone(), state.requests.clone());
    let Some(member) = world.member.as_mut().filter(|_| !world.is_simulated) else { return };
    let is_same = member.reviewed.as_ref().is_some_and(|(revision, pending, requests)| {
        *revision == present.0 && pending.ptr_eq(&present.1) && requests.ptr_eq(&present.2)
    });
    if is_same && !world.dirty.facts {
        return;
    }
    member.reviewed = Some(present);
    let (in_force, mut upheld) = (world.state.overrides.orders(), BTreeMap::new());
    for (digest, known) in world.state.orders.orders.clone().iter().filter(|it| it.1.is_standing) {
        let is_upheld = known.signer.as_ref().is_none_or(|signer| {
            let office = Office::of(world, known.order());
            *(upheld.entry((office, signer.key.clone(), signer.user.clone())))
                .or_insert_with_key(|(office, ..)| authority::is_upheld(world, office, signer))
        });
        match &known.order().deed {
            Deed::Raise(_) if !in_force.contains(digest) => note_gone(world, digest, known),
            Deed::Raise(_) if !is_upheld => {
                match is_revoked(world, known) {
                    true => world.state.orders.end(digest, dropped(world, known), false),
                    false => world.state.orders.edit(digest, |it| it.is_standing = false),
                }
                events::withdraw(world, "authority", |_, it| it.order.as_ref() == Some(digest));
            }
            Deed::Request(_) => {
                match world.state.requests.by_order(digest, known.id).map(|it| it.state) {
                    Some(RequestState::Used) => world.state.orders.end(digest, End::Used, true),
                    Some(RequestState::Rejected) => {
                        world.state.orders.end(digest, End::Dropped, world.dirty.is_commanded)
                    }
                    _ => {}
                }
            }
            Deed::Approve { .. } if !is_upheld => take_back(world, digest, known),
            _ => {}
        }
    }
    let mut void = world.state.overrides.warrants();
    void.retain(|it| !authority::is_warranted(world, it.clone()));
    if !void.is_empty() {
        events::withdraw(world, "authority", |_, it| {
            matches!(it.effect.event, Event::Set(_, true))
                && it.warrant.as_ref().is_some_and(|it| void.contains(it))
        });
    }
}

/// How a gain ends, if that is now.
pub fn dropped(world: &World, known: &Known) -> End {
    let is_pending =
        known.order().is_delayed() && known.order().start().plus(world.lead().max(0)) > world.now();
    if is_pending { End::Cancelled } else { End::Ran(world.fleet_now()) }
}

/// A gain that has gone before its time is over on all hosts, unless one that holds only here has
/// taken its place.
fn note_gone(world: &mut World, digest: &Name, known: &Known) {
    let Some(Raising { event, until, .. }) = known.order().raising() else { return };
    let event = event.respelled(|user| known.users.first().unwrap_or(user).clone());
    let Event::Set(fact, _) = event else { return };
    let mut stack = world.state.overrides.standing().get(&fact).into_iter().flatten();
    let is_replaced = stack.any(|it| it.value && it.order.is_none() && it.since == world.now());
    if is_replaced || until.plus(world.lead().min(0)) <= world.now() {
        world.state.orders.edit(digest, |it| it.is_standing = false);
    } else {
        world.state.orders.end(digest, dropped(world, known), world.dirty.is_commanded);
    }
}

fn take_back(world: &mut World, digest: &Name, known: &Known) {
    world.state.orders.edit(digest, |it| it.is_standing = false);
    let (Some(signer), is_revoked) = (&known.signer, is_revoked(world, known)) else { return };
    if let Some(request) = world.state.requests.take_back(known.id, &signer.user) {
        let (user, role, by) = (request.user.clone(), request.role.clone(), signer.user.clone());
        world.dirty.unplanned.insert(user.clone());
        world.note(Note::Unapproved { request: known.id, user, role, by });
        if let Some(asked) = known.order().scope.names.first().filter(|_| is_revoked) {
            world.state.orders.end(asked, End::Dropped, false);
            world.state.requests.close(known.id, false, world.state.progress.now);
        }
    }
}

/// Whether it is a run-time event that has taken its author's authority. That is so on all hosts, and one
/// that misses the event must hear of its effect. What only this host's policy says, each decides for itself.
fn is_revoked(world: &World, known: &Known) -> bool {
    let mut spared = World::new(world.rules.clone(), world.state.clone(), world.member.clone());
    spared.state.overrides.withdraw(|_, it| it.effect.event.is_loss());
    known
        .signer
        .iter()
        .any(|it| authority::is_upheld(&spared, &Office::of(world, known.order()), it))
}
