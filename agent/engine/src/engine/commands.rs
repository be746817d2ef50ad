//! What users, approvers, administrators and delegates tell the engine to do.

use rbac_terms::{Asked, Duration, Event, Name, Reason, Refusal, SessionId, Wanted};

use super::{Engine, atomically, finish, in_force};
use crate::approvals::ApprovalRequest;
use crate::delegates::{DELEGATE_PRIORITY, Delegate};
use crate::opening::Opening;
use crate::overrides::{Action, Effect};
use crate::proofs::{Proof, check_provable};
use crate::sessions::{Session, sealed};
use crate::sharing::{issuing, requests};
use crate::standing::Standing;
use crate::state::State;
use crate::{activation, opening, services, settling};

impl Engine {
    /// `proof` is what the user has just shown to meet the [`Self::demand`].
    pub fn open_session(&mut self, opening: Opening, proof: &Proof) -> Result<SessionId, Refusal> {
        atomically(&mut self.0, |world| opening::open(world, opening, proof))
    }

    /// Opens the session of an entry of `[services]`. A role that cannot be activated yet is kept.
    pub fn open_service(&mut self, entry: &Name, slot: u32) -> Result<SessionId, Refusal> {
        let (user, uid) = (entry.clone(), Session::SERVICE_UID);
        let opening = Opening { user, uid, slot, bare: true, sealed: true, ..Opening::default() };
        let id = self.open_session(opening, &Proof::default())?;
        services::follow(&mut self.0, entry);
        finish(&mut self.0);
        Ok(id)
    }

    /// Removes a session whose last process has gone. No kept role takes the freed places before
    /// the next command or [`Self::advance`], so that a caller can replay the past without granting
    /// anything in it.
    pub fn close_session(&mut self, id: SessionId) {
        opening::close(&mut self.0, id, Reason::SessionEnded);
        settling::settle(&mut self.0, Vec::new());
    }

    /// For a reboot, after which the time at which the sessions ended is not known.
    pub fn close_all_sessions(&mut self) {
        for id in self.0.state.sessions.clone().keys() {
            opening::close(&mut self.0, *id, Reason::Rebooted);
        }
        settling::settle(&mut self.0, Vec::new());
    }

    /// Takes all roles from a session for good. With `kill`, its processes are to be killed.
    pub fn end_session(&mut self, id: SessionId, kill: bool) -> Result<(), Refusal> {
        self.0.state.sessions.find(id)?;
        activation::strip(&mut self.0, id, Reason::SessionEnded, kill, true);
        finish(&mut self.0);
        Ok(())
    }

    /// Activates all of the roles or, if one is refused, none.
    pub fn activate(
        &mut self,
        id: SessionId,
        wanted: &Wanted,
        proof: &Proof,
    ) -> Result<(), Refusal> {
        let session = self.0.state.sessions.find(id)?;
        if session.ended {
            let message = format!("session {id} has been ended");
            let advice = "open a new one with `rbacctl shell`";
            return Err(Refusal::new(Reason::SessionEnded, message, advice));
        }
        if session.sealed {
            return Err(sealed(id));
        }
        atomically(&mut self.0, |world| activation::activate(world, id, wanted, proof))
    }

    /// Unless `by_owner`, this counts as losing the roles, so a role that kills on expiry kills.
    pub fn deactivate(
        &mut self,
        id: SessionId,
        roles: &[Name],
        by_owner: bool,
    ) -> Result<(), Refusal> {
        let session = self.0.state.sessions.find(id)?;
        if let Some(role) = roles.iter().find(|role| !session.has_or_keeps(role)) {
            self.0.policy().role_id(role)?;
            let message = format!("role `{role}` is not active in session {id}");
            return Err(Refusal::new(Reason::NotActive, message, "`rbacctl whoami` shows what is"));
        }
        for role in roles {
            activation::deactivate(&mut self.0, id, role, !by_owner);
        }
        finish(&mut self.0);
        Ok(())
    }

    /// Goes on as if the state that was lost had been empty.
    pub fn accept_loss(&mut self) {
        self.0.state.progress.lost = None;
        self.0.dirty.resumable.extend(self.0.state.sessions.users());
        finish(&mut self.0);
    }

    /// Asks for approval, or takes an emergency. Asking the same again gives the request that is still open.
    pub fn request(&mut self, user: &Name, role: &Name, asked: &Asked) -> Result<u64, Refusal> {
        let (role, world) = (self.0.policy().role_id(role)?, &mut self.0);
        let request =
            world.state.requests.draft(&world.view(), world.now(), (user, role), asked)?;
        // A role that is merely closed or busy now may be asked for ahead of time.
        if let Err(refusal) = Standing::of(world, user).admits(world, SessionId::default(), role)
            && (asked.emergency
                || refusal.is(Reason::NotAssigned)
                || refusal.is(Reason::Suspended)
                || (refusal.is(Reason::AssignmentClosed) && refusal.retry_at.is_none()))
        {
            return Err(refusal);
        }
        check_provable(&world.view(), &world.view().person(user), role)?;
        let request = ApprovalRequest { host: world.host(), ..request };
        atomically(world, |world| {
            world.dirty.unplanned.insert(user.clone());
            requests::request(world, request)
        })
    }

    /// `proof` is what the approver has just shown to meet the [`Self::demand_of_approver`].
    pub fn approve(
        &mut self,
        id: u64,
        user: &Name,
        session: Option<SessionId>,
        proof: &Proof,
    ) -> Result<(), Refusal> {
        self.approve_saying(id, "", user, session, proof)
    }

    /// The approver's `comment` is part of what they sign.
    pub fn approve_saying(
        &mut self,
        id: u64,
        comment: &str,
        user: &Name,
        session: Option<SessionId>,
        proof: &Proof,
    ) -> Result<(), Refusal> {
        let in_force = in_force(&self.0, session);
        atomically(&mut self.0, |world| {
            requests::approve(world, (id, comment), (user, &in_force), proof)
        })
    }

    /// An approver refuses the request, or its user withdraws it.
    pub fn reject(
        &mut self,
        id: u64,
        user: &Name,
        session: Option<SessionId>,
    ) -> Result<(), Refusal> {
        let in_force = in_force(&self.0, session);
        atomically(&mut self.0, |world| requests::reject(world, id, (user, &in_force)))
    }

    /// An administrator's event, which stands only until `until_event` is raised, if there is one.
    /// Returns the id that [`Self::reset`] takes, if it leaves one.
    pub fn command(
        &mut self,
        effect: Effect,
        after: Option<Duration>,
        until_event: Option<Name>,
    ) -> Result<Option<u64>, Refusal> {
        let action =
            Action { until_event, host: self.0.host(), ..Action::new(self.0.now(), effect) };
        atomically(&mut self.0, |world| issuing::command(world, action, after))
    }

    /// A loss that root raises under a lock. Like another host's word, it replaces no loss and fires no gain.
    pub fn take_away(
        &mut self,
        effect: Effect,
        after: Option<Duration>,
        until_event: Option<Name>,
    ) -> Result<Option<u64>, Refusal> {
        let action = Action { until_event, is_hearsay: true, ..Action::new(self.0.now(), effect) };
        atomically(&mut self.0, |world| issuing::command(world, action, after))
    }

    /// Whether dropping this override or pending event can only take access away.
    pub fn is_reset_a_loss(&self, id: u64) -> bool {
        let found = self.0.state.overrides.actions().find(|(found, _)| *found == id);
        found.is_none_or(|(_, Action { effect: Effect { event, .. }, .. })| {
            matches!(event, Event::Set(_, true)) && !issuing::may_fire_gain(&self.0, &event)
        })
    }

    /// Drops an override or a pending event, and returns it.
    pub fn reset(&mut self, id: u64, by: &Name) -> Result<Event, Refusal> {
        atomically(&mut self.0, |world| issuing::reset(world, id, by, None))
    }

    /// [`Self::command`] by the session's user. Also returns the role that allowed it.
    pub fn command_as_delegate(
        &mut self,
        session: SessionId,
        event: Event,
        [lasting, after]: [Option<Duration>; 2],
        until_event: Option<Name>,
    ) -> Result<(Option<u64>, Name), Refusal> {
        let (delegations, State { sessions, overrides, progress, .. }) =
            (self.delegations_in(session), &self.0.state);
        let (user, last_id) = (sessions.find(session)?.user.clone(), progress.events);
        overrides.check_room_of_delegate(&user)?;
        let (role, lasting) = Delegate::of(self.0.view(), self.0.now(), overrides, &user)
            .allow_command(&delegations, &event, [lasting, after], until_event.as_ref())?;
        let effect = Effect { event, lasting, priority: DELEGATE_PRIORITY, by: user.to_string() };
        let (delegation, host) = (Some(role.clone()), self.0.host());
        let action = Action { until_event, delegation, host, ..Action::new(self.0.now(), effect) };
        let outcome = atomically(&mut self.0, |world| issuing::command(world, action, after));
        let id = outcome.map_err(|refusal| match refusal.rule() {
            // The usual advice names the events that the host knows.
            Reason::NotFound => Refusal { advice: "check the name".into(), ..refusal },
            _ => refusal,
        })?;
        self.0.state.overrides.attribute_after(last_id, &user);
        Ok((id, role))
    }

    /// [`Self::reset`] by the session's user. Also returns the role that allowed it.
    pub fn reset_as_delegate(
        &mut self,
        session: SessionId,
        id: u64,
    ) -> Result<(Event, Name), Refusal> {
        let user = &self.0.state.sessions.find(session)?.user.clone();
        let role = Delegate::of(self.0.view(), self.0.now(), &self.0.state.overrides, user)
            .allow_reset(&self.delegations_in(session), id)?;
        let event =
            atomically(&mut self.0, |world| issuing::reset(world, id, user, Some(role.clone())))?;
        Ok((event, role))
    }
}
