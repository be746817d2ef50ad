//! Run-time events: applying them, and their conflicts.

use super::state::{Effect, Pending, next};
use super::{Engine, Note, Reason, Refusal};
use crate::event::{Event, Fact};
use crate::limits::HIGHEST_PRIORITY;
use crate::policy::Name;
use crate::spelling::suggest;
use crate::time::{Duration, Instant};
use crate::timeline::Timeline;
use crate::view::{Override, View};

pub const ADMINISTRATOR_PRIORITY: i64 = HIGHEST_PRIORITY + 1;

impl Effect {
    fn beats(&self, other: &Self) -> bool {
        let rank = |effect: &Self| (effect.priority, matches!(effect.event, Event::Set(_, false)));
        matches!(self.event, Event::Set(..))
            && self.event.opposite().as_ref() == Some(&other.event)
            && rank(self) > rank(other)
    }
}

impl Engine {
    /// An administrator's event. Returns the id that [`Self::reset`] takes, if it leaves one.
    pub fn command(
        &mut self,
        effect: Effect,
        after: Option<Duration>,
    ) -> Result<Option<u64>, Refusal> {
        self.check_names(&effect.event)?;
        self.atomically(|engine| match after {
            Some(delay) => Ok(Some(engine.postpone(
                effect,
                delay.after(engine.now(), &engine.policy.zone),
                None,
            ))),
            None => engine.apply(effect),
        })
    }

    /// Drops an override or a pending event, and returns it.
    pub fn reset(&mut self, id: u64) -> Result<Event, Refusal> {
        self.atomically(|engine| {
            if let Some(pending) = engine.state.pending.remove(&id) {
                return Ok(pending.effect.event);
            }
            let found = (engine.state.overrides.iter()).find_map(|(fact, stack)| {
                Some((fact.clone(), stack.iter().find(|it| it.id == id)?.value, stack.clone()))
            });
            let (fact, value, mut stack) = found.ok_or_else(|| {
                Refusal::new(
                    Reason::NotFound,
                    format!("there is no override {id}"),
                    "`rbacctl overrides` lists them",
                )
            })?;
            stack.retain(|event| event.id != id);
            engine.restack(&fact, stack)?;
            Ok(Event::Set(fact, value))
        })
    }

    pub fn is_so(&self, fact: &Fact) -> bool {
        self.timeline(&self.view(), fact).contains(self.now())
    }

    pub(super) fn timeline(&self, view: &View, fact: &Fact) -> Timeline {
        let groups = match fact {
            Fact::Assigned { user, .. } => self.state.groups.get(user),
            _ => None,
        };
        view.holds(fact, groups.map_or(&[], Vec::as_slice))
    }

    fn check_names(&self, event: &Event) -> Result<(), Refusal> {
        if let Event::Named(name) = event {
            let known = self.policy.triggers.iter().filter_map(|trigger| match &trigger.on {
                Event::Named(name) => Some(&**name),
                _ => None,
            });
            if !known.clone().any(|known| known == &**name) {
                return Err(Refusal::new(
                    Reason::NotFound,
                    format!("no trigger waits for `{event}`"),
                    suggest(name, known),
                ));
            }
        }
        if let Event::Set(Fact::Granted { object, op, .. }, _) = event
            && !self.policy.objects[self.object_id(object)?].governs(*op)
        {
            return Err(Refusal::new(
                Reason::NotPermitted,
                format!("object `{object}` does not govern its sockets, so anyone may connect"),
                "add `sockets = true` to the object, and reload",
            ));
        }
        let mut event = event.clone();
        let (role, object) = event.names_mut();
        let role = role.map(|role| self.role_id(role)).transpose()?;
        if object.is_some() && role.is_some_and(|role| self.policy.roles[role].level.is_some()) {
            return Err(Refusal::new(
                Reason::Level,
                "a level's grants follow from the policy's [mac]",
                "give the object a level there",
            ));
        }
        object.map_or(Ok(()), |name| self.object_id(name).map(drop))
    }

    pub(super) fn postpone(&mut self, effect: Effect, due: Instant, cause: Option<Name>) -> u64 {
        let id = next(&mut self.state.progress.events);
        self.state.pending.insert(id, Pending { due, effect, cause });
        id
    }

    pub(super) fn take_due_events(&mut self) -> Vec<Effect> {
        let due: Vec<u64> = self
            .state
            .pending
            .iter()
            .filter(|(_, it)| it.due <= self.now())
            .map(|(id, _)| *id)
            .collect();
        due.iter()
            .filter_map(|id| self.state.pending.remove(id))
            .map(|pending| pending.effect)
            .collect()
    }

    /// Losses go first, so that a handover between two separated roles is no breach.
    pub(super) fn apply_together(&mut self, mut effects: Vec<Effect>) {
        effects.sort_by_key(|it| {
            (matches!(it.event, Event::Set(_, true)), -it.priority, it.event.clone())
        });
        for effect in &effects {
            let outcome = match effects.iter().find(|rival| rival.beats(effect)) {
                Some(rival) => Err(outranked(&effect.event, &rival.by)),
                None => self.apply(effect.clone()),
            };
            if let Err(refusal) = outcome {
                self.note(Note::Blocked {
                    event: effect.event.clone(),
                    by: effect.by.clone(),
                    refusal,
                });
            }
        }
    }

    fn apply(&mut self, effect: Effect) -> Result<Option<u64>, Refusal> {
        let mut id = None;
        match &effect.event {
            Event::Set(fact, value) => id = Some(self.set(fact, *value, &effect)?),
            Event::Named(_) => self.dirty.raised.push(effect.event.clone()),
            Event::Deactivate(holders) => self.deactivate_holders(holders),
            Event::Activate(_) => {
                return Err(Refusal::new(
                    Reason::Invalid,
                    "only its user activates a role",
                    "enable or assign it",
                ));
            }
        }
        self.note(Note::Happened { event: effect.event, by: effect.by });
        Ok(id)
    }

    fn set(&mut self, fact: &Fact, value: bool, effect: &Effect) -> Result<u64, Refusal> {
        let (now, priority) = (self.now(), effect.priority);
        let zone = &self.policy.roles[self.role_id(fact.role())?].zone;
        let durations =
            effect.lasting.into_iter().chain(self.policy.longest(fact).filter(|_| value));
        let mut until = durations.map(|it| it.after(now, zone)).min().unwrap_or(Instant::MAX);

        let mut stack = self.state.overrides.get(fact).cloned().unwrap_or_default();
        match stack.iter().find(|old| old.priority == priority && old.since == now) {
            Some(tie) if tie.value == value => until = until.max(tie.until),
            Some(tie) if value => return Err(outranked(&effect.event, &tie.by)),
            _ => {}
        }
        // An override of higher priority stays on top, and the new one takes over when that ends.
        stack.retain(|old| {
            old.priority > priority || (old.priority < priority && old.value == value)
        });
        let id = self.state.progress.events + 1;
        stack.push(Override { id, value, priority, since: now, until, by: effect.by.clone() });
        stack.sort_by_key(|event| event.priority);
        self.restack(fact, stack)?;
        if let (Fact::Assigned { user, role }, true) = (fact, value) {
            self.keep_if_service(user, role);
        }
        Ok(next(&mut self.state.progress.events))
    }

    /// Replaces a fact's overrides, unless that would break a constraint now or later.
    fn restack(&mut self, fact: &Fact, stack: Vec<Override>) -> Result<(), Refusal> {
        let overrides = if stack.is_empty() {
            self.state.overrides.without(fact)
        } else {
            self.state.overrides.update(fact.clone(), stack)
        };
        self.check_constraints(fact, &self.state.overrides, &overrides)?;
        self.check_interoperation(fact, &overrides)?;
        if !self.state.seen.contains_key(fact) {
            let value = self.is_so(fact);
            self.state.seen.insert(fact.clone(), value);
        }
        self.state.overrides = overrides;
        self.reconsider(fact);
        Ok(())
    }

    fn reconsider(&mut self, fact: &Fact) {
        match fact {
            Fact::Enabled { .. } => self.reconsider_all(),
            Fact::Assigned { user, .. } => drop(self.dirty.unplanned.insert(user.clone())),
            Fact::Granted { .. } => {}
        }
        self.dirty.facts = true;
        self.revise();
    }

    pub(super) fn expire_overrides(&mut self) {
        let now = self.now();
        let overrides = if self.dirty.facts { self.state.overrides.clone() } else { return };
        for (fact, stack) in
            overrides.iter().filter(|(_, stack)| stack.iter().any(|it| it.until <= now))
        {
            let left: Vec<Override> = stack.iter().filter(|it| it.until > now).cloned().collect();
            if left.is_empty() {
                self.state.overrides.remove(fact);
            } else {
                self.state.overrides.insert(fact.clone(), left);
            }
            self.reconsider(fact);
        }
    }
}

fn outranked(event: &Event, by: &str) -> Refusal {
    Refusal::new(
        Reason::Outranked,
        format!("`{event}` lost to the opposite event by {by} at the same instant"),
        "give it a higher priority",
    )
}
