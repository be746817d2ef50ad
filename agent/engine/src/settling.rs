//! Working off all that follows from a change, or from the coming of an instant.

use rbac_terms::limits::TRIGGERS;
use rbac_terms::{Instant, Reason, Refusal};

use crate::agenda::Item;
use crate::overrides::Order;
use crate::rules::Rules;
use crate::usage::Renewals;
use crate::world::World;
use crate::{events, planning, triggers};

/// Loading refuses triggers that never settle. This bound keeps the engine from looping forever
/// should that check miss some.
const ROUNDS: usize = 2 * TRIGGERS;
/// A role that comes back can fire a trigger that ends it again, so the rounds in one instant are
/// bounded.
const RESUME_ROUNDS: usize = 16;

/// Applies `orders` and all that follows from them at this instant, in rounds. Each round's triggers
/// all see one state, so their order in the policy does not matter.
pub fn settle(world: &mut World, mut orders: Vec<Order>) {
    world.forecast.invalidate();
    for _ in 0..ROUNDS {
        events::apply_together(world, orders);
        if std::mem::take(&mut world.dirty.facts) {
            triggers::observe_facts(world);
        }
        planning::plan_all(world);
        orders = triggers::fire(world);
        if orders.is_empty() {
            return;
        }
    }
    let (message, advice) = ("the triggers did not settle", "remove the cycle from them");
    for order in orders {
        events::note_blocked(
            world,
            &order.effect,
            Refusal::new(Reason::Unsettled, message, advice),
        );
    }
}

/// Brings back the kept roles that can come back.
pub fn resume(world: &mut World) {
    for _ in 0..RESUME_ROUNDS {
        for user in std::mem::take(&mut world.dirty.resumable) {
            planning::resume(world, &user);
        }
        if world.dirty.unplanned.is_empty() {
            return;
        }
        settle(world, Vec::new());
    }
    world.dirty.resumable.clear();
}

/// Goes on to `at`, and does what has fallen due. Returns whether facts or events were involved, and
/// not only activations.
pub fn run_instant(world: &mut World, at: Instant) -> bool {
    let now = world.now().max(at);
    world.state.progress.now = now;
    if now >= world.rules.calendar.renew_at() && !world.is_simulated {
        renew_calendar(world);
    }
    while let Some(item) = world.agenda.take_due(now) {
        match item {
            Item::Facts => world.dirty.facts = true,
            Item::Plan(user) => drop(world.dirty.unplanned.insert(user)),
            Item::Resume(user) => drop(world.dirty.resumable.insert(user)),
        }
    }
    world.state.requests.expire(now);
    if world.dirty.facts {
        if world.member.is_some() && now <= world.state.contact().fired_until {
            // A host whose clock is a little ahead has passed this instant.
            world.state.watch.forget(world.state.overrides.standing(), now);
            triggers::observe_facts(world);
        }
        for fact in world.state.overrides.expire(now) {
            world.reconsider(&fact);
        }
    }
    let orders = world.state.overrides.take_due(now);
    let is_eventful = world.dirty.facts || !orders.is_empty();
    settle(world, orders);
    is_eventful
}

/// Expands the schedules around the present time.
pub fn renew_calendar(world: &mut World) {
    world.rules = Rules::around(world.rules.policy.clone(), world.now());
    // A window that lay past the old horizon may start the next period.
    world.changing_limits(Renewals::NoSooner, World::reconsider_all);
}
