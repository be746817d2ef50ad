//! Separations of duty and walls.

use jiff::tz::TimeZone;
use rbac_terms::{DomainId, Duration, Location, Name, ObjectId, Op, RoleId, When};

use super::{Period, Policy};

/// A separation of duty, static or dynamic, or a wall.
#[derive(Debug)]
pub struct Separation {
    pub at: Location,
    pub name: Option<String>,
    pub roles: Vec<RoleId>,
    pub n: usize,
    pub when: When,
    pub per_session: bool,
    pub domain: DomainId,
    /// For its period and its lapse.
    pub zone: TimeZone,
    /// An SSD on the roles being enabled, whoever has them.
    pub on_enabling: bool,
    /// What an SSD keeps apart instead of roles.
    pub permissions: Vec<(Op, ObjectId)>,
    /// Those whom an SSD counts as one person.
    pub users: Vec<Name>,
    /// For a DSD: a role counts until the end of the period in which it was in force.
    pub per: Option<Period>,
    /// For a wall: how long a side counts after its last activation.
    pub lapses: Option<Duration>,
}

impl Separation {
    /// ``DSD `shifts` (no 2 of day-doctor, night-doctor)``
    pub fn describe(&self, kind: &str, policy: &Policy) -> String {
        let name = self.name.as_ref().map_or_else(String::new, |name| format!(" `{name}`"));
        let when = self.when.map(|_| format!("during {}", policy.schedule_label(self.when)));
        let terms = self.terms(policy).into_iter().chain(when).map(|term| format!(", {term}"));
        let (members, terms) = (self.members(policy).join(", "), terms.collect::<String>());
        format!("{kind}{name} (no {} of {members}{terms})", self.n)
    }

    /// The names of its roles or permissions.
    pub(crate) fn members(&self, policy: &Policy) -> Vec<String> {
        let roles = self.roles.iter().map(|role| policy.roles.name(*role).to_string());
        roles.chain(self.permissions.iter().map(|it| policy.permission_name(*it))).collect()
    }

    /// What it says besides its members, its number and its window.
    pub fn terms(&self, policy: &Policy) -> Vec<String> {
        let terms = [
            self.on_enabling.then(|| "enabled together".to_owned()),
            (!self.users.is_empty()).then(|| format!("with {} as one", self.users.join(" and "))),
            self.per.map(|per| format!("within one {}", per.label(policy))),
            self.lapses.map(|lapses| format!("lapsing after {lapses}")),
        ];
        terms.into_iter().flatten().collect()
    }
}

impl Policy {
    pub fn permission_name(&self, (op, object): (Op, ObjectId)) -> String {
        format!("{op} on {}", self.objects.name(object))
    }

    /// Those whom some SSD counts as one person with `user`.
    pub fn counted_with<'a>(&'a self, user: &'a Name) -> impl Iterator<Item = &'a Name> {
        let sets = self.ssd.iter().filter(move |ssd| ssd.users.contains(user));
        sets.flat_map(|ssd| &ssd.users).filter(move |other| *other != user)
    }
}
