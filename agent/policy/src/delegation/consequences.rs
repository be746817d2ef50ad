//! All that may follow from one event. Times and conditions are taken as favourable, so that what a
//! delayed trigger will do is known when the event is raised.

use std::collections::BTreeSet;

use rbac_terms::{Condition, Event, Fact, Holders, Name};

use crate::Trigger;
use crate::view::{View, only};

/// Each name that a run-time event waits for, and that event.
pub type Awaited = Vec<(Name, Event)>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// It happens, or stays so, and would not have.
    Change,
    /// It only puts back what an earlier step changed.
    Return,
    /// A named event that would have been raised is not.
    Absence,
}

#[derive(Clone)]
pub struct Consequence {
    pub event: Event,
    pub kind: Kind,
    /// A trigger on the way waits first, so much can happen in between.
    is_delayed: bool,
    /// From the first event to this one, in words.
    pub steps: Vec<String>,
}

impl Consequence {
    fn then(&self, event: Event, kind: Kind, step: String) -> Self {
        let steps = self.steps.iter().cloned().chain([step]).collect();
        Self { event, kind, is_delayed: self.is_delayed, steps }
    }

    fn undone(&self, kind: Kind) -> Option<Self> {
        Some(self.then(self.event.opposite()?, kind, "that ends".into()))
    }

    /// The event that does not happen because of it.
    fn keeps_away(&self) -> Option<Event> {
        match self.kind {
            Kind::Change => self.event.opposite(),
            Kind::Return => None,
            Kind::Absence => Some(self.event.clone()),
        }
    }
}

/// `event` itself first, and each other by its shortest way.
pub fn follow(view: &View, awaited: &Awaited, event: &Event) -> Vec<Consequence> {
    let first = Consequence {
        event: event.clone(),
        kind: Kind::Change,
        is_delayed: false,
        steps: vec![event.to_string()],
    };
    let mut all: Vec<_> =
        [Some(first.clone()), first.undone(Kind::Return)].into_iter().flatten().collect();
    let mut seen: BTreeSet<_> =
        all.iter().map(|it| (it.event.clone(), it.kind, it.is_delayed)).collect();
    let mut done = 0;
    while let Some(cause) = all.get(done).cloned() {
        let triggers = view.policy.triggers.iter().enumerate();
        let fired = triggers.flat_map(|(index, it)| through_trigger(view, &cause, index + 1, it));
        let next = by_itself(view, awaited, &cause).into_iter().chain(fired);
        all.extend(next.filter(|it| seen.insert((it.event.clone(), it.kind, it.is_delayed))));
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
                cause.then(event.clone(), cause.kind, event.to_string())
            };
            view.activatable_if_enabled(roles).into_keys().map(of_role).collect()
        }
        Event::Activate(_) => cause.undone(Kind::Return).into_iter().collect(),
        Event::Named(name) => {
            // The override is not quoted, since it may be none of the delegate's business.
            let outcome = |(_, waiting): &(Name, Event)| match cause.kind {
                Kind::Absence => {
                    Some(cause.then(waiting.clone(), Kind::Change, "an override stays".into()))
                }
                _ => Some(cause.then(waiting.opposite()?, Kind::Change, "an override ends".into())),
            };
            awaited.iter().filter(|(until, _)| until == name).filter_map(outcome).collect()
        }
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
    let fires = (cause.kind != Kind::Absence && trigger.on.matches(&cause.event))
        || (cause.kind == Kind::Change && conditions().any(|it| it.matches(&cause.event)));
    let is_held_back = (cause.keeps_away())
        .is_some_and(|event| conditions().chain([&trigger.on]).any(|it| it.matches(&event)));

    let mut all = Vec::new();
    for effect in trigger.effects.iter().filter(|_| fires) {
        let fired = cause.then(effect.clone(), Kind::Change, format!("trigger {number}: {effect}"));
        let fired =
            Consequence { is_delayed: cause.is_delayed || trigger.after.is_some(), ..fired };
        let undone = end_of(view, trigger, &fired).and_then(|kind| fired.undone(kind));
        all.extend([fired].into_iter().chain(undone));
    }
    for effect in trigger.effects.iter().filter(|_| is_held_back) {
        let (event, kind) =
            effect.opposite().map_or((effect.clone(), Kind::Absence), |it| (it, Kind::Change));
        all.push(cause.then(event, kind, format!("trigger {number} does not {effect}")));
    }
    all
}

/// `None` if the effect does not end by itself. One that replaces a standing event takes that with it.
fn end_of(view: &View, trigger: &Trigger, fired: &Consequence) -> Option<Kind> {
    let Event::Set(fact, value) = &fired.event else { return None };
    trigger.lasting.or(view.policy.longest(fact).filter(|_| *value))?;
    let mut standing = view.overrides.and_then(|all| all.get(fact)).into_iter().flatten();
    let replaces = standing.any(|it| (it.value, it.priority) == (*value, trigger.priority));
    let does_the_same = |other: &Trigger| {
        !std::ptr::eq(other, trigger)
            && other.priority == trigger.priority
            && other.effects.contains(&fired.event)
    };
    let may_replace = fired.is_delayed && view.policy.triggers.iter().any(does_the_same);
    Some(if replaces || may_replace { Kind::Change } else { Kind::Return })
}
