//! What an order means on this host, whose clock and spellings may differ from its author's.

use rbac_terms::{Duration, Event, HOUR, Instant, Interval, Name};

use crate::board::People;
use crate::orders::Order;
use crate::overrides::{ADMINISTRATOR_PRIORITY, Action, Effect};
use crate::world::World;

/// What is dated further ahead, and further than two clocks that pass for right can differ, was written
/// by a wrong clock.
const MOST_AHEAD: i64 = HOUR / 6;
const MOST_LEASES_AHEAD: i64 = 6;

/// How far the order is dated ahead, if that is more than clocks differ.
pub fn postdating(world: &World, order: &Order) -> Option<i64> {
    let leases = world.member.as_ref().map_or(0, |member| MOST_LEASES_AHEAD * member.terms.lease);
    Some(order.scope.at.since(world.fleet_now())).filter(|ahead| *ahead > MOST_AHEAD.max(leases))
}

pub fn spelled_here(world: &World, people: &People, user: &Name) -> Name {
    let found = people.get(user).and_then(Option::as_ref).map(|person| &person.name);
    found.unwrap_or(world.policy().as_real(user)).clone()
}

/// The event of an order, with its users as they were written. `step` turns the fleet's time into this
/// host's, for its start and for its end.
pub fn action_of(order: &Order, digest: &Name, step: [i64; 2]) -> Option<Action> {
    let raising = order.raising()?.clone();
    let span = Interval::new(raising.from.plus(step[0]), raising.until.plus(step[1]));
    let length = raising.until.finite().map(|until| until.since(raising.from));
    let effect = Effect {
        event: raising.event,
        lasting: length.and_then(Duration::of_nanoseconds),
        priority: raising.priority.clamp(-ADMINISTRATOR_PRIORITY, ADMINISTRATOR_PRIORITY),
        by: order.user.to_string(),
    };
    Some(Action {
        until_event: raising.until_event,
        delegation: raising.delegation,
        host: Some(order.host.clone()).filter(|it| !it.is_empty()),
        span: Some(span),
        order: Some(digest.clone()),
        lifts: order.scope.names.clone(),
        ..Action::new(span.from, effect)
    })
}

/// Other hosts have a say in the fleet's clock. So where it differs from this host's, a gain gets the
/// time that both give it, and a loss the time that either does.
pub fn cautious_step(world: &World, order: &Order) -> [i64; 2] {
    let lead = world.lead().saturating_sub(postdating(world, order).unwrap_or_default());
    match (order.event(), order.is_delayed()) {
        (Some(Event::Set(_, false) | Event::Deactivate(_)), true) => [lead.min(0), lead.max(0)],
        (Some(Event::Set(_, false) | Event::Deactivate(_)), false) => [lead, lead.max(0)],
        (_, true) => [lead.max(0), lead.min(0)],
        (_, false) => [lead.min(0), lead.min(0)],
    }
}

/// For what gives access.
pub fn time_here(world: &World, time: Instant) -> Instant {
    time.plus(world.lead().min(0))
}
