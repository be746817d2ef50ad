//! Working off all that follows from a change, or from the coming of an instant.

use rbac_terms::limits::TRIGGERS;
use rbac_terms::{Event, Instant, Reason, Refusal};

use crate::agenda::Item;
use crate::overrides::Action;
use crate::rules::Rules;
use crate::usage::Renewals;
use crate::world::World;
use crate::{authority, endings, events, planning, triggers};

/// Loading refuses triggers that never settle. This bound keeps the engine from looping forever
/// should that check miss some.
const ROUNDS: usize = 2 * TRIGGERS;
/// A role that comes back can fire a trigger that ends it again, so the rounds in one instant are
/// bounded.
const RESUME_ROUNDS: usize = 16;

/// Applies `actions` and all that follows from them at this instant, in rounds. Each round's triggers
/// all see one state, so their order in the policy does not matter.
pub fn settle(world: &mut World, mut actions: Vec<Action>) {
    world.forecast.invalidate();
    for _ in 0..ROUNDS {
        events::apply_together(world, actions);
        endings::review(world);
        if std::mem::take(&mut world.dirty.facts) {
            triggers::observe_facts(world);
        }
        planning::plan_all(world);
        actions = triggers::fire(world);
        if actions.is_empty() {
            return;
        }
    }
    let (message, advice) = ("the triggers did not settle", "remove the cycle from them");
    for action in actions {
        events::note_blocked(world, &action, Refusal::new(Reason::Unsettled, message, advice));
    }
}

/// [`settle`] for what has happened at another time than now. Its triggers count from then.
pub fn settle_as_of(world: &mut World, at: Instant, actions: Vec<Action>) {
    world.dirty.as_of = Some(at).filter(|at| *at != world.now() && world.member.is_some());
    settle(world, actions);
    world.dirty.as_of = None;
}

/// Applies the delayed events that were due by then, in order. Returns whether there were any.
pub fn run_due(world: &mut World, latest: Instant) -> bool {
    for round in 0..ROUNDS {
        let actions = world.state.overrides.take_due(latest);
        let Some(first) = actions.first() else { return round > 0 };
        settle_as_of(world, first.due, actions);
    }
    true
}

/// Brings back the kept roles that can come back.
pub fn resume(world: &mut World) {
    for _ in 0..RESUME_ROUNDS {
        for user in std::mem::take(&mut world.dirty.resumable) {
            planning::resume(world, &user);
        }
        if world.dirty.unplanned.is_empty() {
            break;
        }
        settle(world, Vec::new());
    }
    world.dirty.resumable.clear();
    world.dirty.is_doubted = false;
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
        for (fact, ended) in world.state.overrides.expire(now) {
            world.reconsider(&fact);
            let warrant = authority::warrant_of(world, &Action::behind(&fact, &ended));
            world
                .dirty
                .warranted
                .extend(warrant.map(|it| (Event::Set(fact.clone(), !ended.value), it)));
            if ended.is_hearsay {
                world.dirty.doubted.insert(fact, ended.host.filter(|_| ended.order.is_none()));
            }
        }
    }
    let has_facts = world.dirty.facts;
    let has_events = run_due(world, now);
    if !has_events {
        settle(world, Vec::new());
    }
    has_facts || has_events
}

/// Expands the schedules around the present time.
pub fn renew_calendar(world: &mut World) {
    world.rules = Rules::around(world.rules.policy.clone(), world.now());
    // A window that lay past the old horizon may start the next period.
    world.changing_limits(Renewals::NoSooner, World::reconsider_all);
}
