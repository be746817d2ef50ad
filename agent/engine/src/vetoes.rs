//! What no run-time event may bring about, now or at any time to come.

use rbac_policy::calendar::Calendar;
use rbac_policy::check::new_fault;
use rbac_policy::constraints::{
    Breach, breaches_in_role, enabling_breaches, first_crowd, first_known, ssd_breaches,
};
use rbac_policy::view::{Overrides, View};
use rbac_terms::accounts::Person;
use rbac_terms::event::Fact;
use rbac_terms::names::RoleId;
use rbac_terms::refusal::{Reason, Refusal};
use rbac_terms::time::Instant;

use crate::Engine;

impl Engine {
    pub(super) fn check_constraints(
        &self,
        fact: &Fact,
        before: &Overrides,
        after: &Overrides,
    ) -> Result<(), Refusal> {
        let Some(role) = self.policy.roles.id(fact.role()) else { return Ok(()) };
        let views = [before, after].map(|overrides| self.exhaustive_view(overrides));
        let of_person = |person: &Person, advice| {
            self.check_separation(views, |view| ssd_breaches(view, person), person, advice)
        };
        match fact {
            Fact::Assigned { user, .. } => {
                let person = self.person(user);
                of_person(
                    &person,
                    "deassign the other role first, or end this one sooner with --for",
                )?;
                self.check_cardinality(views, &person, role)
            }
            Fact::Enabled { .. } => {
                let advice = "disable the other role first, or end this sooner with --for";
                self.check_separation(views, enabling_breaches, &Person::default(), advice)
            }
            Fact::Granted { .. } if self.separates_permissions() => {
                let advice = "revoke the other permission first, or end this one sooner with --for";
                for (id, _) in self.policy.roles.iter() {
                    let holder =
                        Person::named(&format!("whoever has `{}`", self.policy.roles.name(id)));
                    self.check_separation(
                        views,
                        |view| breaches_in_role(view, id),
                        &holder,
                        advice,
                    )?;
                }
                views[1].people().iter().try_for_each(|person| of_person(person, advice))
            }
            Fact::Granted { .. } => Ok(()),
        }
    }

    pub(super) fn has_level(&self, object: &str) -> bool {
        self.policy.objects.id(object).is_some_and(|id| self.policy.objects[id].level.is_some())
    }

    pub(super) fn separates_permissions(&self) -> bool {
        self.policy.ssd.iter().any(|ssd| !ssd.permissions.is_empty())
    }

    /// Refuses a breach that `find` sees after the change at a time when it saw none before.
    fn check_separation<'a>(
        &self,
        [before, after]: [View<'a>; 2],
        find: impl Fn(&View<'a>) -> Vec<Breach<'a>>,
        person: &Person,
        advice: &str,
    ) -> Result<(), Refusal> {
        for breach in find(&after) {
            let known = find(&before)
                .into_iter()
                .find(|old| std::ptr::eq(old.constraint, breach.constraint));
            let added = breach.during.without(&known.map(|old| old.during).unwrap_or_default());
            if let Some(at) = first_known(&after, &added, self.now()) {
                let message = format!(
                    "{}{}, which breaks {}",
                    breach.cause(&self.policy, person, "would be"),
                    self.starting(at),
                    breach.constraint.describe("SSD", &self.policy),
                );
                return Err(Refusal::new(Reason::Ssd, message, advice));
            }
        }
        Ok(())
    }

    fn check_cardinality(
        &self,
        [before, after]: [View; 2],
        person: &Person,
        role: RoleId,
    ) -> Result<(), Refusal> {
        // Taking a user out of a role that is too full must still be possible.
        let added = after.assigned(person, role).without(&before.assigned(person, role));
        let Some(crowd) = first_crowd(&after, role, &added, self.now()) else { return Ok(()) };
        let message = format!(
            "role `{}` would have {} users{}, but max_users is {}",
            self.policy.roles.name(role),
            crowd.users.len(),
            self.starting(crowd.at),
            crowd.most,
        );
        Err(Refusal::new(
            Reason::MaxUsers,
            message,
            format!("deassign one of {} first", crowd.users.join(", ")),
        ))
    }

    fn starting(&self, at: Instant) -> String {
        if at > self.now() { format!(" from {}", self.show(at)) } else { String::new() }
    }

    /// An assignment or an enabling could open a chain of mappings that was closed.
    pub(super) fn check_interoperation(
        &self,
        fact: &Fact,
        after: &Overrides,
    ) -> Result<(), Refusal> {
        if self.policy.domains.len() == 1 {
            return Ok(());
        }
        let people: Vec<Person> = match fact {
            Fact::Assigned { user, .. } => vec![self.person(user)],
            Fact::Enabled { .. } => self.view().people(),
            Fact::Granted { object, .. } if self.has_level(object) => self.view().people(),
            Fact::Granted { .. } => Vec::new(),
        };
        let views = [&self.state.overrides, after].map(|overrides| self.exhaustive_view(overrides));
        let fault = people.iter().find_map(|person| new_fault(views, person, self.now()));
        fault.map_or(Ok(()), |fault| {
            Err(Refusal::new(
                Reason::Interoperation,
                fault,
                "remove or narrow the mapping or the clearance that leads there",
            ))
        })
    }

    fn exhaustive_view<'a>(&'a self, overrides: &'a Overrides) -> View<'a> {
        // Copies of the engine that stand at other times share it, so it must not start from now.
        let calendar = self
            .exhaustive
            .get_or_init(|| Calendar::exhaustive(&self.policy, self.calendar.range().from));
        View { overrides: Some(overrides), calendar, ..self.view().everywhere() }
    }

    /// Checks, after a reload, that no standing event breaks the new constraints.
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
