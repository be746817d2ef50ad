//! All that may follow from one event. Times and conditions are taken as favourable, so that what a
//! delayed trigger will do is known when the event is raised.

use std::collections::BTreeSet;

use crate::event::{Condition, Event, Fact, Holders};
use crate::policy::{Name, Trigger};
use crate::view::{View, only};

/// Each name that a run-time event waits for, and that event.
pub type Awaited = Vec<(Name, Event)>;

#[derive(Clone)]
pub struct Consequence {
    pub event: Event,
    /// False if it only puts back what an earlier step changed.
    pub is_change: bool,
    /// From the first event to this one, in words.
    pub steps: Vec<String>,
}

impl Consequence {
    fn then(&self, event: Event, is_change: bool, step: String) -> Self {
        Self { event, is_change, steps: self.steps.iter().cloned().chain([step]).collect() }
    }

    fn undone(&self) -> Option<Self> {
        Some(self.then(self.event.opposite()?, false, "that ends".into()))
    }
}

/// `event` itself first, and each other by its shortest way.
pub fn follow(view: &View, awaited: &Awaited, event: &Event) -> Vec<Consequence> {
    let first =
        Consequence { event: event.clone(), is_change: true, steps: vec![event.to_string()] };
    let mut all: Vec<Consequence> =
        [Some(first.clone()), first.undone()].into_iter().flatten().collect();
    let mut seen: BTreeSet<_> = all.iter().map(|it| (it.event.clone(), it.is_change)).collect();
    let mut done = 0;
    while let Some(cause) = all.get(done).cloned() {
        let triggers = view.policy.triggers.iter().enumerate();
        let fired = triggers.flat_map(|(index, it)| through_trigger(view, &cause, index + 1, it));
        let next = by_itself(view, awaited, &cause).into_iter().chain(fired);
        all.extend(next.filter(|it| seen.insert((it.event.clone(), it.is_change))));
        done += 1;
    }
    all
}

/// The activations that it makes possible or ends, and the overrides that it drops.
fn by_itself(view: &View, awaited: &Awaited, cause: &Consequence) -> Vec<Consequence> {
    let policy = view.policy;
    match &cause.event {
        Event::Set(fact @ (Fact::Enabled { .. } | Fact::Assigned { .. }), value) => {
            let roles = policy.roles.id(fact.role()).map(only).unwrap_or_default();
            let of_role = |role| {
                let role = policy.roles.name(role).clone();
                let holders = Holders { role, user: cause.event.user().cloned() };
                let event =
                    if *value { Event::Activate(holders) } else { Event::Deactivate(holders) };
                cause.then(event.clone(), cause.is_change, event.to_string())
            };
            view.activatable_if_enabled(roles).into_keys().map(of_role).collect()
        }
        Event::Activate(_) => cause.undone().into_iter().collect(),
        Event::Named(name) => (awaited.iter().filter(|(until, _)| until == name))
            .filter_map(|(_, it)| {
                Some(cause.then(it.opposite()?, true, format!("`{it}` is dropped")))
            })
            .collect(),
        Event::Set(..) | Event::Deactivate(_) => Vec::new(),
    }
}

fn through_trigger(
    view: &View,
    cause: &Consequence,
    number: usize,
    trigger: &Trigger,
) -> Vec<Consequence> {
    let conditions = || trigger.conditions.iter().map(|Condition(event)| event);
    let fires = trigger.on.matches(&cause.event)
        || (cause.is_change && conditions().any(|it| it.matches(&cause.event)));
    let awaited_fact = Some(&trigger.on).filter(|on| matches!(on, Event::Set(..)));
    let is_held_back = cause.is_change
        && (cause.event.opposite()).is_some_and(|kept_away| {
            conditions().chain(awaited_fact).any(|it| it.matches(&kept_away))
        });

    let mut all = Vec::new();
    for effect in trigger.effects.iter().filter(|_| fires) {
        let fired = cause.then(effect.clone(), true, format!("trigger {number}: {effect}"));
        let ends = trigger.lasting.is_some()
            || matches!(effect, Event::Set(fact, true) if view.policy.longest(fact).is_some());
        let undone = fired.undone().filter(|_| ends);
        all.extend([fired].into_iter().chain(undone));
    }
    for effect in trigger.effects.iter().filter(|_| is_held_back) {
        let step = format!("trigger {number} does not {effect}");
        all.extend(effect.opposite().map(|spared| cause.then(spared, true, step)));
    }
    all
}
