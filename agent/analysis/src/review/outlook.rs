//! What people can still come to, given who could approve and what has happened so far.

use rbac_engine::Engine;
use rbac_policy::approvers::Approvers;
use rbac_policy::signers::can_prove;
use rbac_policy::{Circumstances, Entitlement, Roles, View, only, pair_levels, safeguards};
use rbac_terms::{ObjectId, Op, Person, RoleId, Timeline};

use super::access::{Access, access_through, open_to_holder};
use crate::prospects;

pub struct Outlook<'a> {
    view: View<'a>,
    engine: Option<&'a Engine>,
    approvers: Approvers<'a>,
}

/// How one person comes to one access.
pub struct Way {
    pub during: Timeline,
    pub roles: Vec<RoleId>,
    /// What binds each of those roles, in words.
    pub safeguards: Vec<String>,
}

impl<'a> Outlook<'a> {
    pub fn of(engine: &'a Engine) -> Self {
        Self { view: engine.view(), engine: Some(engine), approvers: prospects::approvers(engine) }
    }

    /// Before anyone has done anything.
    pub fn of_policy(view: View<'a>) -> Self {
        let approvers = Approvers::of(&view, view.calendar.range().from, |_, _| false);
        Self { view, engine: None, approvers }
    }

    #[must_use]
    pub fn given(self, circumstances: Circumstances) -> Self {
        Self { view: self.view.given(circumstances), ..self }
    }

    /// When the person can have each role. Another role of theirs that is active, or a full
    /// `concurrent`, is no obstacle here: they can wait for it to end.
    pub fn open_to(&self, person: &Person) -> Roles {
        self.open_to_holder(&self.holder(person))
    }

    /// What the person can do through some role, apart from what is simply public.
    pub fn access_of(&self, person: &Person) -> Access {
        let holder = self.holder(person);
        access_through(&self.view, &holder, self.open_to_holder(&holder))
    }

    /// The part of that which takes no approval, or has one.
    pub fn unapproved_access_of(&self, person: &Person) -> Access {
        let holder = self.holder(person);
        let mut open = self.open_to_holder(&holder);
        for (role, during) in
            open.iter_mut().filter(|it| self.view.policy.roles[*it.0].approval.is_some())
        {
            let cleared =
                self.engine.map(|engine| prospects::cleared_during(engine, person, *role));
            *during =
                during.intersection(&cleared.unwrap_or_else(|| self.view.spared(person, *role)));
        }
        access_through(&self.view, &holder, open)
    }

    pub fn way_to(&self, person: &Person, object: ObjectId, op: Op) -> Option<Way> {
        let (view, holder) = (&self.view, self.holder(person));
        let gives_it = |role: RoleId| {
            let ops: Vec<Op> = match view.policy.roles[role].level {
                Some(_) => op.needs_of_level().collect(),
                None => vec![op],
            };
            holder.in_force(only(role)).into_iter().any(|(junior, inherited)| {
                ops.iter()
                    .any(|op| !view.allows(junior, *op, object).intersection(&inherited).is_never())
            })
        };
        let mut open = self.open_to_holder(&holder);
        open.retain(|role, during| !during.is_never() && gives_it(*role));
        let roles: Vec<RoleId> = open.keys().copied().collect();
        let during = access_through(view, &holder, open).remove(&(object, op))?;
        let safeguards = self.safeguards_of(&holder, &roles);
        Some(Way { during, roles, safeguards })
    }

    fn safeguards_of(&self, holder: &Entitlement, roles: &[RoleId]) -> Vec<String> {
        let (view, policy) = (&self.view, self.view.policy);
        let mut all = Vec::new();
        for role in roles {
            let whose = if roles.len() > 1 {
                format!("{}: ", policy.roles.name(*role))
            } else {
                String::new()
            };
            let own = safeguards::on_activation(view, &holder.person, *role);
            all.extend(own.iter().map(|it| format!("{whose}{it}")));
        }
        let contained = holder.contained(roles.iter().flat_map(|it| only(*it)).collect());
        for (kind, constraints) in
            [("SSD", &policy.ssd), ("DSD", &policy.dsd), ("wall", &policy.walls)]
        {
            let binding = constraints.iter().filter(|it| {
                let permits = |(op, object): &(Op, ObjectId)| {
                    contained.keys().any(|role| !view.allows(*role, *op, *object).is_never())
                };
                it.roles.iter().any(|role| contained.contains_key(role))
                    || it.permissions.iter().any(permits)
            });
            all.extend(binding.map(|it| it.describe(kind, policy)));
        }
        all
    }

    pub(super) fn holder(&self, person: &Person) -> Entitlement<'a> {
        Entitlement::of(self.view, person.clone())
    }

    pub(super) fn open_to_holder(&self, holder: &Entitlement) -> Roles {
        let (user, mut roles) = (&holder.person.name, open_to_holder(&self.view, holder));
        for (role, during) in &mut roles {
            let mut barred = Timeline::starting(self.approvers.until(*role, user));
            if !barred.is_never() {
                barred =
                    barred.without(&prospects::unasked_during(&self.view, &holder.person, *role));
            }
            if !can_prove(&self.view, &holder.person, *role) {
                barred = Timeline::always();
            }
            if let Some(engine) = self.engine {
                let unapproved = barred.without(&prospects::approved_during(engine, user, *role));
                barred = unapproved
                    .union(&engine.barred_during(holder, *role))
                    .without(&prospects::active_during(engine, user, *role));
            }
            *during = during.without(&barred);
        }
        pair_levels(self.view.policy, &mut roles);
        roles
    }
}
