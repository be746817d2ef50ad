//! What no run-time event may bring about, now or at any time to come.

use super::{Engine, Reason, Refusal};
use crate::calendar::Calendar;
use crate::check::forbidden_gain;
use crate::constraints::{first_known, overcrowding, ssd_breaches};
use crate::event::Fact;
use crate::policy::Person;
use crate::time::Instant;
use crate::view::{Overrides, View};

impl Engine {
    pub(super) fn check_constraints(
        &self,
        fact: &Fact,
        before: &Overrides,
        after: &Overrides,
    ) -> Result<(), Refusal> {
        let (Fact::Assigned { user, .. }, Some(role)) = (fact, self.policy.roles.id(fact.role()))
        else {
            return Ok(());
        };
        let (policy, now) = (&*self.policy, self.now());
        let [before, after] = [before, after].map(|overrides| self.exhaustive_view(overrides));
        let starting =
            |at: Instant| if at > now { format!(" from {}", self.show(at)) } else { String::new() };

        let person = self.person(user);
        let standing = ssd_breaches(&before, &person);
        for breach in ssd_breaches(&after, &person) {
            let known = standing.iter().find(|old| std::ptr::eq(old.constraint, breach.constraint));
            let added =
                known.map_or(breach.during.clone(), |old| breach.during.without(&old.during));
            if let Some(at) = first_known(&after, &added, now) {
                let (roles, rule) =
                    (policy.role_names(breach.roles), breach.constraint.describe("SSD", policy));
                let message = format!(
                    "{user} would be authorized for {roles}{}, which breaks {rule}",
                    starting(at)
                );
                return Err(Refusal::new(
                    Reason::Ssd,
                    message,
                    "deassign the other role first, or end this one sooner with --for",
                ));
            }
        }
        // Taking a user out of a role that is too full must still be possible.
        let added = after.assigned(&person, role).without(&before.assigned(&person, role));
        match (overcrowding(&after, role, &added, now), policy.roles[role].max_users) {
            (Some((at, users)), Some((most, _))) => {
                let message = format!(
                    "role `{}` would have {} users{}, but max_users is {most}",
                    fact.role(),
                    users.len(),
                    starting(at)
                );
                Err(Refusal::new(
                    Reason::MaxUsers,
                    message,
                    format!("deassign one of {} first", users.join(", ")),
                ))
            }
            _ => Ok(()),
        }
    }

    /// An assignment or an enabling could open a chain of mappings that was closed.
    pub(super) fn check_interoperation(
        &self,
        fact: &Fact,
        after: &Overrides,
    ) -> Result<(), Refusal> {
        if self.policy.mappings.is_empty() {
            return Ok(());
        }
        let people: Vec<Person> = match fact {
            Fact::Assigned { user, .. } => vec![self.person(user)],
            Fact::Enabled { .. } => self.policy.everyone().map(|(person, _)| person).collect(),
            Fact::Granted { .. } => Vec::new(),
        };
        let [before, after] =
            [&self.state.overrides, after].map(|overrides| self.exhaustive_view(overrides));
        for person in &people {
            if let Some(gain) = forbidden_gain(&after, person, self.now())
                .filter(|_| forbidden_gain(&before, person, self.now()).is_none())
            {
                return Err(Refusal::new(
                    Reason::Interoperation,
                    gain,
                    "remove or narrow a mapping on that chain",
                ));
            }
        }
        Ok(())
    }

    fn exhaustive_view<'a>(&'a self, overrides: &'a Overrides) -> View<'a> {
        // Copies of the engine that stand at other times share it, so it must not start from now.
        let calendar = self
            .exhaustive
            .get_or_init(|| Calendar::exhaustive(&self.policy, self.calendar.range().from));
        View { overrides: Some(overrides), ..View::of(&self.policy, calendar) }
    }

    /// Checks, after a reload, that no standing assignment breaks the new constraints.
    pub(super) fn check_overrides(&self) -> Result<(), Refusal> {
        for (fact, stack) in &self.state.overrides {
            if let Some(event) = stack.iter().find(|event| event.value) {
                self.check_constraints(fact, &Overrides::new(), &self.state.overrides).map_err(
                    |refusal| Refusal {
                        message: format!("with the standing `{fact}`, {}", refusal.message),
                        advice: format!("first run `rbacctl reset {}`", event.id),
                        ..refusal
                    },
                )?;
            }
        }
        Ok(())
    }
}
