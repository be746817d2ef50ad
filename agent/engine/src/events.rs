//! Run-time events: applying them, and their conflicts.

use rbac_policy::view::{Override, Overrides, View};
use rbac_terms::event::{Event, Fact};
use rbac_terms::limits::HIGHEST_PRIORITY;
use rbac_terms::names::Name;
use rbac_terms::refusal::{Reason, Refusal};
use rbac_terms::spelling::suggest;
use rbac_terms::time::{Duration, Instant};
use rbac_terms::timeline::Timeline;

use crate::awaiting::check_awaited;
use crate::state::{Effect, Pending, next};
use crate::{Engine, Note};

pub const ADMINISTRATOR_PRIORITY: i64 = HIGHEST_PRIORITY + 1;

/// An event to apply, and the named event that is to drop it again.
#[derive(Clone)]
pub(super) struct Order {
    pub effect: Effect,
    pub until_event: Option<Name>,
    /// The role by whose `administers` it was raised.
    pub delegation: Option<Name>,
    pub host: Option<Name>,
}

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
        self.command_until(effect, after, None)
    }

    /// The same, for an event that stands only until `until_event` is raised.
    pub fn command_until(
        &mut self,
        effect: Effect,
        after: Option<Duration>,
        until_event: Option<Name>,
    ) -> Result<Option<u64>, Refusal> {
        self.carry_out(Order { effect, until_event, delegation: None, host: self.host() }, after)
    }

    pub(super) fn carry_out(
        &mut self,
        order: Order,
        after: Option<Duration>,
    ) -> Result<Option<u64>, Refusal> {
        self.check_names(&order.effect.event)?;
        if let Some(name) = &order.until_event {
            check_awaited(&order.effect.event, name)?;
        }
        self.atomically(|engine| match after {
            Some(delay) => Ok(Some(engine.postpone(
                order,
                delay.after(engine.now(), &engine.policy.zone),
                None,
            ))),
            None => engine.apply(order),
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
        view.everywhere().holds(fact, groups.map_or(&[], Vec::as_slice))
    }

    fn check_names(&self, event: &Event) -> Result<(), Refusal> {
        if let Event::Named(name) = event {
            let known = self.policy.triggers.iter().filter_map(|trigger| match &trigger.on {
                Event::Named(name) => Some(&**name),
                _ => None,
            });
            let known = known.chain(self.awaited().map(|(name, _)| &**name));
            if !known.clone().any(|known| known == &**name) {
                return Err(Refusal::new(
                    Reason::NotFound,
                    format!("no trigger waits for `{event}`, nor does any `--until-event`"),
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
        if let Event::Set(Fact::Assigned { user, role }, true) = event
            && self
                .view()
                .term(&self.person(user), self.role_id(role)?)
                .first_from(self.now())
                .is_none()
        {
            return Err(Refusal::new(
                Reason::AssignmentClosed,
                format!("{user}'s access has ended, so an assignment would give nothing"),
                "change the user's `until`, and reload",
            ));
        }
        let mut event = event.clone();
        let (role, object) = event.names_mut();
        let role = role.map(|role| self.role_id(role)).transpose()?;
        let is_derived = |role| {
            self.policy.is_carrier(role)
                || (object.is_some() && self.policy.roles[role].level.is_some())
        };
        if role.is_some_and(is_derived) {
            return Err(Refusal::new(
                Reason::Level,
                "a level's grants follow from the policy's [mac]",
                "give the object a level there",
            ));
        }
        object.map_or(Ok(()), |name| self.object_id(name).map(drop))
    }

    pub(super) fn postpone(&mut self, order: Order, due: Instant, cause: Option<Name>) -> u64 {
        let (id, Order { effect, until_event, delegation, host }) =
            (next(&mut self.state.progress.events), order);
        let users = effect.event.user().cloned().into_iter().chain([effect.by.as_str().into()]);
        let groups = (users.filter(|_| delegation.is_some() && host.is_some()))
            .filter_map(|user: Name| Some((user.clone(), self.state.groups.get(&user)?.clone())))
            .collect();
        let pending = Pending { due, effect, cause, until_event, delegation, host, groups };
        self.state.pending.insert(id, pending);
        id
    }

    pub(super) fn take_due_events(&mut self) -> Vec<Order> {
        let due: Vec<u64> = self
            .state
            .pending
            .iter()
            .filter(|(_, it)| it.due <= self.now())
            .map(|(id, _)| *id)
            .collect();
        due.iter()
            .filter_map(|id| self.state.pending.remove(id))
            .map(|Pending { effect, until_event, delegation, host, .. }| Order {
                effect,
                host,
                until_event,
                delegation,
            })
            .collect()
    }

    /// Losses go first, so that a handover between two separated roles is no breach.
    pub(super) fn apply_together(&mut self, mut orders: Vec<Order>) {
        orders.retain_mut(|order| {
            let checked = self.check_still_delegated(order);
            checked.map_err(|refusal| self.note_blocked(&order.effect, refusal)).is_ok()
        });
        orders.sort_by_key(|Order { effect: it, .. }| {
            (matches!(it.event, Event::Set(_, true)), -it.priority, it.event.clone())
        });
        let effects = || orders.iter().map(|order| &order.effect);
        let is_raised = |name: &Name| effects().any(|it| it.event == Event::Named(name.clone()));
        for order in orders.iter().filter(|it| !it.until_event.as_ref().is_some_and(is_raised)) {
            let effect = &order.effect;
            let outcome = match effects().find(|rival| rival.beats(effect)) {
                Some(rival) => Err(outranked(&effect.event, &rival.by)),
                None => self.apply(order.clone()),
            };
            if let Err(refusal) = outcome {
                self.note_blocked(effect, refusal);
            }
        }
    }

    fn note_blocked(&mut self, effect: &Effect, refusal: Refusal) {
        self.note(Note::Blocked { event: effect.event.clone(), by: effect.by.clone(), refusal });
    }

    fn apply(&mut self, order: Order) -> Result<Option<u64>, Refusal> {
        let effect = order.effect.clone();
        let mut id = None;
        match &effect.event {
            Event::Set(fact, value) => {
                id = Some(self.set(fact, *value, order.clone()).or_else(|refusal| {
                    let mut shorter = self.shortened(&order, &refusal).into_iter();
                    shorter.find_map(|it| self.set(fact, *value, it).ok()).ok_or(refusal)
                })?);
            }
            Event::Named(name) => {
                self.drop_awaiting(name);
                self.dirty.raised.push(effect.event.clone());
            }
            Event::Deactivate(holders) => {
                self.deactivate_holders(holders);
                if self.member.is_some() {
                    *self.state.ended.entry(effect.event.clone()).or_default() += 1;
                }
            }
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

    fn set(
        &mut self,
        fact: &Fact,
        value: bool,
        Order { effect, until_event, delegation, host }: Order,
    ) -> Result<u64, Refusal> {
        let (now, priority) = (self.now(), effect.priority);
        let zone = &self.policy.roles[self.role_id(fact.role())?].zone;
        let durations =
            effect.lasting.into_iter().chain(self.policy.longest(fact).filter(|_| value));
        let mut until = durations.map(|it| it.after(now, zone)).min().unwrap_or(Instant::MAX);

        let mut stack = self.state.overrides.get(fact).cloned().unwrap_or_default();
        // Someone with two claims keeps the role until both are settled.
        let stands_beside = |old: &Override| {
            let awaited = old.until_event.as_ref().zip(until_event.as_ref());
            // What a delegate covers for a time must be there again afterwards.
            let is_anothers = old.delegation.is_none() || old.by != effect.by;
            (old.value == value && awaited.is_some_and(|(a, b)| a != b))
                || (delegation.is_some() && is_anothers)
        };
        match stack
            .iter()
            .find(|old| old.priority == priority && old.since == now && !stands_beside(old))
        {
            Some(tie) if tie.value == value => until = until.max(tie.until),
            Some(tie) if value => return Err(outranked(&effect.event, &tie.by)),
            _ => {}
        }
        // An override of higher priority stays on top, and the new one takes over when that ends.
        stack.retain(|old| {
            old.priority > priority
                || (old.priority < priority && old.value == value)
                || stands_beside(old)
        });
        let id = self.state.progress.events + 1;
        stack.push(Override {
            id,
            value,
            priority,
            since: now,
            until,
            by: effect.by.clone(),
            until_event,
            delegation,
            host,
        });
        stack.sort_by_key(|event| event.priority);
        self.restack(fact, stack)?;
        if let (Fact::Assigned { user, role }, true) = (fact, value) {
            self.keep_if_service(user, role);
        }
        Ok(next(&mut self.state.progress.events))
    }

    /// Replaces a fact's overrides, unless that would break a constraint now or later.
    pub(super) fn restack(&mut self, fact: &Fact, stack: Vec<Override>) -> Result<(), Refusal> {
        let overrides = self.overrides_with(fact, stack);
        self.check_constraints(fact, &self.state.overrides, &overrides)?;
        self.check_interoperation(fact, &overrides)?;
        self.adopt_overrides(fact, overrides);
        Ok(())
    }

    pub(super) fn overrides_with(&self, fact: &Fact, stack: Vec<Override>) -> Overrides {
        if stack.is_empty() {
            self.state.overrides.without(fact)
        } else {
            self.state.overrides.update(fact.clone(), stack)
        }
    }

    /// They differ from the present ones only in `fact`.
    pub(super) fn adopt_overrides(&mut self, fact: &Fact, overrides: Overrides) {
        if !self.state.seen.contains_key(fact) {
            let value = self.is_so(fact);
            self.state.seen.insert(fact.clone(), value);
        }
        self.state.overrides = overrides;
        self.reconsider(fact);
    }

    pub(super) fn reconsider(&mut self, fact: &Fact) {
        match fact {
            Fact::Enabled { .. } => self.reconsider_all(),
            Fact::Assigned { user, .. } => self.reconsider_user(user),
            Fact::Granted { object, .. }
                if self.separates_permissions() || self.has_level(object) =>
            {
                self.reconsider_all()
            }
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
            self.state.overrides = self.overrides_with(fact, left);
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
