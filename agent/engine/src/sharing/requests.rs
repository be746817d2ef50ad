//! Requests and decisions as orders. A request gives nothing, so it needs no signature.

use rbac_terms::{Asked, Asking, DAY, Deed, Instant, Name, Refusal, RoleId, SECOND};

use super::issuing::{Draft, issue, require_agreement, time_of_order};
use super::reading::{postdating, spelled_here, time_here};
use crate::approvals::{ApprovalRequest, Room};
use crate::board::People;
use crate::notes::Note;
use crate::orders::{End, Known, Order, Signer, id_of};
use crate::proofs::Proof;
use crate::rows::next;
use crate::state::State;
use crate::world::World;
use crate::{endings, events};

/// How long a host that joins still hears of an emergency and its review.
const EMERGENCY_KEPT: i64 = 90 * DAY;

/// Returns its id.
pub fn request(world: &mut World, mut request: ApprovalRequest) -> Result<u64, Refusal> {
    require_agreement(world)?;
    let requests = &mut world.state.requests;
    let joinable = requests.joinable(&request.user, &request.role, world.state.progress.now);
    if let Some(id) = joinable.filter(|_| request.emergency.is_some()) {
        requests.join(id);
        return Ok(id);
    }
    match requests.make_room(&request)? {
        Room::Same(id) => return Ok(id),
        Room::Made(replaced) => {
            replaced.inspect(|it| world.state.orders.end(it, End::Dropped, true))
        }
    };
    let lead = world.lead();
    let asking = Asking {
        role: request.role.clone(),
        reason: request.reason.clone(),
        lasting: request.span.map(|it| it.lasting),
        from: request.fixed_start().map(|it| it.plus(-lead)),
        is_dated: request.span.is_some_and(|it| it.is_dated),
        emergency: request.emergency.is_some(),
    };
    let extended =
        request.span.and_then(|it| world.state.requests.get(&it.extends?)?.order.clone());
    let draft = Draft {
        user: request.user.clone(),
        kept: latest_end(world, &request, world.now()).plus(DAY - lead),
        deed: Deed::Request(asking),
        names: Vec::from_iter(extended),
        gives: false,
        counts_unsigned: true,
    };
    request.order = issue(world, draft)?;
    let State { orders, requests, progress, .. } = &mut world.state;
    let id = request
        .order
        .as_ref()
        .map_or_else(|| next(&mut progress.requests), |it| orders.orders[it].id);
    requests.insert(id, request);
    Ok(id)
}

/// Of a request that is made at this time, if it is approved at the last moment.
fn latest_end(world: &World, request: &ApprovalRequest, at: Instant) -> Instant {
    let waits = request.approval(&world.view()).map(|it| it.expires);
    match request.span.map(|it| it.lasting).or(waits) {
        _ if request.emergency.is_some() => at.plus(EMERGENCY_KEPT),
        length => {
            length.map_or(request.expires, |it| it.after(request.expires, &world.policy().zone))
        }
    }
}

/// What an approver of the request signs.
pub fn deed_of_approval(world: &World, id: u64, comment: &str) -> Deed {
    let asked = world.state.requests.get(&id);
    let (user, role, reason) =
        asked.map(|it| (it.user.clone(), it.role.clone(), it.reason.clone())).unwrap_or_default();
    let order =
        asked.and_then(|it| world.state.orders.orders.get(it.order.as_ref()?)).map(Known::order);
    let from = match order.map(|it| &it.deed) {
        Some(Deed::Request(asking)) => asking.from,
        _ => asked.and_then(ApprovalRequest::fixed_start),
    };
    Deed::Approve {
        request: id,
        requester: order.map_or(user, |it| it.user.clone()),
        role,
        reason,
        lasting: asked.and_then(|it| Some(it.span?.lasting)),
        from: from.map(|it| it.rfc3339(&world.policy().zone)),
        emergency: asked.is_some_and(|it| it.emergency.is_some()),
        comment: comment.into(),
    }
}

/// `user` approves, with the roles `in_force`.
pub fn approve(
    world: &mut World,
    (id, comment): (u64, &str),
    (user, in_force): (&Name, &[RoleId]),
    proof: &Proof,
) -> Result<(), Refusal> {
    let (deed, at) =
        (deed_of_approval(world, id, comment), time_of_order(world).plus(world.lead()));
    let State { overrides, groups, requests, .. } = &mut world.state;
    let requester =
        requests.approve(&world.rules.view(overrides, groups), at, id, user, in_force, proof)?;
    world.dirty.unplanned.insert(requester);
    require_agreement(world)?;
    decide(world, id, user, deed)
}

pub fn reject(
    world: &mut World,
    id: u64,
    (user, in_force): (&Name, &[RoleId]),
) -> Result<(), Refusal> {
    let is_unreviewed =
        |world: &World| world.state.requests.get(&id).is_some_and(|it| it.is_unreviewed());
    let (was_unreviewed, now) = (is_unreviewed(world), world.now());
    world.dirty.is_commanded = true;
    let State { overrides, groups, requests, .. } = &mut world.state;
    let requester =
        requests.reject(&world.rules.view(overrides, groups), now, id, user, in_force)?;
    world.dirty.unplanned.insert(requester.clone());
    if was_unreviewed == is_unreviewed(world) {
        // Its end is told as such.
        return Ok(());
    }
    let (requester, role) =
        (world.policy().as_written(&requester), world.state.requests[&id].role.clone());
    decide(world, id, user, Deed::Reject { request: id, requester, role })
}

fn decide(world: &mut World, id: u64, user: &Name, deed: Deed) -> Result<(), Refusal> {
    let Some(asked) = world.state.requests[&id].order.clone() else { return Ok(()) };
    let kept = world.state.orders.orders.get(&asked).map(|it| it.order().scope.kept);
    let kept = kept.unwrap_or_default().max(world.fleet_now().plus(DAY));
    let draft = Draft {
        user: user.clone(),
        deed,
        kept,
        names: vec![asked],
        gives: true,
        counts_unsigned: false,
    };
    if let Some(digest) = issue(world, draft)? {
        world.state.orders.edit(&digest, |known| (known.id, known.is_standing) = (id, true));
    }
    Ok(())
}

/// Lists another host's request. Returns its id, or `None` if the policy has no such thing.
pub fn take_request(world: &mut World, order: &Order, digest: &Name) -> Option<u64> {
    let (Deed::Request(asking), None) = (&order.deed, postdating(world, order)) else {
        return None;
    };
    let (view, user) = (world.view(), spelled_here(world, &People::new(), &order.user));
    let role = view.policy.roles.id(&asking.role)?;
    // Its end is worked out here, from the length that an approver will see.
    let asked = Asked {
        reason: asking.reason.clone(),
        lasting: asking.lasting,
        emergency: asking.emergency,
        ..Asked::default()
    };
    let at = time_here(world, order.scope.at);
    let mut request = ApprovalRequest::new(&view, at, (&user, role), &asked, None).ok()?;
    request.begin_by(world.now());
    if let Some(from) = asking.from.filter(|_| !asking.emergency) {
        let extended = order.scope.names.first().and_then(|it| world.state.orders.orders.get(it));
        let zone = &view.policy.roles[role].zone;
        request.date(time_here(world, from), asking.is_dated, extended.map(|it| it.id), zone)?;
    }
    // Once its order is forgotten, no host would tell that it is used or rejected.
    if latest_end(world, &request, at) > time_here(world, order.scope.kept) {
        return None;
    }
    (request.host, request.order) = (Some(order.host.clone()), Some(digest.clone()));
    request.is_elsewhere = asking.emergency;
    let id = id_of(digest, |id| world.state.has_id(id));
    world.state.requests.insert(id, request);
    Some(id)
}

/// Applies another host's signed decision. Returns the request's id, or `None` if that is not known or
/// is not what was signed.
pub fn take_decision(
    world: &mut World,
    order: &Order,
    signer: &Signer,
    people: &People,
) -> Option<u64> {
    let digest = order.scope.names.first()?;
    let id = find_or_revive(world, digest)?;
    let requester = match (&order.deed, deed_of_approval(world, id, "")) {
        (Deed::Reject { role, .. }, Deed::Approve { role: asked, requester, .. })
            if *role == asked =>
        {
            requester
        }
        (Deed::Approve { .. }, asked) => same_terms(world, &order.deed, asked)?,
        _ => return None,
    };
    let user = spelled_here(world, people, &requester);
    world.state.requests.respell(id, &user);
    world.dirty.unplanned.insert(user);
    if apply_decision(world, id, order, signer) {
        let now = world.now();
        world.state.requests.begin_by(id, now);
        let (request, by) =
            (world.state.requests[&id].clone().into(), format!("{}@{}", signer.user, order.host));
        let is_approval = matches!(order.deed, Deed::Approve { .. });
        world.note(Note::Decided { id, request, by, key: signer.key.clone(), is_approval });
    }
    Some(id)
}

/// Returns the requester.
fn same_terms(world: &World, signed: &Deed, asked: Deed) -> Option<Name> {
    let terms = |deed: Deed| {
        let Deed::Approve { requester, role, reason, lasting, from, emergency, .. } = deed else {
            return None;
        };
        let from = from.map(|it| Instant::parse(&it, &world.policy().zone)).transpose().ok()?;
        Some((requester, role, reason, lasting, from.map(|it| it.0 / SECOND), emergency))
    };
    terms(asked).filter(|it| terms(signed.clone()).as_ref() == Some(it)).map(|it| it.0)
}

/// False if the request has no use for it.
fn apply_decision(world: &mut World, id: u64, order: &Order, signer: &Signer) -> bool {
    let at = time_here(world, order.scope.at);
    let State { overrides, groups, requests, .. } = &mut world.state;
    let view = world.rules.view(overrides, groups).everywhere();
    let Some(request) = requests.get(&id).filter(|it| at < it.expires) else { return false };
    let (deciders, proof) =
        (request.deciders(&view), Proof { key: Some(signer.key.clone()), pam: false });
    match order.deed {
        Deed::Approve { .. } => {
            requests.approve(&view, at, id, &signer.user, deciders, &proof).is_ok()
        }
        _ => requests.reject(&view, at, id, &signer.user, deciders).is_ok(),
    }
}

/// A request may have expired here while this host did not hear of its approval.
fn find_or_revive(world: &mut World, digest: &Name) -> Option<u64> {
    let listed = world.state.requests.iter().find(|(_, it)| it.order.as_ref() == Some(digest));
    if let Some((id, _)) = listed {
        return Some(*id);
    }
    let all = world.state.orders.orders.clone();
    let asked = all.get(digest).filter(|it| it.is_standing && !it.order().nonce.is_empty())?;
    let id = take_request(world, asked.order(), digest)?;
    world.state.orders.edit(digest, |known| known.id = id);
    let mut earlier = Vec::from_iter(
        all.values().filter(|it| it.is_standing && it.order().scope.names.contains(digest)),
    );
    earlier.sort_by_key(|it| it.order().scope.at);
    for (known, signer) in earlier.into_iter().filter_map(|it| Some((it, it.signer.as_ref()?))) {
        apply_decision(world, id, known.order(), signer);
    }
    Some(id)
}

/// Another host has said that what the order gave or asked for is over.
pub fn end(world: &mut World, digest: &Name, known: &Known, end: End) {
    if known.order().can_end() && known.posted.end.is_none() {
        let end = if known.order().is_gain() { endings::dropped(world, known) } else { end };
        world.state.orders.end(digest, end, false);
        close(world, digest, known.id, end);
        events::withdraw(world, "fleet", |_, it| it.order.as_ref() == Some(digest));
    }
}

pub fn close(world: &mut World, digest: &Name, id: u64, end: End) {
    let now = world.now();
    if world.state.requests.by_order(digest, id).is_some() {
        let user = world.state.requests.close(id, end == End::Used, now);
        world.dirty.is_doubted |= user.is_some();
        world.dirty.unplanned.extend(user);
    }
}
