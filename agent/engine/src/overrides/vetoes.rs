//! What no run-time event may bring about, now or at any time to come.

use rbac_policy::check::new_fault;
use rbac_policy::constraints::{
    Breach, breaches_in_role, enabling_breaches, first_crowd, first_known, ssd_breaches,
};
use rbac_policy::{OverrideStacks, Policy, View};
use rbac_terms::{Fact, Instant, Person, Reason, Refusal, RoleId};

pub(super) struct Veto<'a> {
    before: View<'a>,
    after: View<'a>,
    now: Instant,
}

impl<'a> Veto<'a> {
    pub fn between(
        view: &View<'a>,
        now: Instant,
        before: &'a OverrideStacks,
        after: &'a OverrideStacks,
    ) -> Self {
        let [before, after] = [before, after].map(|all| View { overrides: Some(all), ..*view });
        Self { before, after, now }
    }

    pub fn check_constraints(&self, fact: &Fact) -> Result<(), Refusal> {
        let policy = self.after.policy;
        let Some(role) = policy.roles.id(fact.role()) else { return Ok(()) };
        let of_person = |person: &Person, advice| {
            self.check_separation(|view| ssd_breaches(view, person), person, advice)
        };
        match fact {
            Fact::Assigned { user, .. } => {
                let person = self.after.person(user);
                let advice = "deassign the other role first, or end this one sooner with --for";
                of_person(&person, advice)?;
                self.check_cardinality(&person, role)
            }
            Fact::Enabled { .. } => {
                let advice = "disable the other role first, or end this sooner with --for";
                self.check_separation(enabling_breaches, &Person::default(), advice)
            }
            Fact::Granted { .. } if separates_permissions(policy) => {
                let advice = "revoke the other permission first, or end this one sooner with --for";
                for (id, _) in policy.roles.iter() {
                    let holder = Person::named(&format!("whoever has `{}`", policy.roles.name(id)));
                    self.check_separation(|view| breaches_in_role(view, id), &holder, advice)?;
                }
                self.after.people().iter().try_for_each(|person| of_person(person, advice))
            }
            Fact::Granted { .. } => Ok(()),
        }
    }

    /// Refuses a breach that `find` sees after the change at a time when it saw none before.
    fn check_separation(
        &self,
        find: impl Fn(&View<'a>) -> Vec<Breach<'a>>,
        person: &Person,
        advice: &str,
    ) -> Result<(), Refusal> {
        for breach in find(&self.after) {
            let mut known = find(&self.before).into_iter();
            let known = known.find(|old| std::ptr::eq(old.constraint, breach.constraint));
            let added = breach.during.without(&known.map(|old| old.during).unwrap_or_default());
            if let Some(at) = first_known(&self.after, &added, self.now) {
                let message = format!(
                    "{}{}, which breaks {}",
                    breach.cause(self.after.policy, person, "would be"),
                    self.starting(at),
                    breach.constraint.describe("SSD", self.after.policy),
                );
                return Err(Refusal::new(Reason::Ssd, message, advice));
            }
        }
        Ok(())
    }

    fn check_cardinality(&self, person: &Person, role: RoleId) -> Result<(), Refusal> {
        // Taking a user out of a role that is too full must still be possible.
        let added = self.after.assigned(person, role).without(&self.before.assigned(person, role));
        let Some(crowd) = first_crowd(&self.after, role, &added, self.now) else { return Ok(()) };
        let message = format!(
            "role `{}` would have {} users{}, but max_users is {}",
            self.after.policy.roles.name(role),
            crowd.users.len(),
            self.starting(crowd.at),
            crowd.most,
        );
        let advice = format!("deassign one of {} first", crowd.users.join(", "));
        Err(Refusal::new(Reason::MaxUsers, message, advice))
    }

    fn starting(&self, at: Instant) -> String {
        let zone = &self.after.policy.zone;
        if at > self.now { format!(" from {}", at.display(zone)) } else { String::new() }
    }

    /// An assignment or an enabling could open a chain of mappings that was closed.
    pub fn check_interoperation(&self, fact: &Fact) -> Result<(), Refusal> {
        let Self { before, after, now } = *self;
        let people = match fact {
            _ if after.policy.domains.len() == 1 => return Ok(()),
            Fact::Granted { object, .. } if !has_level(after.policy, object) => return Ok(()),
            Fact::Assigned { user, .. } => vec![before.person(user)],
            Fact::Enabled { .. } | Fact::Granted { .. } => before.people(),
        };
        let fault = people.iter().find_map(|person| new_fault([before, after], person, now));
        let advice = "remove or narrow the mapping or the clearance that leads there";
        fault.map_or(Ok(()), |fault| Err(Refusal::new(Reason::Interoperation, fault, advice)))
    }
}

/// Whether a grant on the object can decide who may have a role.
pub fn bears_on_activations(policy: &Policy, object: &str) -> bool {
    separates_permissions(policy) || has_level(policy, object)
}

fn has_level(policy: &Policy, object: &str) -> bool {
    policy.objects.id(object).is_some_and(|id| policy.objects[id].level.is_some())
}

fn separates_permissions(policy: &Policy) -> bool {
    policy.ssd.iter().any(|ssd| !ssd.permissions.is_empty())
}
