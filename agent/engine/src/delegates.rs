//! Run-time events by someone who is no administrator, and has a role with `administers`.

use std::collections::BTreeSet;

use rbac_policy::Delegation;
use rbac_policy::delegation::{Delegates, covers};
use rbac_policy::view::View;
use rbac_terms::event::Event;
use rbac_terms::names::{Name, RoleId, SessionId};
use rbac_terms::refusal::{Reason, Refusal};
use rbac_terms::time::{Duration, Instant};

use crate::Engine;
use crate::events::Order;
use crate::state::{Effect, Pending};

/// That of a trigger that states none, so that an administrator and any stated priority come first.
pub const DELEGATE_PRIORITY: i64 = 0;
const STANDING_PER_DELEGATE: usize = 1024;
/// With those that their events have triggers delay. It is less than would stop their activations.
const PENDING_PER_DELEGATE: usize = 100;
/// How many ends of their own events a delegate's next one tries to fit before.
const HANDOVERS: usize = 8;

/// An event of a delegate's that stands or is pending.
struct Raised<'a> {
    id: u64,
    event: Event,
    by: &'a str,
    ends: Instant,
    until_event: Option<&'a Name>,
}

impl Engine {
    /// Those of the roles that the session has in force.
    pub fn delegations_in(&self, session: SessionId) -> Vec<&Delegation> {
        let Some(session) = self.state.sessions.get(&session) else { return Vec::new() };
        let holds = self.holds(session).into_iter();
        let mut roles: Vec<RoleId> =
            holds.filter(|it| it.during.timeline.contains(self.now())).map(|it| it.role).collect();
        roles.dedup();
        roles.into_iter().flat_map(|role| &self.policy.roles[role].administers).collect()
    }

    /// Whether one of them lists the event, and the user that it names.
    pub fn is_within(&self, delegations: &[&Delegation], event: &Event) -> bool {
        delegations.iter().any(|it| covers(&self.view(), it, event))
    }

    /// [`Self::command_until`] by the session's user. Also returns the role that allowed it.
    pub fn command_as_delegate(
        &mut self,
        session: SessionId,
        event: Event,
        [lasting, after]: [Option<Duration>; 2],
        until_event: Option<Name>,
    ) -> Result<(Option<u64>, Name), Refusal> {
        let user = self.session(session)?.user.clone();
        self.check_room(&user)?;
        let (role, lasting) = self.first_to_allow(&self.delegations_in(session), &event, |it| {
            self.check_awaitable(it, until_event.as_ref())?;
            let lasting = self.within_term(it, &event, [lasting, after])?;
            self.check_gain(&user, it, &event).map(|()| lasting)
        })?;
        let effect = Effect { event, lasting, priority: DELEGATE_PRIORITY, by: user.to_string() };
        let (order, last_id) = (
            Order { effect, until_event, delegation: Some(role.clone()), host: self.host() },
            self.state.progress.events,
        );
        let id = self.carry_out(order, after).map_err(|refusal| match refusal.rule() {
            // The usual advice names the events that the host knows.
            Reason::NotFound => Refusal { advice: "check the name".into(), ..refusal },
            _ => refusal,
        })?;
        for (id, pending) in
            self.state.pending.clone().range(last_id + 1..).filter(|(_, it)| it.cause.is_none())
        {
            self.state
                .pending
                .insert(*id, Pending { cause: Some(user.clone()), ..pending.clone() });
        }
        Ok((id, role))
    }

    /// [`Self::reset`] by the session's user. Also returns the role that allowed it.
    pub fn reset_as_delegate(
        &mut self,
        session: SessionId,
        id: u64,
    ) -> Result<(Event, Name), Refusal> {
        let (user, delegations) = (&self.session(session)?.user, self.delegations_in(session));
        let refusal = |message: String| {
            Refusal::new(Reason::NotDelegated, message, "an administrator can reset it")
        };
        // One that is not theirs to see gets the same answer as one that does not exist.
        let raised = (self.delegated_events().find(|it| it.id == id))
            .filter(|it| self.is_within(&delegations, &it.event))
            .ok_or_else(|| {
                refusal(format!("no delegate has raised an event {id} within your delegation"))
            })?;
        let (role, ()) = self.first_to_allow(&delegations, &raised.event, |delegation| {
            match raised.event.opposite() {
                // That their own would end was judged when they raised it.
                _ if raised.by == &**user => Ok(()),
                Some(undoing) if raised.ends <= self.end_of_term(delegation) => {
                    self.check_gain(user, delegation, &undoing)
                }
                _ => Err(refusal(format!(
                    "you could not raise the opposite of {}'s event {id}",
                    raised.by
                ))),
            }
        })?;
        Ok((self.reset(id)?, role))
    }

    /// A delayed event of a delegate's is judged again when it falls due.
    pub(super) fn check_still_delegated(&self, order: &mut Order) -> Result<(), Refusal> {
        let Some(role) = &order.delegation else { return Ok(()) };
        let Effect { event, lasting, by, .. } = &order.effect;
        let (role, person, now) = (self.role_id(role)?, self.person(by), self.now());
        let [actual, written] =
            [self.view(), View { overrides: None, ..self.view() }].map(|view| {
                let view = view.everywhere();
                view.usable(view.assigned_roles(&person)).remove(&role).unwrap_or_default()
            });
        // To be off shift is no matter. To be suspended is.
        let is_delegate =
            actual.contains(now) || (!written.contains(now) && actual.first_from(now).is_some());
        let delegations = self.policy.roles[role].administers.iter().filter(|_| is_delegate);
        let allowed = self.first_to_allow(&Vec::from_iter(delegations), event, |it| {
            let lasting = self.within_term(it, event, [*lasting, None])?;
            self.check_gain(&person.name, it, event).map(|()| lasting)
        });
        order.effect.lasting = allowed?.1;
        Ok(())
    }

    fn delegated_events(&self) -> impl Iterator<Item = Raised<'_>> {
        let standing = self.state.overrides.iter().flat_map(|(fact, stack)| {
            stack.iter().filter(|it| it.delegation.is_some()).map(|it| Raised {
                id: it.id,
                event: Event::Set(fact.clone(), it.value),
                by: &it.by,
                ends: it.until,
                until_event: it.until_event.as_ref(),
            })
        });
        let pending = self.state.pending.iter().filter(|(_, it)| it.delegation.is_some());
        standing.chain(pending.map(|(id, it)| {
            Raised {
                id: *id,
                event: it.effect.event.clone(),
                by: &it.effect.by,
                ends: it
                    .effect
                    .lasting
                    .map_or(Instant::MAX, |lasting| lasting.after(it.due, &self.policy.zone)),
                until_event: it.until_event.as_ref(),
            }
        }))
    }

    fn first_to_allow<T>(
        &self,
        delegations: &[&Delegation],
        event: &Event,
        judge: impl Fn(&Delegation) -> Result<T, Refusal>,
    ) -> Result<(Name, T), Refusal> {
        let mut first_refusal = None;
        for delegation in delegations.iter().filter(|it| covers(&self.view(), it, event)) {
            match judge(delegation) {
                Ok(value) => return Ok((self.policy.roles.name(delegation.role).clone(), value)),
                Err(refusal) => _ = first_refusal.get_or_insert(refusal),
            }
        }
        Err(first_refusal.unwrap_or_else(|| {
            let message = format!("`{event}` is not delegated to your active roles");
            Refusal::new(Reason::NotDelegated, message, "`rbacctl whoami` shows what is")
        }))
    }

    fn end_of_term(&self, delegation: &Delegation) -> Instant {
        let zone = &self.policy.roles[delegation.role].zone;
        delegation.longest.map_or(Instant::MAX, |it| it.after(self.now(), zone))
    }

    /// How long the event lasts. It must be over within `for` from now, or a row of delayed ones
    /// would last as long as the delegate liked.
    fn within_term(
        &self,
        delegation: &Delegation,
        event: &Event,
        [lasting, after]: [Option<Duration>; 2],
    ) -> Result<Option<Duration>, Refusal> {
        let Some(longest) = delegation.longest else { return Ok(lasting) };
        let latest = self.end_of_term(delegation);
        let start = after.map_or(self.now(), |it| it.after(self.now(), &self.policy.zone));
        let zone = match event {
            Event::Set(fact, _) => &self.policy.roles[self.role_id(fact.role())?].zone,
            _ if start <= latest => return Ok(None),
            _ => &self.policy.zone,
        };
        let end = lasting.map_or(latest, |it| it.after(start, zone));
        let exact = Duration::of_nanoseconds(end.since(start)).filter(|_| end <= latest);
        exact.map(Some).ok_or_else(|| {
            let name = self.policy.roles.name(delegation.role);
            let message = format!("what `{name}` raises must be over within {longest}");
            Refusal::new(Reason::NotDelegated, message, "shorten --for or --after")
        })
    }

    /// The second half of a swap ends when the first does. So a delegate's order that found no room
    /// is tried again, until each end of their own deassignments and disablings.
    pub(super) fn shortened(&self, order: &Order, refusal: &Refusal) -> Vec<Order> {
        if order.delegation.is_none() || !matches!(refusal.rule(), Reason::MaxUsers | Reason::Ssd) {
            return Vec::new();
        }
        let Effect { lasting, by, .. } = &order.effect;
        let latest = lasting.map_or(Instant::MAX, |it| it.after(self.now(), &self.policy.zone));
        let own = self
            .delegated_events()
            .filter(|it| it.by == by && matches!(it.event, Event::Set(_, false)));
        let ends: BTreeSet<Instant> = own.map(|it| it.ends).filter(|end| *end < latest).collect();
        let until = |end: Instant| {
            let lasting = Some(Duration::of_nanoseconds(end.since(self.now()))?);
            Some(Order { effect: Effect { lasting, ..order.effect.clone() }, ..order.clone() })
        };
        ends.into_iter().rev().take(HANDOVERS).filter_map(until).collect()
    }

    fn check_awaitable(&self, delegation: &Delegation, name: Option<&Name>) -> Result<(), Refusal> {
        let domain = self.policy.roles[delegation.role].domain;
        let is_foreign = |name: &&Name| {
            self.policy.domain_of_event(name) != domain && !delegation.raises(&self.policy, name)
        };
        let Some(name) = name.filter(is_foreign) else { return Ok(()) };
        let message = format!("the event `{name}` is not of the delegation's domain");
        Err(Refusal::new(Reason::NotDelegated, message, "a domain's events are named DOMAIN/NAME"))
    }

    fn check_gain(
        &self,
        user: &Name,
        delegation: &Delegation,
        event: &Event,
    ) -> Result<(), Refusal> {
        // They could as well reset their own.
        let mut awaited: Vec<_> =
            self.awaited().map(|(name, event)| (name.clone(), event)).collect();
        for own in self.delegated_events().filter(|it| it.by == &**user) {
            let is_own = |(name, event): &(Name, Event)| {
                (Some(name), event) == (own.until_event, &own.event)
            };
            awaited.iter().position(is_own).map(|index| awaited.swap_remove(index));
        }
        let mut delegates = Delegates::of(self.view().everywhere(), awaited, self.now());
        self.state.pending.values().for_each(|it| delegates.foresee(&it.effect.event));
        let Some(message) = delegates.objection(user, delegation, event) else { return Ok(()) };
        let advice = "ask an administrator, who can also list the role in the delegation's `gain`";
        Err(Refusal::new(Reason::DelegateGains, message, advice))
    }

    fn check_room(&self, user: &Name) -> Result<(), Refusal> {
        let standing = self.state.overrides.values().flatten().filter(|it| it.by == **user);
        let pending = self.state.pending.values().filter(|it| it.cause.as_ref() == Some(user));
        if standing.count() < STANDING_PER_DELEGATE && pending.count() < PENDING_PER_DELEGATE {
            return Ok(());
        }
        let message = "too many of your events are standing or pending";
        Err(Refusal::new(Reason::TooMany, message, "reset some, or wait until they are over"))
    }
}
