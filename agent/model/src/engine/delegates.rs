//! Run-time events by someone who is no administrator, and has a role with `administers`.

use super::events::Order;
use super::state::{Effect, SessionId};
use super::{Engine, Reason, Refusal};
use crate::delegation::{Chain, Delegates, covers};
use crate::event::{Event, Fact};
use crate::policy::{Delegation, Name, RoleId};
use crate::time::Duration;

/// That of a trigger that states none, so that an administrator and any stated priority come first.
pub const DELEGATE_PRIORITY: i64 = 0;
/// A delegate's own overrides and everyone's pending events, together.
const STANDING_EVENTS: usize = 4096;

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

    /// Those of them that list the event, and the user that it names.
    pub fn delegations_over(&self, session: SessionId, event: &Event) -> Vec<&Delegation> {
        let mut all = self.delegations_in(session);
        all.retain(|it| covers(&self.view(), it, event));
        all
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
        let (role, lasting) = self.first_to_allow(session, &event, |delegation| {
            let lasting = self.within_term(delegation, &event, [lasting, after])?;
            self.check_gain(&user, delegation, &event).map(|()| lasting)
        })?;
        self.check_room(&user)?;
        let effect = Effect { event, lasting, priority: DELEGATE_PRIORITY, by: user.to_string() };
        let order = Order { effect, until_event, delegation: Some(role.clone()) };
        Ok((self.carry_out(order, after)?, role))
    }

    /// [`Self::reset`] by the session's user. Also returns the role that allowed it.
    pub fn reset_as_delegate(
        &mut self,
        session: SessionId,
        id: u64,
    ) -> Result<(Event, Name), Refusal> {
        let user = self.session(session)?.user.clone();
        let found = self.delegated_events().find(|(its, ..)| *its == id);
        // One that is not theirs to see gets the same answer as one that does not exist.
        let (_, event, by, _) = (found)
            .filter(|(_, event, ..)| !self.delegations_over(session, event).is_empty())
            .ok_or_else(|| {
                let message =
                    format!("no delegate has raised an event {id} within your delegation");
                Refusal::new(Reason::NotDelegated, message, "an administrator can reset any other")
            })?;
        // That their own would end was judged when they raised it.
        let undoing = event.opposite().filter(|_| by != &*user);
        let (role, ()) = self.first_to_allow(session, &event, |delegation| {
            undoing.iter().try_for_each(|it| self.check_gain(&user, delegation, it))
        })?;
        Ok((self.reset(id)?, role))
    }

    /// Each that stands or is pending: its id, itself, who raised it, and in which role.
    fn delegated_events(&self) -> impl Iterator<Item = (u64, Event, &str, &Name)> {
        let standing = self.state.overrides.iter().flat_map(|(fact, stack)| {
            stack.iter().filter_map(|it| {
                Some((it.id, Event::Set(fact.clone(), it.value), &*it.by, it.delegation.as_ref()?))
            })
        });
        standing.chain(self.state.pending.iter().filter_map(|(id, it)| {
            Some((*id, it.effect.event.clone(), &*it.effect.by, it.delegation.as_ref()?))
        }))
    }

    fn first_to_allow<T>(
        &self,
        session: SessionId,
        event: &Event,
        judge: impl Fn(&Delegation) -> Result<T, Refusal>,
    ) -> Result<(Name, T), Refusal> {
        let mut first_refusal = None;
        for delegation in self.delegations_over(session, event) {
            match judge(delegation) {
                Ok(value) => return Ok((self.policy.roles.name(delegation.role).clone(), value)),
                Err(refusal) => _ = first_refusal.get_or_insert(refusal),
            }
        }
        Err(first_refusal.unwrap_or_else(|| {
            let all = self.delegations_in(session).into_iter();
            let all: Vec<String> = all.map(|it| it.describe(&self.policy)).collect();
            let message = format!("`{event}` is not delegated to your active roles");
            Refusal::new(Reason::NotDelegated, message, format!("they may: {}", all.join("; and ")))
        }))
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
        let latest = longest.after(self.now(), &self.policy.roles[delegation.role].zone);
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

    fn check_gain(
        &self,
        user: &Name,
        delegation: &Delegation,
        event: &Event,
    ) -> Result<(), Refusal> {
        let awaited = self.awaited().map(|(name, event)| (name.clone(), event)).collect();
        let delegates = Delegates::of(self.view(), self.view().people(), awaited);
        let mut chains = delegates.chains(&self.person(user), delegation, event).into_iter();
        let refused =
            chains.find(|it| !it.is_allowed).or_else(|| self.completed_by(&delegates, event));
        let Some(chain) = refused else { return Ok(()) };
        let advice = "ask an administrator, who can also list the role in the delegation's `gain`";
        Err(Refusal::new(Reason::DelegateGains, chain.describe(), advice))
    }

    /// A delegate who has enabled a role would gain by that once another assigns it to them.
    fn completed_by(&self, delegates: &Delegates, event: &Event) -> Option<Chain> {
        let Event::Set(Fact::Assigned { user, role }, true) = event else { return None };
        let (person, role) = (self.person(user), self.policy.roles.id(role)?);
        self.delegated_events().filter(|(_, _, by, _)| *by == &**user).find_map(
            |(_, own, _, through)| {
                let allowing = &self.policy.roles[self.policy.roles.id(through)?].administers;
                delegates.gain_once_assigned(&person, role, allowing, &own)
            },
        )
    }

    fn check_room(&self, user: &Name) -> Result<(), Refusal> {
        let own = self.state.overrides.values().flatten().filter(|it| it.by == **user).count();
        if own + self.state.pending.len() < STANDING_EVENTS {
            return Ok(());
        }
        let message = format!("{STANDING_EVENTS} events are standing or pending");
        Err(Refusal::new(Reason::TooMany, message, "reset some, or wait until they are over"))
    }
}
