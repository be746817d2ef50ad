//! Run-time events that stand over the policy, and those that are still to come.
//!
//! A method that changes what stands takes the view in which constraints are checked. It lays its
//! own events over that view, and changes nothing if it refuses.

mod actions;
mod orders;
mod revocations;
#[cfg(test)]
mod tests;
mod vetoes;

use std::collections::BTreeSet;
use std::iter::repeat;

pub use actions::{ADMINISTRATOR_PRIORITY, Action, Effect};
use actions::{outlasts, stands_beside};
use imbl::OrdMap;
use jiff::tz::TimeZone;
use rbac_policy::{Override, OverrideStacks, View};
use rbac_terms::{Duration, Event, Fact, Instant, Interval, Name, Reason, Refusal};
pub use revocations::Revocations;
use vetoes::Veto;
pub use vetoes::bears_on_activations;

use crate::notes::Note;
use crate::orders::FIRST_ID;
use crate::rows::{next, remove_where, shift, tables, update_all};

const PENDING_PER_USER: usize = 256;
const STANDING_PER_DELEGATE: usize = 1024;
/// With those that their events have triggers delay. It is less than would stop their activations.
const PENDING_PER_DELEGATE: usize = 100;
/// How many ends of their own events a delegate's next one tries to fit before.
const HANDOVERS: usize = 8;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Overrides {
    overrides: OverrideStacks,
    pending: OrdMap<u64, Action>,
}

tables!(Overrides: overrides, pending);

/// An event of a delegate's that stands or is pending.
pub struct Delegated<'a> {
    pub id: u64,
    pub event: Event,
    pub by: &'a str,
    pub ends: Instant,
    pub until_event: Option<&'a Name>,
}

impl Overrides {
    pub fn standing(&self) -> &OverrideStacks {
        &self.overrides
    }

    pub fn pending(&self) -> &OrdMap<u64, Action> {
        &self.pending
    }

    fn each(&self) -> impl Iterator<Item = (&Fact, &Override)> {
        self.overrides.iter().flat_map(|(fact, stack)| repeat(fact).zip(stack))
    }

    /// When the first of those that stand runs out.
    pub(crate) fn first_end(&self) -> Instant {
        self.each().map(|(_, standing)| standing.until).min().unwrap_or(Instant::MAX)
    }

    /// Each name that an override or a pending event waits for, and what it would drop.
    pub(crate) fn awaited(&self) -> impl Iterator<Item = (&Name, Event)> {
        let standing = self.each().filter_map(|(fact, standing)| {
            Some((standing.until_event.as_ref()?, Event::Set(fact.clone(), standing.value)))
        });
        let pending = (self.pending.values())
            .filter_map(|action| Some((action.until_event.as_ref()?, action.effect.event.clone())));
        standing.chain(pending)
    }

    pub(crate) fn delegated<'a>(&'a self, view: &View) -> impl Iterator<Item = Delegated<'a>> {
        let standing = self.each().filter(|(_, standing)| standing.delegation.is_some());
        let standing =
            standing.map(|(fact, Override { id, value, by, until, until_event, .. })| {
                let event = Event::Set(fact.clone(), *value);
                Delegated { id: *id, event, by, ends: *until, until_event: until_event.as_ref() }
            });
        let pending = self.pending.iter().filter(|(_, action)| action.delegation.is_some());
        standing.chain(pending.map(|(id, Action { due, effect, until_event, .. })| {
            let Effect { event, lasting, by, .. } = effect;
            let ends = end_of(*lasting, *due, &view.policy.zone);
            Delegated { id: *id, event: event.clone(), by, ends, until_event: until_event.as_ref() }
        }))
    }

    /// Bounds the queue of delayed events. Dropping one could prolong an access, so a user who has
    /// caused too many is refused further activations instead.
    pub(crate) fn check_backlog(&self, user: &Name) -> Result<(), Refusal> {
        if self.caused_by(user).count() < PENDING_PER_USER {
            return Ok(());
        }
        let message =
            format!("{user}'s activations have {PENDING_PER_USER} delayed events pending");
        Err(Refusal::new(Reason::TooMany, message, "wait until some have fallen due")
            .until(self.caused_by(user).map(|action| action.due).min()))
    }

    pub(crate) fn check_room_of_delegate(&self, user: &Name) -> Result<(), Refusal> {
        let standing = self.each().filter(|(_, standing)| standing.by == **user).count();
        if standing < STANDING_PER_DELEGATE && self.caused_by(user).count() < PENDING_PER_DELEGATE {
            return Ok(());
        }
        let message = "too many of your events are standing or pending";
        Err(Refusal::new(Reason::TooMany, message, "reset some, or wait until they are over"))
    }

    fn caused_by(&self, user: &Name) -> impl Iterator<Item = &Action> {
        self.pending.values().filter(move |action| action.cause.as_ref() == Some(user))
    }

    /// Counts the pending events after `id` that have no cause as the user's.
    pub(crate) fn attribute_after(&mut self, id: u64, user: &Name) {
        for (id, action) in self.pending.clone().range(id + 1..FIRST_ID.max(id + 1)) {
            let cause = action.cause.clone().or(Some(user.clone()));
            self.pending.insert(*id, Action { cause, ..action.clone() });
        }
    }

    /// Returns its id.
    pub(crate) fn postpone(&mut self, action: Action, last_id: &mut u64) -> u64 {
        self.pending.insert(next(last_id), action);
        *last_id
    }

    /// Drops the delayed events that would give the user something, or that they have raised to give anything.
    /// `goes` is asked about the order of each.
    pub(crate) fn drop_pending_gains(&mut self, user: &Name, goes: impl Fn(Option<&Name>) -> bool) {
        remove_where(&mut self.pending, |Action { effect, order, .. }| {
            matches!(effect.event, Event::Set(_, true))
                && goes(order.as_ref())
                && (effect.event.user() == Some(user) || effect.by == **user)
        });
    }

    /// Those that are due first, if that is by `latest`.
    pub(crate) fn take_due(&mut self, latest: Instant) -> Vec<Action> {
        let first = self.pending.values().map(|action| action.due).fold(latest, Instant::min);
        remove_where(&mut self.pending, |action| action.due <= first)
    }

    /// Has the action, which gives `fact` this value, stand as the override `id`.
    pub(crate) fn set(
        &mut self,
        view: &View,
        now: Instant,
        id: u64,
        (fact, value): (&Fact, bool),
        action: &Action,
    ) -> Result<(), Refusal> {
        let (effect, role) = (&action.effect, view.policy.roles.id(fact.role()));
        let zone = role.map_or(&view.policy.zone, |role| &view.policy.roles[role].zone);
        if role.is_none() && fact.suspends().is_none() && (value || action.order.is_none()) {
            view.policy.role_id(fact.role())?;
        }
        let mut span =
            action.span.unwrap_or_else(|| Interval::new(now, end_of(effect.lasting, now, zone)));
        span.until =
            span.until.min(end_of(view.policy.longest(fact).filter(|_| value), span.from, zone));
        let (new, spares) =
            (action.standing(id, span), |old: &Override, new: &Override| action.spares(old, new));
        let old = self.overrides.get(fact).map_or(&[][..], Vec::as_slice);
        let is_resumption = value && fact.suspends().is_some();
        if is_resumption || (value && new.until <= now) {
            // Nothing is left of it but that it has lifted losses.
            let stays = |old: &&Override| {
                old.value || spares(old, &new) || (!is_resumption && outlasts(old, &new))
            };
            return self.restack(view, now, fact, old.iter().filter(stays).cloned().collect());
        }
        let stack =
            self.stack_with(fact, new.clone(), spares).map_err(|tie| effect.outranked_by(tie))?;
        if !value && (new.order.is_some() || new.is_hearsay) {
            // Another host has it in force already.
            self.overrides = self.with(fact, stack);
            return Ok(());
        }
        let Err(refusal) = self.restack(view, now, fact, stack) else { return Ok(()) };
        if new.delegation.is_none() || !matches!(refusal.rule(), Reason::MaxUsers | Reason::Ssd) {
            return Err(refusal);
        }
        // The second half of a swap ends when the first does. So a delegate's event that found no
        // room is tried again, until each end of their own deassignments and disablings.
        let own = (self.delegated(view))
            .filter(|own| own.by == effect.by && matches!(own.event, Event::Set(_, false)));
        let ends: BTreeSet<Instant> =
            own.map(|own| own.ends).filter(|end| now < *end && *end < new.until).collect();
        for until in ends.into_iter().rev().take(HANDOVERS) {
            if let Ok(stack) = self.stack_with(fact, Override { until, ..new.clone() }, spares)
                && self.restack(view, now, fact, stack).is_ok()
            {
                return Ok(());
            }
        }
        Err(refusal)
    }

    /// The fact's overrides with a new one; or whose opposite event wins, since it is of the same instant
    /// or one that the new one `spares`.
    fn stack_with(
        &self,
        fact: &Fact,
        mut new: Override,
        spares: impl Fn(&Override, &Override) -> bool,
    ) -> Result<Vec<Override>, &str> {
        let stack = self.overrides.get(fact).map_or(&[][..], Vec::as_slice);
        let Override { value, priority, since, .. } = new;
        let peers = || stack.iter().filter(|old| old.priority == priority);
        let is_covered = |old: &Override| stands_beside(old, &new) && old.since <= since;
        if let Some(loss) = peers().find(|old| value && spares(old, &new) && !is_covered(old)) {
            return Err(&loss.by);
        }
        match peers()
            .find(|old| old.since == since && !stands_beside(old, &new) && !spares(old, &new))
        {
            Some(tie) if tie.value == value => new.until = new.until.max(tie.until),
            Some(tie) if value => return Err(&tie.by),
            _ => {}
        }
        let stays = |old: &&Override| outlasts(old, &new) || spares(old, &new);
        let mut stack: Vec<Override> = stack.iter().filter(stays).cloned().collect();
        stack.push(new);
        stack.sort_by_key(|standing| standing.priority);
        Ok(stack)
    }

    /// Drops an override or a pending event, and returns it.
    pub(crate) fn reset(&mut self, view: &View, now: Instant, id: u64) -> Result<Event, Refusal> {
        if let Some(action) = self.pending.remove(&id) {
            return Ok(action.effect.event);
        }
        let Some((fact, found)) = self.each().find(|(_, standing)| standing.id == id) else {
            let message = format!("there is no override {id}");
            return Err(Refusal::new(Reason::NotFound, message, "`rbacctl overrides` lists them"));
        };
        let (fact, value) = (fact.clone(), found.value);
        let left = self.overrides[&fact].iter().filter(|standing| standing.id != id);
        self.restack(view, now, &fact, left.cloned().collect())?;
        Ok(Event::Set(fact, value))
    }

    /// Drops all that waits for the named event of `action`. What gives access always goes. What takes it
    /// away stays if the action spares it, or if its going would break a constraint, and is then returned.
    pub(crate) fn release(
        &mut self,
        view: &View,
        now: Instant,
        name: &Name,
        action: &Action,
    ) -> Vec<Note> {
        let new = action.standing(0, action.span.unwrap_or(Interval::ALL));
        let waits =
            |old: &Override| old.until_event.as_ref() == Some(name) && !action.spares(old, &new);
        remove_where(&mut self.pending, |old| waits(&old.standing(0, Interval::ALL)));
        for (fact, left) in self.stacks_without(|old| old.value && waits(old)) {
            self.overrides = self.with(&fact, left);
        }
        let mut blocked = Vec::new();
        for (fact, left) in self.stacks_without(waits) {
            if let Err(refusal) = self.restack(view, now, &fact, left) {
                let (event, by) = (Event::Set(fact, true), format!("event {name}"));
                blocked.push(Note::Blocked { event, by, refusal });
            }
        }
        blocked
    }

    /// Drops those that have run out, and returns them.
    pub(crate) fn expire(&mut self, now: Instant) -> Vec<(Fact, Override)> {
        let ended = self.each().filter(|(_, standing)| standing.until <= now);
        let ended = ended.map(|(fact, standing)| (fact.clone(), standing.clone())).collect();
        for (fact, left) in self.stacks_without(|standing| standing.until <= now) {
            self.overrides = self.with(&fact, left);
        }
        ended
    }

    pub(crate) fn shift(&mut self, step: i64) {
        update_all(&mut self.pending, |Action { due, span, .. }| {
            shift([due], step);
            span.iter_mut().for_each(|Interval { from, until }| shift([from, until], step));
        });
        update_all(&mut self.overrides, |stack| {
            for Override { since, until, .. } in stack {
                shift([since, until], step);
            }
        });
    }

    /// Checks, after a reload, that no standing event breaks the new constraints.
    pub(crate) fn check_standing(&self, view: &View, now: Instant) -> Result<(), Refusal> {
        let none = OverrideStacks::new();
        let veto = Veto::between(view, now, &none, &self.overrides);
        for (fact, stack) in &self.overrides {
            let Some(gain) = stack.iter().find(|standing| standing.value) else { continue };
            veto.check_constraints(fact).map_err(|refusal| Refusal {
                message: format!("with the standing `{fact}`, {}", refusal.message),
                advice: format!("first run `rbacctl reset {}`", gain.id),
                ..refusal
            })?;
        }
        Ok(())
    }

    /// Replaces a fact's overrides, unless that would break a constraint now or later.
    fn restack(
        &mut self,
        view: &View,
        now: Instant,
        fact: &Fact,
        stack: Vec<Override>,
    ) -> Result<(), Refusal> {
        let after = self.with(fact, stack);
        let veto = Veto::between(view, now, &self.overrides, &after);
        veto.check_constraints(fact)?;
        veto.check_interoperation(fact)?;
        self.overrides = after;
        Ok(())
    }

    fn with(&self, fact: &Fact, stack: Vec<Override>) -> OverrideStacks {
        match stack.is_empty() {
            true => self.overrides.without(fact),
            false => self.overrides.update(fact.clone(), stack),
        }
    }

    /// Each fact of which some override `goes`, with those that are left.
    fn stacks_without(&self, goes: impl Fn(&Override) -> bool) -> Vec<(Fact, Vec<Override>)> {
        let changed = self.overrides.iter().filter(|(_, stack)| stack.iter().any(&goes));
        let left = |stack: &[Override]| stack.iter().filter(|old| !goes(old)).cloned().collect();
        changed.map(|(fact, stack)| (fact.clone(), left(stack))).collect()
    }
}

/// When something that starts at `start` ends. With no duration, never.
pub fn end_of(lasting: Option<Duration>, start: Instant, zone: &TimeZone) -> Instant {
    lasting.map_or(Instant::MAX, |lasting| lasting.after(start, zone))
}
