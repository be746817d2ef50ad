//! A session has one level's pair of roles, and never another level's.

use std::collections::BTreeSet;

use super::state::SessionId;
use super::{Engine, Reason, Refusal, Wanted};
use crate::policy::{LevelId, Name};

impl Engine {
    /// The roles to activate, the level's pair among them. It fixes the session's level.
    pub(super) fn with_level(
        &mut self,
        id: SessionId,
        wanted: &Wanted,
    ) -> Result<Vec<Name>, Refusal> {
        let mut roles = wanted.roles.clone();
        let Some(level) = self.level_in(wanted)? else { return Ok(roles) };
        let name = self.policy.levels.name(level).clone();
        if let Some(fixed) = self.session(id)?.level.as_ref().filter(|fixed| **fixed != name) {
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

    /// The level of a new session. The process keeps its arguments, its environment and its
    /// pipes, so it may go up but never down.
    pub(super) fn level_after(
        &self,
        from: Option<Name>,
        wanted: &Wanted,
    ) -> Result<Option<Name>, Refusal> {
        let (Some(left), Some(level)) = (&from, self.level_in(wanted)?) else { return Ok(from) };
        let name = self.policy.levels.name(level);
        if self
            .policy
            .levels
            .id(left)
            .is_some_and(|left| self.policy.levels[level].dominates.contains(&left))
        {
            return Ok(Some(name.clone()));
        }
        let message =
            format!("this process is at level `{left}`, and could carry data down to `{name}`");
        Err(Refusal::new(Reason::Level, message, "start from a session that has no level"))
    }

    /// The level that is wanted, whether it is named itself or by both of its roles.
    fn level_in(&self, wanted: &Wanted) -> Result<Option<LevelId>, Refusal> {
        let pair = wanted.level.as_ref().map(|level| self.policy.level_roles(level)).transpose()?;
        let roles = wanted
            .roles
            .iter()
            .chain(pair.iter().flatten())
            .filter_map(|name| self.policy.roles.id(name));
        let halves: BTreeSet<_> =
            roles.filter_map(|role| Some((self.policy.roles[role].level?, role))).collect();
        match halves.into_iter().map(|(level, _)| level).collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [read, write] if read == write => Ok(Some(read)),
            _ => Err(Refusal::new(
                Reason::Level,
                "a session holds exactly one level's read and write roles",
                "ask for them with `--level LEVEL`",
            )),
        }
    }
}
