//! Going on while the stored state cannot be read. A role is refused if the policy makes it
//! depend on what happened before.

use rbac_policy::entitlement::Entitlement;
use rbac_policy::view::only;
use rbac_terms::accounts::Person;
use rbac_terms::event::Event;
use rbac_terms::names::RoleId;
use rbac_terms::refusal::{Reason, Refusal};
use rbac_terms::time::{Instant, SECOND};

use crate::Engine;
use crate::state::State;

impl State {
    /// Its sessions are numbered above any of the lost state's. Otherwise, once that is restored,
    /// a process could find itself in someone else's session.
    pub fn standing_in(now: Instant) -> Self {
        let mut state = Self::starting(now);
        state.progress.sessions = (now.0 / SECOND).max(1 << 30) as u64;
        state
    }
}

impl Engine {
    /// From now on, refuses the roles that the lost state may have closed.
    pub fn stand_in(&mut self) {
        self.is_stand_in = true;
    }

    pub(super) fn check_loss(&self, holder: &Entitlement, role: RoleId) -> Result<(), Refusal> {
        let Some(cause) = self.is_stand_in.then(|| self.stored_need(holder, role)).flatten() else {
            return Ok(());
        };
        let name = self.policy.roles.name(role);
        Err(Refusal::new(
            Reason::StateLost,
            format!("role `{name}` depends on {cause}, and the state database cannot be used"),
            "an administrator must restore it; `rbacctl status` says how",
        ))
    }

    fn stored_need(&self, holder: &Entitlement, role: RoleId) -> Option<&'static str> {
        let (policy, person) = (&self.policy, &holder.person);
        if self.remaining(person, role).iter().any(|it| it.limits.adds_up()) {
            return Some("how much it has been used");
        }
        if policy.roles[role].approval.is_some() {
            return Some("approvals");
        }
        if !self.walled_within(holder, role).is_empty() {
            return Some("a wall");
        }
        if !self.kept_apart_within(holder, role).is_empty() {
            return Some("which roles its user has had");
        }
        self.rests_on_triggers(person, role).then_some("triggers")
    }

    /// A trigger may look at the role, or take away it, a junior's grant, or the senior that leads here.
    pub(super) fn rests_on_triggers(&self, person: &Person, role: RoleId) -> bool {
        let (view, policy) = (self.view(), &self.policy);
        if policy.triggers.is_empty() {
            return false;
        }
        let mut involved: Vec<RoleId> = view.contained(only(role)).into_keys().collect();
        let leads_here = |senior: &RoleId| {
            let reached = view.descend(only(*senior), |_, edge| {
                edge.activates.then(rbac_terms::timeline::Timeline::always)
            });
            reached.contains_key(&role)
        };
        involved.extend(view.activatable(person).into_keys().filter(leads_here));
        let is_involved = |event: &Event| {
            let name = match event {
                Event::Set(fact, _) => fact.role(),
                Event::Activate(holders) | Event::Deactivate(holders) => &holders.role,
                Event::Named(_) => return false,
            };
            policy.roles.id(name).is_some_and(|id| involved.contains(&id))
        };
        let mut events = policy.triggers.iter().flat_map(|it| it.effects.iter().chain([&it.on]));
        // Another host's trigger can only count the activations that it has been told of.
        let mut counted = (policy.triggers.iter().filter(|_| self.member.is_some()))
            .flat_map(|it| it.conditions.iter().map(|condition| &condition.0))
            .filter(|it| !matches!(it, Event::Set(..)));
        events.any(is_involved) || counted.any(is_involved)
    }
}
