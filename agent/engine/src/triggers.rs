//! Raising an event for each fact that has changed, and firing the triggers that wait for events.

use rbac_terms::{Condition, Event};

use crate::agenda::Item;
use crate::notes::Note;
use crate::overrides::{Effect, Order};
use crate::state::State;
use crate::world::World;

pub fn observe_facts(world: &mut World) {
    let (now, State { overrides, groups, watch, .. }) = (world.now(), &mut world.state);
    let (changed, wake) =
        watch.look(&world.rules.view(overrides, groups), now, !world.is_simulated);
    world.agenda.set(Item::Facts, wake.min(overrides.first_end()));
    for (fact, value) in changed {
        // An event that was just applied has its own note.
        let stack = world.state.overrides.standing().get(&fact).map_or(&[][..], Vec::as_slice);
        let is_noted =
            stack.iter().any(|standing| standing.since == now && standing.value == value);
        let event = Event::Set(fact, value);
        world.dirty.raised.push(event.clone());
        if !is_noted {
            world.note(Note::Happened { event, by: "schedule".into() });
        }
    }
}

/// Keeps the delayed effects of the events that have been raised, and returns the others.
pub fn fire(world: &mut World) -> Vec<Order> {
    let raised = std::mem::take(&mut world.dirty.raised);
    let (policy, now, mut orders) = (world.rules.policy.clone(), world.now(), Vec::new());
    for (index, trigger) in policy.triggers.iter().enumerate() {
        let causes = || raised.iter().filter(|event| trigger.on.matches(event));
        if causes().next().is_none()
            || !trigger.conditions.iter().all(|condition| is_met(world, condition))
        {
            continue;
        }
        let cause = causes().filter(|event| !matches!(event, Event::Set(..))).find_map(Event::user);
        for event in trigger.effects.iter().cloned() {
            let by = format!("trigger {}", index + 1);
            let effect = Effect { event, lasting: trigger.lasting, priority: trigger.priority, by };
            let Some(delay) = trigger.after else {
                orders.push(Order::new(now, effect));
                continue;
            };
            let order = Order::new(delay.after(now, &trigger.zone), effect);
            let State { overrides, progress, .. } = &mut world.state;
            overrides.postpone(Order { cause: cause.cloned(), ..order }, &mut progress.events);
        }
    }
    orders
}

fn is_met(world: &World, Condition(event): &Condition) -> bool {
    match event {
        Event::Set(fact, value) => world.is_so(fact) == *value,
        Event::Activate(holders) | Event::Deactivate(holders) => {
            let here = world.state.sessions.holding(&holders.role).map(|session| &session.user);
            let elsewhere = world.state.holding.values().filter(|(role, _)| *role == holders.role);
            let mut users = here.chain(elsewhere.map(|(_, user)| user));
            users.any(|user| holders.user.as_ref().is_none_or(|meant| meant == user))
                == matches!(event, Event::Activate(_))
        }
        Event::Named(_) => false,
    }
}
