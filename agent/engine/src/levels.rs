//! A session has one label: one level's pair of roles, and never another level's.

use std::collections::BTreeSet;

use rbac_policy::entitlement::Entitlement;
use rbac_policy::{Categories, Label};
use rbac_terms::activation::Wanted;
use rbac_terms::names::{LevelId, Name, RoleId, SessionId};
use rbac_terms::refusal::{Reason, Refusal};

use crate::Engine;
use crate::state::Session;

impl Engine {
    /// The roles to activate, the level's pair among them. It fixes the session's label.
    pub(super) fn with_level(
        &mut self,
        id: SessionId,
        wanted: &Wanted,
    ) -> Result<Vec<Name>, Refusal> {
        let mut roles = wanted.roles.clone();
        let fixed = self.session(id)?.level.clone();
        let Some(label) = self.label_in(wanted, fixed.as_ref())? else { return Ok(roles) };
        let name = self.policy.label_name(&label);
        if let Some(fixed) = fixed.filter(|fixed| self.policy.label(fixed).as_ref() != Ok(&label)) {
            let message = format!(
                "session {id} is at level `{fixed}` for life, since it could carry data to another in memory"
            );
            return Err(Refusal::new(
                Reason::Level,
                message,
                format!("open a new one with `rbacctl shell --level {name}`"),
            ));
        }
        roles.extend(self.policy.level_roles(&name)?);
        if let Some(session) = self.state.sessions.get_mut(&id) {
            session.level = Some(name);
        }
        Ok(roles)
    }

    /// The label of a new session. The process keeps its arguments, its environment and its
    /// pipes, so it may go up but never down.
    pub(super) fn level_after(
        &self,
        from: Option<Name>,
        wanted: &Wanted,
    ) -> Result<Option<Name>, Refusal> {
        let (Some(left), Some(label)) = (&from, self.label_in(wanted, from.as_ref())?) else {
            return Ok(from);
        };
        let name = self.policy.label_name(&label);
        if self.policy.label(left).is_ok_and(|left| self.policy.dominates(&label, &left)) {
            return Ok(Some(name));
        }
        let message =
            format!("this process is at level `{left}`, and could carry data down to `{name}`");
        Err(Refusal::new(Reason::Level, message, "start from a session that has no level"))
    }

    /// Refuses a level's role to a session whose categories its user is not cleared for.
    pub(super) fn check_label(
        &self,
        id: SessionId,
        holder: &Entitlement,
        role: RoleId,
    ) -> Result<(), Refusal> {
        let Some((level, session)) =
            self.policy.roles[role].level.zip(self.state.sessions.get(&id))
        else {
            return Ok(());
        };
        self.check_clearance(holder, &Label { level, categories: self.categories_of(session)? })
    }

    pub fn check_clearance(&self, holder: &Entitlement, label: &Label) -> Result<(), Refusal> {
        let person = &holder.person;
        if let Some((home, gained)) = holder.gained_at(label) {
            let message = format!(
                "the principle of security would be broken: {} would reach objects at `{}`, which their domain `{}` denies them",
                person.name,
                self.policy.label_name(gained),
                self.policy.domains[home.0],
            );
            return Err(Refusal::new(
                Reason::Interoperation,
                message,
                "that domain must clear them too",
            ));
        }
        if self.policy.clears_categories(person, label) {
            return Ok(());
        }
        let message =
            format!("{} is not cleared for level `{}`", person.name, self.policy.label_name(label));
        let advice = "choose categories of the clearance; `rbacctl whoami` lists them";
        Err(Refusal::new(Reason::Level, message, advice))
    }

    /// An error if the policy no longer has the session's label.
    pub(super) fn categories_of(&self, session: &Session) -> Result<Categories, Refusal> {
        let label = session.level.as_ref().map(|level| self.policy.label(level)).transpose()?;
        Ok(label.map(|it| it.categories).unwrap_or_default())
    }

    /// The label that is wanted. A level that is named by its two roles keeps the categories of
    /// `present`.
    fn label_in(&self, wanted: &Wanted, present: Option<&Name>) -> Result<Option<Label>, Refusal> {
        let policy = &self.policy;
        let named = wanted.level.as_ref().map(|level| policy.label(level)).transpose()?;
        let pair =
            named.iter().map(|it| &policy.levels[it.level]).flat_map(|it| [it.read, it.write]);
        let roles = wanted.roles.iter().filter_map(|name| policy.roles.id(name));
        let Some(level) = self.level_among(roles.chain(pair))? else { return Ok(None) };
        let kept = || policy.label(present?).ok().filter(|it| it.level == level);
        Ok(Some(named.or_else(kept).unwrap_or(level.into())))
    }

    /// The level whose pair of roles is among `roles`. Any other role of a level is refused.
    pub(super) fn level_among(
        &self,
        roles: impl Iterator<Item = RoleId>,
    ) -> Result<Option<LevelId>, Refusal> {
        let policy = &self.policy;
        let halves: BTreeSet<RoleId> =
            roles.filter(|role| policy.roles[*role].level.is_some()).collect();
        let Some(level) = halves.first().and_then(|role| policy.roles[*role].level) else {
            return Ok(None);
        };
        if halves == BTreeSet::from([policy.levels[level].read, policy.levels[level].write]) {
            return Ok(Some(level));
        }
        Err(Refusal::new(
            Reason::Level,
            "a session holds exactly one level's read and write roles",
            "ask for them with `--level LEVEL`",
        ))
    }
}
