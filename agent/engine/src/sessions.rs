//! Opening and closing sessions.

use rbac_terms::activation::Wanted;
use rbac_terms::names::{Name, SessionId};
use rbac_terms::refusal::{Reason, Refusal};
use rbac_terms::time::Instant;

use crate::state::{KeptRole, Session, next};
use crate::{Engine, Proof, under};

#[derive(Clone, Debug, Default)]
pub struct Opening {
    pub user: Name,
    pub uid: u32,
    pub slot: u32,
    /// If it names no roles, the session gets the user's default roles.
    pub wanted: Wanted,
    /// Leaves out the default roles.
    pub bare: bool,
    pub sealed: bool,
    /// Set if the caller is confined. The policy may confine the user even if it is not.
    pub confined: bool,
    /// The session that the caller leaves, if it is that session's last process.
    pub replaces: Option<SessionId>,
    /// The level of the session that the caller is in.
    pub from_level: Option<Name>,
}

impl Engine {
    pub fn session(&self, id: SessionId) -> Result<&Session, Refusal> {
        self.state.sessions.get(&id).ok_or_else(|| Self::no_such_session(id))
    }

    pub fn no_such_session(id: SessionId) -> Refusal {
        Refusal::new(
            Reason::NotFound,
            format!("you have no session {id}"),
            "`rbacctl sessions` lists them",
        )
    }

    pub fn sessions_of(&self, user: &Name) -> impl Iterator<Item = SessionId> + use<'_> {
        under(&self.sessions_by_user, user)
    }

    pub fn users_in_session(&self) -> std::collections::BTreeSet<Name> {
        self.sessions_by_user.iter().map(|(user, _)| user.clone()).collect()
    }

    pub fn open_session(&mut self, opening: Opening) -> Result<SessionId, Refusal> {
        self.open_proven(opening, &Proof::default())
    }

    /// The same, for a user who has just met the [`Self::demand`].
    pub fn open_proven(&mut self, opening: Opening, proof: &Proof) -> Result<SessionId, Refusal> {
        if opening.uid != Session::SERVICE_UID && self.policy.services.contains_key(&opening.user) {
            let message = format!("the account `{}` has the name of a service", opening.user);
            return Err(Refusal::new(Reason::NotPermitted, message, "rename the account"));
        }
        self.atomically(|engine| {
            if let Some(left) = opening.replaces {
                engine.remove_session(left);
            }
            let Opening { user, uid, slot, wanted, bare, sealed, confined, from_level, .. } =
                opening;
            let level = engine.level_after(from_level, &wanted)?;
            let person = engine.person(&user);
            let expires = wanted
                .lasting
                .map_or(Instant::MAX, |it| it.after(engine.now(), &engine.policy.zone));
            let defaults = if wanted.roles.is_empty() && !bare {
                engine.policy.defaults(&person)
            } else {
                Vec::new()
            };
            let session = Session {
                user: user.clone(),
                uid,
                slot,
                opened: engine.now(),
                sealed,
                confined: confined || engine.policy.confines(&person),
                ended: false,
                doomed: false,
                level,
                activations: Vec::new(),
                wishes: defaults
                    .iter()
                    .map(|role| KeptRole { role: engine.policy.roles.name(*role).clone(), expires })
                    .collect(),
            };
            let id = next(&mut engine.state.progress.sessions);
            engine.state.sessions.insert(id, session);
            engine.sessions_by_user.insert((user.clone(), id));
            engine.dirty.unplanned.insert(user);
            engine.activate_all(id, &wanted, proof)?;
            Ok(id)
        })
    }

    /// Removes a session whose last process has gone. No kept role takes the freed places before
    /// the next command or [`Self::advance`], so that a caller can replay the past without granting
    /// anything in it.
    pub fn close_session(&mut self, id: SessionId) {
        self.remove_session(id);
        self.settle(Vec::new());
    }

    /// Removes every session. This is for a reboot, after which the time at which they ended is not
    /// known.
    pub fn close_all_sessions(&mut self) {
        for id in self.state.sessions.clone().keys() {
            self.remove_session(*id);
        }
        self.settle(Vec::new());
    }

    /// Takes all roles from a session for good. With `kill`, its processes are to be killed.
    pub fn end_session(&mut self, id: SessionId, kill: bool) -> Result<(), Refusal> {
        self.session(id)?;
        self.atomically(|engine| {
            engine.strip(id, kill, true);
            Ok(())
        })
    }

    pub(super) fn strip(&mut self, id: SessionId, kill: bool, is_loss: bool) {
        let Some(session) = self.state.sessions.get_mut(&id) else { return };
        session.ended = true;
        session.doomed |= kill;
        session.wishes.clear();
        self.dirty.unplanned.insert(session.user.clone());
        for activation in session.activations.clone() {
            self.end_activation(id, &activation.role, Reason::SessionEnded, is_loss);
        }
    }

    pub(super) fn remove_session(&mut self, id: SessionId) {
        self.strip(id, false, false);
        if let Some(session) = self.state.sessions.remove(&id) {
            self.sessions_by_user.remove(&(session.user, id));
        }
    }

    /// Confines the sessions of users whom the policy now confines. A session that has been
    /// confined stays so for life, whatever later policies say.
    pub(super) fn confine_as_told(&mut self) {
        let users: Vec<Name> = self
            .dirty
            .unplanned
            .iter()
            .filter(|user| self.policy.confines(&self.person(user)))
            .cloned()
            .collect();
        let ids: Vec<SessionId> = users.iter().flat_map(|user| self.sessions_of(user)).collect();
        for id in ids {
            if let Some(session) = self.state.sessions.get_mut(&id) {
                session.confined = true;
            }
        }
    }
}
