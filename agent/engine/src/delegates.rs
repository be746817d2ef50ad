//! Run-time events by someone who is no administrator, and has a role with `administers`.

use rbac_policy::delegation::{Delegates, covers};
use rbac_policy::{Delegation, View};
use rbac_terms::{Duration, Event, Instant, Name, Reason, Refusal};

use crate::overrides::{Delegated, Effect, Overrides, end_of};

/// That of a trigger that states none, so that an administrator and any stated priority come first.
pub const DELEGATE_PRIORITY: i64 = 0;

/// Judges what one user does as a delegate.
pub struct Delegate<'a> {
    view: View<'a>,
    now: Instant,
    overrides: &'a Overrides,
    user: &'a Name,
}

impl<'a> Delegate<'a> {
    pub fn of(view: View<'a>, now: Instant, overrides: &'a Overrides, user: &'a Name) -> Self {
        Self { view, now, overrides, user }
    }

    /// The role whose delegation allows them to raise the event, and how long it then lasts.
    pub fn allow_command(
        &self,
        delegations: &[&Delegation],
        event: &Event,
        [lasting, after]: [Option<Duration>; 2],
        until_event: Option<&Name>,
    ) -> Result<(Name, Option<Duration>), Refusal> {
        self.first_to_allow(delegations, event, |delegation| {
            self.check_awaitable(delegation, until_event)?;
            let lasting = self.within_term(delegation, event, [lasting, after])?;
            self.check_gain(delegation, event).map(|()| lasting)
        })
    }

    /// The role whose delegation allows them to drop the event `id`.
    pub fn allow_reset(&self, delegations: &[&Delegation], id: u64) -> Result<Name, Refusal> {
        let refusal = |message: String| {
            Refusal::new(Reason::NotDelegated, message, "an administrator can reset it")
        };
        // One that is not theirs to see gets the same answer as one that does not exist.
        let raised = self.overrides.delegated(&self.view).find(|raised| raised.id == id);
        let Some(Delegated { event, by, ends, .. }) =
            raised.filter(|raised| is_within(&self.view, delegations, &raised.event))
        else {
            let message = format!("no delegate has raised an event {id} within your delegation");
            return Err(refusal(message));
        };
        let judge = |delegation: &Delegation| match event.opposite() {
            // That their own would end was judged when they raised it.
            _ if by == &**self.user => Ok(()),
            Some(undoing) if ends <= self.end_of_term(delegation) => {
                self.check_gain(delegation, &undoing)
            }
            _ => Err(refusal(format!("you could not raise the opposite of {by}'s event {id}"))),
        };
        Ok(self.first_to_allow(delegations, &event, judge)?.0)
    }

    /// Judges a delayed event again as it falls due, and returns how long it lasts.
    pub fn allow_when_due(
        &self,
        role: &Name,
        effect: &Effect,
    ) -> Result<Option<Duration>, Refusal> {
        let (policy, now) = (self.view.policy, self.now);
        let (role, person) = (policy.role_id(role)?, self.view.person(self.user));
        let [actual, written] = [self.view, View { overrides: None, ..self.view }].map(|view| {
            let view = view.everywhere();
            view.usable(view.assigned_roles(&person)).remove(&role).unwrap_or_default()
        });
        // To be off shift is no matter. To be deassigned or suspended is.
        let is_delegate = !self.view.suspended(self.user).contains(now)
            && (actual.contains(now)
                || (!written.contains(now) && actual.first_from(now).is_some()));
        let delegations =
            Vec::from_iter(policy.roles[role].administers.iter().filter(|_| is_delegate));
        Ok(self.allow_command(&delegations, &effect.event, [effect.lasting, None], None)?.1)
    }

    fn first_to_allow<T>(
        &self,
        delegations: &[&Delegation],
        event: &Event,
        judge: impl Fn(&Delegation) -> Result<T, Refusal>,
    ) -> Result<(Name, T), Refusal> {
        let (roles, mut first_refusal) = (&self.view.policy.roles, None);
        for delegation in delegations.iter().filter(|listed| covers(&self.view, listed, event)) {
            match judge(delegation) {
                Ok(value) => return Ok((roles.name(delegation.role).clone(), value)),
                Err(refusal) => _ = first_refusal.get_or_insert(refusal),
            }
        }
        Err(first_refusal.unwrap_or_else(|| {
            let message = format!("`{event}` is not delegated to your active roles");
            Refusal::new(Reason::NotDelegated, message, "`rbacctl whoami` shows what is")
        }))
    }

    fn end_of_term(&self, delegation: &Delegation) -> Instant {
        end_of(delegation.longest, self.now, &self.view.policy.roles[delegation.role].zone)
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
        let (policy, latest) = (self.view.policy, self.end_of_term(delegation));
        let start = after.map_or(self.now, |delay| delay.after(self.now, &policy.zone));
        let zone = match event {
            Event::Set(fact, _) => &policy.roles[policy.role_id(fact.role())?].zone,
            _ if start <= latest => return Ok(None),
            _ => &policy.zone,
        };
        let end = lasting.map_or(latest, |lasting| lasting.after(start, zone));
        let exact = Duration::of_nanoseconds(end.since(start)).filter(|_| end <= latest);
        exact.map(Some).ok_or_else(|| {
            let name = policy.roles.name(delegation.role);
            let message = format!("what `{name}` raises must be over within {longest}");
            Refusal::new(Reason::NotDelegated, message, "shorten --for or --after")
        })
    }

    fn check_awaitable(&self, delegation: &Delegation, name: Option<&Name>) -> Result<(), Refusal> {
        let policy = self.view.policy;
        let is_foreign = |name: &&Name| {
            policy.domain_of_event(name) != policy.roles[delegation.role].domain
                && !delegation.raises(policy, name)
        };
        let Some(name) = name.filter(is_foreign) else { return Ok(()) };
        let message = format!("the event `{name}` is not of the delegation's domain");
        Err(Refusal::new(Reason::NotDelegated, message, "a domain's events are named DOMAIN/NAME"))
    }

    fn check_gain(&self, delegation: &Delegation, event: &Event) -> Result<(), Refusal> {
        // They could as well reset their own.
        let mut awaited: Vec<_> =
            self.overrides.awaited().map(|(name, event)| (name.clone(), event)).collect();
        for own in self.overrides.delegated(&self.view).filter(|raised| raised.by == &**self.user) {
            let is_own = |(name, event): &(Name, Event)| {
                (Some(name), event) == (own.until_event, &own.event)
            };
            awaited.iter().position(is_own).map(|index| awaited.swap_remove(index));
        }
        let mut delegates = Delegates::of(self.view.everywhere(), awaited, self.now);
        for order in self.overrides.pending().values() {
            delegates.foresee(&order.effect.event);
        }
        let Some(message) = delegates.objection(self.user, delegation, event) else {
            return Ok(());
        };
        let advice = "ask an administrator, who can also list the role in the delegation's `gain`";
        Err(Refusal::new(Reason::DelegateGains, message, advice))
    }
}

/// Whether one of the delegations lists the event, and the user that it names.
pub fn is_within(view: &View, delegations: &[&Delegation], event: &Event) -> bool {
    delegations.iter().any(|delegation| covers(view, delegation, event))
}
