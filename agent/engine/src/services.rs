//! Each entry of `[services]` has one standing session, which all processes of its units share.

use rbac_terms::event::Fact;
use rbac_terms::names::{Name, SessionId};
use rbac_terms::refusal::Refusal;
use rbac_terms::time::Instant;

use crate::state::{KeptRole, Session};
use crate::{Engine, Opening};

impl Session {
    /// The uid of a service's session, whose processes may run as anyone. To the kernel and to
    /// auditd it means that nobody has logged in.
    pub const SERVICE_UID: u32 = u32::MAX;

    /// If so, its user is the name of an entry of `[services]`.
    pub fn is_service(&self) -> bool {
        self.uid == Self::SERVICE_UID
    }

    /// Whether it stays open while it has no process.
    pub fn is_standing(&self) -> bool {
        self.is_service() && !self.ended
    }
}

impl Engine {
    /// The session that the entry's units are started in.
    pub fn standing_session(&self, entry: &Name) -> Option<(SessionId, &Session)> {
        self.sessions_of(entry)
            .filter_map(|id| Some((id, self.state.sessions.get(&id)?)))
            .find(|(_, session)| session.is_standing())
    }

    /// The entries that are new, or whose session has been ended.
    pub fn services_without_session(&self) -> Vec<Name> {
        let entries = self.policy.services.keys();
        entries.filter(|entry| self.standing_session(entry).is_none()).cloned().collect()
    }

    /// A role that cannot be activated yet is no refusal: it is kept.
    pub fn open_service(&mut self, entry: &Name, slot: u32) -> Result<SessionId, Refusal> {
        self.atomically(|engine| {
            let id = engine.open_session(Opening {
                user: entry.clone(),
                uid: Session::SERVICE_UID,
                slot,
                bare: true,
                sealed: true,
                ..Opening::default()
            })?;
            engine.follow_entry(entry);
            Ok(id)
        })
    }

    /// After a change of policy.
    pub(super) fn follow_services(&mut self) {
        for (id, session) in &self.state.sessions.clone() {
            match (session.is_service(), self.policy.services.contains_key(&session.user)) {
                (true, true) => self.follow_entry(&session.user),
                (true, false) if !session.ended => self.close_service(*id, session),
                // An account of this name must not have the service's roles.
                (false, true) => self.strip(*id, false, false),
                _ => {}
            }
        }
    }

    /// A sealed session activates nothing, so it keeps a role that an event assigns.
    pub(super) fn keep_if_service(&mut self, user: &Name, role: &Name) {
        let id = self.standing_session(user).map(|(id, _)| id);
        if let Some(session) = id.and_then(|id| self.state.sessions.get_mut(&id))
            && !session.wishes.iter().any(|kept| kept.role == *role)
        {
            session.wishes.push(KeptRole { role: role.clone(), expires: Instant::MAX });
            self.dirty.unplanned.insert(user.clone());
        }
    }

    /// The session of a role that kills on expiry stays until its processes have been killed.
    fn close_service(&mut self, id: SessionId, session: &Session) {
        let mut active = session.activations.iter().filter_map(|it| self.policy.roles.id(&it.role));
        if active.any(|role| self.kills(role)) {
            self.strip(id, true, true);
        } else {
            self.remove_session(id);
        }
    }

    fn follow_entry(&mut self, name: &Name) {
        let policy = self.policy.clone();
        let Some(((id, _), entry)) = self.standing_session(name).zip(policy.services.get(name))
        else {
            return;
        };
        let written = entry.defaults.iter().map(|role| policy.roles.name(*role));
        let by_event = self.state.overrides.keys().filter_map(|fact| match fact {
            Fact::Assigned { user, role } if user == name => Some(role),
            _ => None,
        });
        let roles: Vec<Name> = written.chain(by_event).cloned().collect();
        if let Some(session) = self.state.sessions.get_mut(&id) {
            session.confined = entry.confined;
            session.wishes.clear();
        }
        roles.iter().for_each(|role| self.keep_if_service(name, role));
    }
}
