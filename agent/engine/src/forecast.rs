//! What would be lost, and when, if nobody gave the engine another command.
//!
//! Triggers and delayed events need a running daemon. So that a dead one prolongs nothing, their
//! losses are worked out ahead on a copy of the engine, and become deadlines in the kernel.

use std::iter::repeat;

use rbac_policy::Policy;
use rbac_terms::Event;

use crate::losses::{Forecast, Losses};
use crate::notes::Note;
use crate::overrides::Overrides;
use crate::rows::differences;
use crate::settling;
use crate::watch::timeline;
use crate::world::World;

/// The forecast stops after this many instants with events, or this many instants in all.
const EVENTFUL_STEPS: usize = 128;
const STEPS: usize = 20_000;

/// The forecast, and the revision at which it first differed from the one before.
pub fn of(world: &World) -> (&Forecast, u64) {
    world.forecast.get(|| look_ahead(world), || world.next_revision())
}

/// The triggered and pending events that can take something away. A positive event with a duration
/// counts, because it can replace a longer one; so does one that they would drop.
fn events_to_come(policy: &Policy, overrides: &Overrides) -> Vec<Event> {
    let triggered = (policy.triggers.iter())
        .flat_map(|trigger| trigger.effects.iter().zip(repeat(trigger.lasting)));
    let pending =
        overrides.pending().values().map(|action| (&action.effect.event, action.effect.lasting));
    let all = triggered.chain(pending).collect::<Vec<_>>();
    let losing = all.iter().filter(|(event, lasting)| match event {
        Event::Set(fact, true) => lasting.is_some() || policy.longest(fact).is_some(),
        _ => event.is_loss(),
    });
    let is_raised =
        |name| all.iter().any(|(event, _)| matches!(event, Event::Named(raised) if raised == name));
    let dropped = (overrides.awaited())
        .filter(|(name, event)| matches!(event, Event::Set(_, true)) && is_raised(*name));
    losing.map(|(event, _)| (*event).clone()).chain(dropped.map(|(_, event)| event)).collect()
}

fn look_ahead(world: &World) -> Forecast {
    if events_to_come(world.policy(), &world.state.overrides).is_empty() {
        return Forecast::default();
    }
    let mut future = world.clone();
    (future.is_simulated, future.dirty.facts, future.notes) = (true, true, Vec::new());
    settling::settle(&mut future, Vec::new());
    let (mut certain, mut eventful) = (Losses::default(), 0);
    for _ in 0..STEPS {
        let at = future.next_due();
        if at >= world.horizon() || eventful >= EVENTFUL_STEPS {
            break;
        }
        let before = future.state.overrides.standing().clone();
        eventful += usize::from(settling::run_instant(&mut future, at));
        for (fact, ..) in differences(&before, future.state.overrides.standing()) {
            let lost = timeline(&world.view(), fact).without(&timeline(&future.view(), fact));
            if let Some(from) = lost.first_from(at) {
                certain.add(&Event::Set(fact.clone(), false), from);
            }
        }
        for (at, note) in future.notes.drain(..) {
            if let Note::Happened { event: event @ Event::Deactivate(_), .. } = note {
                certain.add(&event, at);
            }
        }
    }

    let mut possible = certain.clone();
    if let Some(unseen) = future.next_due().finite() {
        for event in events_to_come(future.policy(), &future.state.overrides) {
            possible.add(&event, unseen);
        }
    }
    Forecast { certain, possible }
}
