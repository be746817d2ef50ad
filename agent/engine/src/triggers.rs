//! Noticing what has changed, and firing the triggers that wait for it.

use std::collections::BTreeSet;

use rbac_terms::event::{Condition, Event, Fact};
use rbac_terms::names::Name;
use rbac_terms::refusal::{Reason, Refusal};
use rbac_terms::time::Instant;

use crate::agenda::Item;
use crate::events::Order;
use crate::{Effect, Engine, Note, under};

/// Loading refuses triggers that never settle. This bound keeps the engine from looping forever
/// should that check miss some.
const ROUNDS: usize = 2 * rbac_terms::limits::TRIGGERS;
const PENDING_PER_USER: usize = 256;

impl Engine {
    /// Applies `effects` and all that follows from them at this instant, in rounds. Each round's
    /// triggers all see one state, so their order in the policy does not matter.
    pub(super) fn settle(&mut self, mut effects: Vec<Order>) {
        self.dirty.forecast.invalidate();
        for _ in 0..ROUNDS {
            self.apply_together(effects);
            if std::mem::take(&mut self.dirty.facts) {
                self.observe_facts();
            }
            self.plan_all();
            effects = self.fire_triggers();
            if effects.is_empty() {
                return;
            }
        }
        for Order { effect: Effect { event, by, .. }, .. } in effects {
            let refusal = Refusal::new(
                Reason::Unsettled,
                "the triggers did not settle",
                "remove the cycle from them",
            );
            self.note(Note::Blocked { event, by, refusal });
        }
    }

    fn plan_all(&mut self) {
        while !self.dirty.unplanned.is_empty() {
            while let Some(user) = self.dirty.unplanned.pop_first() {
                self.plan(&user);
            }
            for (_, session, role) in std::mem::take(&mut self.dirty.surplus) {
                self.end_if_surplus(session, role);
            }
        }
    }

    fn fire_triggers(&mut self) -> Vec<Order> {
        let raised = std::mem::take(&mut self.dirty.raised);
        let policy = self.policy.clone();
        let mut effects = Vec::new();
        for (index, trigger) in policy.triggers.iter().enumerate() {
            if !raised.iter().any(|event| trigger.on.matches(event))
                || !trigger.conditions.iter().all(|it| self.is_met(it))
            {
                continue;
            }
            let cause =
                raised.iter().filter(|event| trigger.on.matches(event)).find_map(
                    |event| match event {
                        Event::Activate(holders) | Event::Deactivate(holders) => {
                            holders.user.clone()
                        }
                        _ => None,
                    },
                );
            for event in trigger.effects.iter().cloned() {
                let by = format!("trigger {}", index + 1);
                let effect =
                    Effect { event, lasting: trigger.lasting, priority: trigger.priority, by };
                let effect = Order { effect, until_event: None, delegation: None, host: None };
                match trigger.after {
                    Some(delay) => {
                        _ = self.postpone(
                            effect,
                            delay.after(self.now(), &trigger.zone),
                            cause.clone(),
                        )
                    }
                    None => effects.push(effect),
                }
            }
        }
        effects
    }

    /// Bounds the queue of delayed events. Dropping one could prolong an access, so a user who has
    /// caused too many is refused further activations instead.
    pub(super) fn check_backlog(&self, user: &Name) -> Result<(), Refusal> {
        let caused =
            || self.state.pending.values().filter(|pending| pending.cause.as_ref() == Some(user));
        if caused().count() < PENDING_PER_USER {
            return Ok(());
        }
        let message =
            format!("{user}'s activations have {PENDING_PER_USER} delayed events pending");
        Err(Refusal::new(Reason::TooMany, message, "wait until some have fallen due")
            .until(caused().map(|pending| pending.due).min()))
    }

    fn is_met(&self, Condition(event): &Condition) -> bool {
        match event {
            Event::Set(fact, value) => self.is_so(fact) == *value,
            Event::Activate(holders) | Event::Deactivate(holders) => {
                let here = under(&self.holders, &holders.role)
                    .filter_map(|id| self.state.sessions.get(&id))
                    .map(|it| &it.user);
                let elsewhere = self.state.holding.values().filter(|it| it.0 == holders.role);
                let mut users = here.chain(elsewhere.map(|(_, user)| user));
                users.any(|user| holders.user.as_ref().is_none_or(|meant| meant == user))
                    == matches!(event, Event::Activate(_))
            }
            Event::Named(_) => false,
        }
    }

    /// Raises an event for each watched fact that has changed.
    pub(super) fn observe_facts(&mut self) {
        let (now, watched) = (self.now(), self.watched_facts());
        let mut wake = self
            .state
            .overrides
            .values()
            .flatten()
            .map(|it| it.until)
            .min()
            .unwrap_or(Instant::MAX);
        let before = self.state.seen.clone();
        for fact in watched.iter().chain(before.keys().filter(|fact| !watched.contains(fact))) {
            let timeline = self.timeline(&self.view(), fact);
            let value = timeline.contains(now);
            if before.get(fact) == Some(&!value) {
                self.dirty.raised.push(Event::Set(fact.clone(), value));
                // An event that was just applied has its own note.
                let standing = self.state.overrides.get(fact).into_iter().flatten();
                if !standing.into_iter().any(|event| event.since == now && event.value == value) {
                    self.note(Note::Happened {
                        event: Event::Set(fact.clone(), value),
                        by: "schedule".into(),
                    });
                }
            }
            if !watched.contains(fact) {
                self.state.seen.remove(fact);
                continue;
            }
            wake = wake.min(timeline.next_edge(now).unwrap_or(Instant::MAX));
            if before.get(fact) != Some(&value) {
                self.state.seen.insert(fact.clone(), value);
            }
        }
        self.agenda.set(Item::Facts, wake);
    }

    /// The facts that a trigger waits for. Outside a forecast, also those that change with time, so
    /// that the audit log records their changes.
    fn watched_facts(&self) -> BTreeSet<Fact> {
        let policy = &*self.policy;
        let mut facts: BTreeSet<Fact> = (policy.triggers.iter())
            .filter_map(|trigger| match &trigger.on {
                Event::Set(fact, _) => Some(fact.clone()),
                _ => None,
            })
            .collect();
        if !self.forecasting {
            let name = |role| -> Name { policy.roles.name(role).clone() };
            let roles = policy.roles.iter().filter(|(_, role)| role.when.is_some());
            facts.extend(roles.map(|(id, _)| Fact::Enabled { role: name(id) }));
            for (user, subject) in policy.individuals() {
                let timed = subject
                    .assignments
                    .iter()
                    .filter(|it| it.when.is_some() || !subject.terms.is_empty());
                facts.extend(
                    timed.map(|it| Fact::Assigned { user: user.clone(), role: name(it.role) }),
                );
            }
            facts.extend(self.state.overrides.keys().cloned());
        }
        facts
    }
}
