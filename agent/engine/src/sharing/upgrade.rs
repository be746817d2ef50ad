//! Events and requests from before this host gave orders, and hosts of 0.2, which share results.
//!
//! Each such event becomes an order with no nonce, whose digest is the same on every host that has it.

use std::collections::BTreeSet;

use rbac_policy::Override;
use rbac_terms::{Asking, Deed, Event, Fact, Instant, Name, Raising, RequestState, Scope};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::reading::action_of;
use super::requests;
use crate::approvals::ApprovalRequest;
use crate::board::{Board, News};
use crate::orders::{End, FIRST_ID, Known, ONCE_KEPT, Order, Posted, digest, id_of};
use crate::overrides::{Action, Effect};
use crate::rows::Change;
use crate::world::World;
use crate::{activation, events};

/// In the `host` of what is written for 0.2, before the digest of its order.
const ECHO: &str = " by order ";

/// More events than hosts of 0.2 raise during one round trip.
const LEAP: u64 = 256;

/// 0.2 follows no change without a new one.
#[derive(Serialize, Deserialize)]
struct Stamp {
    version: i64,
    as_of: Instant,
    events: u64,
    requests: u64,
    #[serde(default)]
    is_partial: bool,
}

/// On joining, what has been taken away here is told to the fleet. After an upgrade, the fleet has it
/// already, and its gains and requests too.
pub fn begin(world: &mut World, is_joining: bool) {
    let (host, now) = (world.host(), world.now());
    for (id, mut action) in Vec::from_iter(world.state.overrides.actions()) {
        if let Some((host, digest)) =
            action.host.as_ref().and_then(|it| it.split_once(ECHO)).filter(|it| !it.1.is_empty())
        {
            world.state.overrides.mark(id, host.into(), digest.into());
            continue;
        }
        let is_shared = !is_joining || action.effect.event.is_loss();
        action.host = action.host.or(host.clone().filter(|_| is_joining));
        if is_shared {
            let order = order_of(world, &action);
            let (digest, is_unsent) = (
                order.digest(),
                is_joining || action.host == host && action.effect.event.is_loss(),
            );
            world.state.overrides.mark(id, order.host.clone(), digest.clone());
            world.state.orders.orders.insert(digest, Known { is_unsent, ..unsigned(order, id) });
        }
    }
    for (id, request) in
        world.state.requests.clone().iter().filter(|it| !is_joining && it.1.is_open())
    {
        inherit(world, *id, *id, request.clone());
    }
    // 0.2 kept the time of the last contact only for a `max_offline` that was set.
    let is_dated = world.member.as_ref().is_some_and(|it| it.terms.max_offline.is_some());
    world.state.update_contact(|it| {
        (it.joined, it.last) = (Some(now), if is_dated { it.last } else { now })
    });
    (world.state.holding, world.state.unsent) = Default::default();
}

fn unsigned(order: Order, id: u64) -> Known {
    Known::of(Posted { order: order.into(), signature: None, end: None }, id, None)
}

fn inherited(
    world: &World,
    host: Option<Name>,
    user: Name,
    deed: Deed,
    [at, kept]: [Instant; 2],
) -> Order {
    let scope = Scope {
        fleet: world.state.fleet().cloned().unwrap_or_default(),
        at,
        kept,
        names: Vec::new(),
    };
    Order { host: host.unwrap_or_default(), user, deed, nonce: String::new(), scope }
}

/// It counts as delayed, so that it is the same while it is pending and once it stands.
fn order_of(world: &World, action: &Action) -> Order {
    let Action { due, effect, until_event, delegation, host, span, .. } = action.clone();
    let until = span.map_or_else(|| effect.end(world.policy(), due), |it| it.until);
    let Effect { event, priority, by, .. } = effect;
    let kept = if matches!(event, Event::Set(..)) { until } else { due.plus(ONCE_KEPT) };
    let deed = Deed::Raise(Raising { event, from: due, until, priority, until_event, delegation });
    inherited(world, host, by.into(), deed, [Instant::MIN, kept])
}

fn order_of_request(world: &World, id: u64, request: &ApprovalRequest) -> Order {
    let (role, reason) = (request.role.clone(), request.reason.clone());
    let deed = Deed::Request(Asking {
        role,
        reason,
        lasting: None,
        from: None,
        is_dated: false,
        emergency: false,
    });
    inherited(
        world,
        request.host.clone(),
        request.user.clone(),
        deed,
        [Instant(id as i64), Instant::MAX],
    )
}

/// `old_id` is the one that 0.2 gave it.
fn inherit(world: &mut World, old_id: u64, id: u64, request: ApprovalRequest) {
    let order = order_of_request(world, old_id, &request);
    let digest = order.digest();
    world.state.requests.insert(id, ApprovalRequest { order: Some(digest.clone()), ..request });
    world.state.orders.orders.insert(digest, unsigned(order, id));
}

/// The rows of a table that can be read, each with whether it is older than every newer host.
fn rows<'a, K: DeserializeOwned, V: DeserializeOwned>(
    board: &'a Board,
    table: &'a str,
) -> impl Iterator<Item = (K, V, bool)> + 'a {
    let rows = board.old.iter().filter(move |((found, _), _)| found == table);
    rows.filter_map(|((_, key), (value, is_older))| {
        Some((serde_json::from_str(key).ok()?, serde_json::from_str(value).ok()?, *is_older))
    })
}

/// `None` once the upgrade has been finished.
fn stamp(board: &Board) -> Option<Stamp> {
    serde_json::from_str(&board.old.get(&("stamp".into(), String::new()))?.0).ok()
}

/// Takes in what hosts of 0.2 have ended, and returns what they have raised.
pub fn hear(world: &mut World, board: &Board) -> Vec<News> {
    let Some(Stamp { is_partial, .. }) = stamp(board) else {
        world.member.iter_mut().for_each(|member| member.for_old_hosts.clear());
        return Vec::new();
    };
    let standing =
        rows::<Fact, Vec<Override>>(board, "overrides").flat_map(|(fact, stack, is_older)| {
            stack.into_iter().map(move |it| (Action::behind(&fact, &it), is_older))
        });
    let pending =
        rows::<u64, Action>(board, "pending").map(|(_, action, is_older)| (action, is_older));
    let (mut listed, mut news) = (BTreeSet::new(), Vec::new());
    for (action, is_vouched) in standing.chain(pending) {
        let order = order_of(world, &action);
        let (digest, event) = (order.digest(), &action.effect.event);
        let is_echo = action.host.as_ref().is_some_and(|it| it.contains(ECHO));
        let is_wanted = event.is_loss() || is_vouched;
        if !is_echo && is_wanted && !world.state.orders.spent(world.fleet_now())(&digest, &order) {
            let posted = Posted { order: order.into(), signature: None, end: None };
            news.push(News {
                digest: digest.clone(),
                posted,
                signatures: BTreeSet::new(),
                is_vouched,
                ran_until: None,
            });
        }
        listed.insert(digest);
    }
    for (id, request, is_vouched) in rows::<u64, ApprovalRequest>(board, "requests") {
        let digest = order_of_request(world, id, &request).digest();
        if request.is_open() {
            listed.insert(digest.clone());
        }
        if is_vouched
            && request.expires > world.now()
            && !world.state.orders.orders.contains_key(&digest)
        {
            let is_free = id < FIRST_ID && !world.state.requests.contains_key(&id);
            let own = if is_free { id } else { id_of(&digest, |id| world.state.has_id(id)) };
            world.state.progress.requests = world.state.progress.requests.max(id.min(FIRST_ID));
            world.dirty.unplanned.insert(request.user.clone());
            inherit(world, id, own, ApprovalRequest { order: None, ..request });
        }
    }
    for (digest, known) in &world.state.orders.orders.clone() {
        if known.order().nonce.is_empty()
            && known.is_standing
            && !is_partial
            && !listed.contains(digest)
        {
            requests::end(world, digest, known, End::Dropped);
        }
    }
    for (event, count, _) in rows::<Event, u64>(board, "ended") {
        let known = world.state.ended.get(&event).copied();
        if let Event::Deactivate(holders) = &event
            && known.unwrap_or_default() < count
        {
            activation::deactivate_holders(world, holders);
            world.state.ended.insert(event.clone(), count);
            events::announce(world, event, "fleet".into());
        }
    }
    news
}

/// What makes hosts of 0.2 lose what these orders take away, and what has been ended here.
pub fn for_old_hosts(
    world: &World,
    board: &Board,
    posts: &[(Name, Option<Posted>)],
    may_be_behind: bool,
) -> Vec<Change> {
    let Some(mut stamp) = stamp(board) else { return Vec::new() };
    let (orders, mut changes) = (&world.state.orders.orders, Vec::new());
    let is_over =
        |order: Order| orders.get(&order.digest()).is_some_and(|it| it.posted.end.is_some());
    let own = posts.iter().filter_map(|(digest, _)| Some((digest, orders.get(digest)?)));
    let (own, mut listed) =
        (Vec::from_iter(own.filter(|(_, known)| known.is_unsent)), BTreeSet::new());
    let mut stays = |action: &Action| {
        listed.insert(order_of(world, action).digest());
        let is_reset = |known: &&Known| matches!(&known.order().deed, Deed::Reset { event, from, .. } if *event == action.effect.event && action.due <= *from);
        let is_triggers_gain = action.effect.is_by_trigger() && !action.effect.event.is_loss();
        !(is_over(order_of(world, action))
            || is_triggers_gain && orders.values().any(|it| is_reset(&it)))
    };
    for (fact, stack, _) in rows::<Fact, Vec<Override>>(board, "overrides") {
        let left = Vec::from_iter(stack.iter().filter(|it| stays(&Action::behind(&fact, it))));
        if left.len() < stack.len() {
            changes.extend(change("overrides", &fact, Some(&left).filter(|it| !it.is_empty())));
        }
    }
    for (id, _, _) in rows::<u64, Action>(board, "pending").filter(|it| !stays(&it.1)) {
        changes.extend(change("pending", &id, None::<()>));
    }
    for (id, request, _) in rows::<u64, ApprovalRequest>(board, "requests") {
        if request.is_open() && is_over(order_of_request(world, id, &request)) {
            changes.extend(change(
                "requests",
                &id,
                Some(ApprovalRequest { state: RequestState::Rejected, ..request }),
            ));
        }
    }
    if may_be_behind {
        // The rows above can wait. New ones get ids that no other host is about to use.
        changes.retain(|it| it.table != "overrides");
        let host = digest(world.host().unwrap_or_default().as_bytes());
        stamp.events = stamp.events.saturating_add(LEAP * (1 + id_of(&host, |_| false) % LEAP));
    }
    let raised =
        own.iter().filter(|(digest, known)| !listed.contains(*digest) && !known.order().is_gain());
    let raised = raised.filter_map(|(digest, known)| action_of(known.order(), digest, [0; 2]));
    for action in raised.chain(world.member.iter().flat_map(|it| it.for_old_hosts.clone())) {
        for event in as_old_events(world, &action.effect.event) {
            let (host, digest) = (action.host.clone().or(world.host()), action.order.as_deref());
            let host = Some(
                format!("{}{ECHO}{}", host.unwrap_or_default(), digest.unwrap_or_default()).into(),
            );
            let plain = Action::new(action.due, Effect { event, ..action.effect.clone() });
            stamp.events = stamp.events.saturating_add(1);
            changes.extend(change(
                "pending",
                &stamp.events,
                Some(Action { host, until_event: action.until_event.clone(), ..plain }),
            ));
        }
    }
    if !changes.is_empty() {
        stamp.version = stamp.version.saturating_add(1).max(world.fleet_now().0);
        changes.extend(serde_json::to_string(&stamp).ok().map(|it| Change {
            table: "stamp",
            key: String::new(),
            value: Some(it),
        }));
    }
    changes
}

/// 0.2 knows no suspension, so it is told of each role that the user may have.
fn as_old_events(world: &World, event: &Event) -> Vec<Event> {
    let (view, policy) = (world.view().everywhere(), world.policy());
    let Some(user) = (if let Event::Set(fact, _) = event { fact.suspends() } else { None }) else {
        return vec![event.clone()];
    };
    let mut person = view.person(policy.as_real(user));
    person.groups.extend(policy.groups.keys().cloned());
    let fact = |role| Fact::Assigned { user: user.clone(), role: policy.roles.name(role).clone() };
    view.assigned_roles(&person).into_keys().map(|role| Event::Set(fact(role), false)).collect()
}

fn change(
    table: &'static str,
    key: &impl Serialize,
    value: Option<impl Serialize>,
) -> Option<Change> {
    let value = value.map(|it| serde_json::to_string(&it)).transpose().ok()?;
    Some(Change { table, key: serde_json::to_string(key).ok()?, value })
}
