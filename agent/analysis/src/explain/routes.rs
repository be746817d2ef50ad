//! The roles through which one person may come to one access, and what stands in the way of each.

use std::collections::BTreeMap;

use rbac_engine::Engine;
use rbac_policy::approvers::Approvers;
use rbac_policy::{
    Categories, Circumstances, Entitlement, Label, Roles, Subject, View, apply_categories,
};
use rbac_terms::{Name, ObjectId, Op, Person, Reason, Refusal, RoleId, Timeline};

use super::{Allowance, Explanation, Link, plain};
use crate::prospects;

#[derive(Clone, Copy)]
pub(super) struct Asker<'a> {
    pub engine: &'a Engine,
    pub holder: &'a Entitlement<'a>,
    pub person: &'a Person,
    pub op: Op,
    pub circumstances: Circumstances,
    /// Which kind of role is being asked about.
    pub by_level: bool,
    /// With none, the best that the person is cleared for.
    pub label: Option<&'a Label>,
    /// With none, approvals are taken as given.
    pub approvers: Option<&'a Approvers<'a>>,
}

/// One role that has a grant for the access, or inherits one.
pub(super) struct Route {
    role: RoleId,
    /// When its grants allow the access, if it is active.
    allows: Timeline,
    pub obstacle: Option<Refusal>,
}

impl<'a> Asker<'a> {
    pub(super) fn of(engine: &'a Engine, holder: &'a Entitlement<'a>, op: Op) -> Self {
        Self {
            engine,
            holder,
            person: &holder.person,
            op,
            circumstances: Circumstances::NONE,
            by_level: false,
            label: None,
            approvers: None,
        }
    }

    pub(super) fn view(&self) -> View<'a> {
        self.engine.view().given(self.circumstances)
    }

    /// An object with a level and ordinary grants needs both to agree.
    pub(super) fn about(&self, object: ObjectId, chosen: &[RoleId], confined: bool) -> Explanation {
        let policy = self.engine.policy();
        let of_kind = |by_level: bool| -> Vec<RoleId> {
            chosen
                .iter()
                .copied()
                .filter(|it| policy.roles[*it].level.is_some() == by_level)
                .collect()
        };
        let by_grant = policy.objects[object]
            .needs_grant
            .then(|| self.by_one_kind(object, &of_kind(false), confined));
        let by_level =
            (self.op.needs_of_level()).filter(|_| policy.objects[object].level.is_some()).map(
                |op| Self { by_level: true, op, ..*self }.by_one_kind(object, &of_kind(true), true),
            );
        let both = by_level.chain(by_grant).reduce(|level, grant| {
            let chain = [level.chain.clone(), grant.chain.clone()].concat();
            let summary = if level.allowed && grant.allowed {
                format!("{}, and {}", level.summary, grant.summary)
            } else {
                String::new()
            };
            let deciding = if level.allowed { grant } else { level };
            Explanation {
                chain,
                summary: if summary.is_empty() { deciding.summary.clone() } else { summary },
                ..deciding
            }
        });
        let answer = both.unwrap_or_else(|| self.ungranted(object, chosen));
        let rests_on_roles =
            answer.allowed && (answer.role.is_some() || policy.objects[object].level.is_some());
        match self.check_session(chosen).err().filter(|_| rests_on_roles) {
            Some(refusal) => {
                let link = Link {
                    holds: false,
                    text: "one session can have all the roles asked about".into(),
                };
                let chain = [answer.chain, vec![link]].concat();
                let denial = plain(Err(refusal.rule()), refusal.message, Some(refusal.advice));
                Explanation { role: answer.role, chain, ..denial }
            }
            None => answer,
        }
    }

    /// Whether the engine would open a session with all of `chosen`.
    fn check_session(&self, chosen: &[RoleId]) -> Result<(), Refusal> {
        self.engine.could_hold_together(&self.person.name, chosen)?;
        self.label.map_or(Ok(()), |label| {
            rbac_engine::check_clearance(self.engine.policy(), self.holder, label)
        })?;
        chosen.iter().try_for_each(|role| self.check_role(*role))
    }

    /// Whether the person has the role active, or could activate it.
    fn check_role(&self, role: RoleId) -> Result<(), Refusal> {
        let (engine, user) = (self.engine, &self.person.name);
        if !prospects::active_during(engine, user, role).is_never() {
            return Ok(());
        }
        for half in std::iter::once(role).chain(engine.policy().partner(role)) {
            engine.could_activate(user, None)(half)?;
        }
        self.approvers
            .map_or(Ok(()), |approvers| prospects::check_approvers(engine, approvers, user, role))
    }

    /// Whose grants the person has while the role is active.
    fn given_by(&self, role: RoleId) -> Roles {
        let (policy, mut roles) = (self.engine.policy(), self.holder.inherited(role));
        match self.label {
            Some(label) => apply_categories(policy, &mut roles, &label.categories),
            None => self.holder.add_carriers(&mut roles),
        }
        roles
    }

    fn by_one_kind(
        &self,
        object: ObjectId,
        chosen: &[RoleId],
        ignores_public: bool,
    ) -> Explanation {
        let policy = self.engine.policy();
        let (op, name) = (self.op, policy.objects.name(object));
        if !ignores_public && self.view().is_public(op, object) {
            return plain(
                Ok(Allowance::Public),
                format!("object `{name}` lists {op} as public"),
                None,
            );
        }
        let candidates = if chosen.is_empty() { self.candidates() } else { chosen.to_vec() };
        let Some(route) = self.best(object, &candidates) else {
            return self.ungranted(object, chosen);
        };
        let role = policy.roles.name(route.role);
        let mut answer = match route.obstacle {
            None => plain(
                Ok(Allowance::Granted),
                format!("role `{role}` allows {op} on `{name}`"),
                None,
            ),
            Some(refusal) => plain(Err(refusal.rule()), refusal.message, Some(refusal.advice)),
        };
        answer.role = Some(role.clone());
        answer.chain = self.chain(route.role, object);
        answer
    }

    pub(super) fn candidates(&self) -> Vec<RoleId> {
        let roles = self.holder.activatable().into_keys();
        roles
            .filter(|role| self.engine.policy().roles[*role].level.is_some() == self.by_level)
            .collect()
    }

    /// A route that is open, or else the one that opens first.
    pub(super) fn best(&self, object: ObjectId, roles: &[RoleId]) -> Option<Route> {
        let activatable = self.holder.activatable();
        roles.iter().filter_map(|role| self.route(*role, object)).min_by_key(|route| {
            let open = activatable.get(&route.role).map(|it| it.intersection(&route.allows));
            let opens = open.and_then(|open| open.first_from(self.engine.now()));
            let role = &self.engine.policy().roles[route.role];
            (
                route.obstacle.is_some(),
                opens.is_none(),
                opens,
                role.approval.is_some()
                    && !prospects::cleared_during(self.engine, self.person, route.role)
                        .contains(self.engine.now()),
                role.authenticate.is_some(),
                self.engine.view().inherited(route.role).len(),
            )
        })
    }

    pub(super) fn route(&self, role: RoleId, object: ObjectId) -> Option<Route> {
        let (view, policy, now) = (self.view(), self.engine.policy(), self.engine.now());
        let granting: Vec<_> = self
            .given_by(role)
            .into_iter()
            .filter(|(junior, _)| self.has_grant(*junior, object))
            .collect();
        if granting.is_empty() {
            return None;
        }
        let through = |(junior, inherited): &(RoleId, Timeline)| {
            inherited.intersection(&view.allows(*junior, self.op, object))
        };
        let allows =
            granting.iter().map(through).fold(Timeline::never(), |all, one| all.union(&one));
        let (op, name, role_name) = (self.op, policy.objects.name(object), policy.roles.name(role));

        let mut obstacle = self.check_role(role).err();
        if obstacle.is_none() && !allows.contains(now) {
            let by_hierarchy = view.inherited(role);
            let is_withheld = granting.iter().any(|(junior, inherited)| {
                by_hierarchy.get(junior).is_some_and(|it| it.without(inherited).contains(now))
            });
            let (reason, message) = if is_withheld {
                let message = format!(
                    "the principle of security would be broken: role `{role_name}` has {op} on `{name}` by a mapping, but {}'s own domain does not give them that on these terms",
                    self.person.name,
                );
                (Reason::Interoperation, message)
            } else if granting.iter().any(|(_, inherited)| inherited.contains(now)) {
                (
                    Reason::GrantClosed,
                    format!("role `{role_name}` is not granted {op} on `{name}` at this time"),
                )
            } else {
                (
                    Reason::HierarchyClosed,
                    format!(
                        "role `{role_name}` has {op} on `{name}` only through a junior that is disabled or out of its window"
                    ),
                )
            };
            let advice =
                format!("an administrator can run `rbacctl grant {role_name} {op} {name}`");
            obstacle = Some(Refusal::new(reason, message, advice));
        }
        let closed = [
            Reason::RoleDisabled,
            Reason::AssignmentClosed,
            Reason::HierarchyClosed,
            Reason::GrantClosed,
        ];
        if let Some(obstacle) =
            obstacle.as_mut().filter(|it| closed.iter().any(|reason| it.is(*reason)))
        {
            let open = self.holder.activatable().get(&role).map(|it| it.intersection(&allows));
            if let Some(opens) = open.and_then(|open| open.first_from(now)) {
                obstacle.advice = format!("it opens {}", opens.display(&policy.zone));
            }
        }
        Some(Route { role, allows, obstacle })
    }

    pub(super) fn has_grant(&self, role: RoleId, object: ObjectId) -> bool {
        if self.engine.policy().roles[role].level.is_some() != self.by_level {
            return false;
        }
        let written = self.engine.policy().roles[role].grants_on(object);
        written.iter().any(|it| {
            it.holds_in(Some(self.circumstances)) && self.op.allowed_by().any(|op| op == it.op)
        }) || !self.view().allows(role, self.op, object).is_never()
    }

    fn ungranted(&self, object: ObjectId, chosen: &[RoleId]) -> Explanation {
        let policy = self.engine.policy();
        let (user, op, name) = (&self.person.name, self.op, policy.objects.name(object));
        let own = Self { label: None, ..*self }.best(object, &self.candidates());
        let own = own.map(|route| policy.roles.name(route.role));
        if let Some(label) = policy.label_of(object).filter(|_| self.by_level) {
            let rule = if matches!(op, Op::Read | Op::Execute) {
                "reads only at or below its level"
            } else {
                "does not write below its level, nor above it under the strict star property"
            };
            let summary = format!(
                "`{name}` is at level `{}`, and a session {rule}",
                policy.label_name(&label)
            );
            let remedy = match own.and_then(|role| policy.roles[policy.roles.id(role)?].level) {
                Some(level) => {
                    let is_cleared = policy.clears_categories(self.person, &label);
                    let categories = if is_cleared { label.categories } else { Categories::new() };
                    format!(
                        "open a session with `--level {}`",
                        policy.label_name(&Label { level, categories })
                    )
                }
                None => format!("{user} needs a clearance in [mac] that allows it"),
            };
            return plain(Err(Reason::Level), summary, Some(remedy));
        }
        // A person is not told to take a role that is only for services, nor a service one that it cannot have.
        let is_service = policy.services.contains_key(user);
        let is_for = |all: &BTreeMap<Name, Subject>, role| {
            all.values().any(|it| !it.assignments_of(role).is_empty())
        };
        let suits = |role: &RoleId| match is_service {
            true => {
                policy.roles[*role].approval.is_none() && policy.roles[*role].authenticate.is_none()
            }
            false => {
                !is_for(&policy.services, *role)
                    || is_for(&policy.users, *role)
                    || is_for(&policy.groups, *role)
            }
        };
        let granting: Vec<RoleId> = policy
            .roles
            .iter()
            .map(|(role, _)| role)
            .filter(|role| self.has_grant(*role, object))
            .collect();
        let smallest = (granting.iter().copied().filter(suits))
            .min_by_key(|role| policy.roles[*role].grants.len())
            .map(|role| policy.roles.name(role));
        let remedy = match (own, smallest) {
            (Some(role), _) => format!("activate role `{role}`"),
            (None, Some(role)) => format!(
                "role `{role}` has it; an administrator can run `rbacctl assign {user} {role}`"
            ),
            (None, None) if !granting.is_empty() => {
                let whose = if is_service { "people" } else { "services" };
                format!(
                    "only roles of {whose} have it; add `allow = {{ {name} = [\"{op}\"] }}` to another"
                )
            }
            (None, None) => {
                format!("no role has it; add `allow = {{ {name} = [\"{op}\"] }}` to one")
            }
        };
        let summary = match chosen {
            [] => format!("no role of {user} is granted {op} on `{name}`"),
            _ => format!(
                "{op} on `{name}` is not granted to {}",
                policy.role_names(chosen.iter().copied())
            ),
        };
        plain(Err(Reason::NoGrant), summary, Some(remedy))
    }
}
