//! What would be lost, and when, if nobody gave the engine another command.
//!
//! Triggers and delayed events need a running daemon. So that a dead one prolongs nothing, their
//! losses are worked out ahead on a copy of the engine, and become deadlines in the kernel.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use imbl::ordmap::DiffItem;
use rbac_policy::view::Cuts;
use rbac_terms::event::{Event, Holders};
use rbac_terms::time::Instant;

use crate::{Engine, Note};

/// The forecast stops after this many instants with events, or this many instants in all.
const EVENTFUL_STEPS: usize = 128;
const STEPS: usize = 20_000;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Losses {
    pub facts: Cuts,
    pub activations: BTreeMap<Holders, Instant>,
}

impl Losses {
    pub fn is_empty(&self) -> bool {
        self.facts.is_empty() && self.activations.is_empty()
    }

    fn add(&mut self, event: &Event, at: Instant) {
        let known = match event {
            Event::Set(fact, _) => self.facts.entry(fact.clone()).or_insert(at),
            Event::Deactivate(holders) => self.activations.entry(holders.clone()).or_insert(at),
            Event::Activate(_) | Event::Named(_) => return,
        };
        *known = at.min(*known);
    }
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Forecast {
    pub certain: Losses,
    /// The certain losses and, from the instant at which the forecast stopped, everything that an
    /// event could take away. The kernel gets these, so that a short forecast fails closed.
    pub possible: Losses,
}

/// A forecast, and the revision at which it first differed from the one before.
#[derive(Default)]
struct Revised {
    forecast: Forecast,
    revision: u64,
}

/// Works the forecast out when it is first read, so that a batch of changes pays for it once.
#[derive(Clone, Default)]
pub(super) struct LazyForecast {
    current: OnceLock<Arc<Revised>>,
    /// The last one that was worked out. An equal successor keeps its revision.
    previous: Arc<Revised>,
}

impl LazyForecast {
    pub fn invalidate(&mut self) {
        if let Some(current) = self.current.take() {
            self.previous = current;
        }
    }
}

impl Engine {
    /// Works the forecast out now instead of when it is next read. No caller has to.
    pub fn foresee(&mut self) {
        self.forecast();
    }

    pub(super) fn forecast(&self) -> &Forecast {
        &self.revised_forecast().forecast
    }

    pub(super) fn forecast_revision(&self) -> u64 {
        self.revised_forecast().revision
    }

    fn revised_forecast(&self) -> &Revised {
        let LazyForecast { current, previous } = &self.dirty.forecast;
        current.get_or_init(|| {
            let forecast = if self.events_to_come().is_empty() {
                Forecast::default()
            } else {
                self.look_ahead()
            };
            if forecast == previous.forecast {
                return previous.clone();
            }
            Arc::new(Revised { forecast, revision: self.next_revision() })
        })
    }

    /// The triggered and pending events that can take something away. A positive event with a
    /// duration counts, because it can replace a longer one; so does one that they would drop.
    fn events_to_come(&self) -> Vec<Event> {
        let triggered = self
            .policy
            .triggers
            .iter()
            .flat_map(|it| it.effects.iter().map(|event| (event, it.lasting)));
        let pending = self.state.pending.values().map(|it| (&it.effect.event, it.effect.lasting));
        let all = triggered.chain(pending).collect::<Vec<_>>();
        let losing = all.iter().filter(|(event, lasting)| match event {
            Event::Set(fact, true) => lasting.is_some() || self.policy.longest(fact).is_some(),
            Event::Set(_, false) | Event::Deactivate(_) => true,
            Event::Activate(_) | Event::Named(_) => false,
        });
        let is_raised =
            |name| all.iter().any(|(event, _)| matches!(event, Event::Named(it) if it == name));
        let dropped = self
            .awaited()
            .filter(|(name, it)| matches!(it, Event::Set(_, true)) && is_raised(*name));
        losing.map(|(event, _)| (*event).clone()).chain(dropped.map(|(_, event)| event)).collect()
    }

    fn look_ahead(&self) -> Forecast {
        let mut future = Self { forecasting: true, notes: Vec::new(), ..self.clone() };
        future.dirty.facts = true;
        future.settle(Vec::new());
        let mut certain = Losses::default();
        let mut eventful = 0;
        for _ in 0..STEPS {
            let at = future.next_due();
            if at >= self.horizon() || eventful >= EVENTFUL_STEPS {
                break;
            }
            let before = future.state.overrides.clone();
            eventful += usize::from(future.run_instant(at));
            for change in before.diff(&future.state.overrides) {
                let (DiffItem::Add(fact, _)
                | DiffItem::Remove(fact, _)
                | DiffItem::Update { new: (fact, _), .. }) = change;
                let lost = self
                    .timeline(&self.view(), fact)
                    .without(&future.timeline(&future.view(), fact));
                if let Some(from) = lost.first_from(at) {
                    certain.add(&Event::Set(fact.clone(), false), from);
                }
            }
            for (at, note) in future.take_notes() {
                if let Note::Happened { event: event @ Event::Deactivate(_), .. } = note {
                    certain.add(&event, at);
                }
            }
        }

        let mut possible = certain.clone();
        if let Some(unseen) = future.next_due().finite() {
            future.events_to_come().iter().for_each(|event| possible.add(event, unseen));
        }
        Forecast { certain, possible }
    }
}
