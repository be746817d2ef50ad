//! Requests that open, change and end sessions.

use std::fs;

use anyhow::Context;
use rbac_common::limits::SESSIONS;
use rbac_common::task::Ticket;
use rbac_model::engine::{Engine, Opening, Reason, Refusal, SessionId, Wanted};
use rbac_model::policy::{Mode, Name, Person};
use rbac_protocol::{Open, Roles, reports};

use super::caller::Caller;
use super::{Agent, Failure};
use crate::audit::notes::about_role;
use crate::audit::{Kind, Record};
use crate::kernel::Joined;

/// Kept for root, so that an administrator can always get in.
const RESERVED_SESSIONS: usize = 64;

impl Agent {
    pub(super) fn open(&mut self, caller: &Caller, open: Open) -> Result<reports::Opened, Failure> {
        let (person, uid) = match &open.user {
            Some(name) if caller.peer.uid == 0 => {
                caller.accounts.account(name).map(|it| (it.person.clone(), it.uid()))?
            }
            Some(_) => {
                return Err(Refusal::new(
                    Reason::NotPermitted,
                    "only root may use --user",
                    "leave it out, or use sudo",
                )
                .into());
            }
            // A user namespace gives its owner thousands of such uids, each with its own quota.
            None if !caller.accounts.has_own() && caller.session.is_none() => {
                return Err(Refusal::new(
                    Reason::NotFound,
                    format!("uid {} has no account", caller.uid),
                    "check it with `getent passwd`",
                )
                .into());
            }
            None => (caller.person.clone(), caller.uid),
        };
        let roles = open.roles.roles.clone();
        // Before the session is opened, since this may switch the hooks on.
        let alarms =
            if open.user.is_some() { self.alarms_at_login(&person, uid) } else { Vec::new() };
        let opened = self.try_open(caller, &person, uid, open);
        self.log_refusal(&opened, &person.name, uid, &roles);
        Ok(reports::Opened { session: self.session_report(opened?)?, alarms })
    }

    fn try_open(
        &mut self,
        caller: &Caller,
        person: &Person,
        uid: u32,
        open: Open,
    ) -> Result<SessionId, Failure> {
        if caller.ticket.is_sealed() {
            return Err(Engine::sealed(caller.ticket.session()).into());
        }
        let refuse_traced = self.engine.policy().mode == Mode::Enforce;
        let status = fs::read(format!("/proc/{}/status", caller.peer.pid))
            .context("cannot look at the calling process")?;
        let says = |line: &[u8]| status.split(|byte| *byte == b'\n').any(|it| it == line);
        // The kernel checks again. Asking first keeps the refusal from using up an approval.
        if refuse_traced && !says(b"TracerPid:\t0") {
            return Err(traced().into());
        }
        let left = caller.session.and_then(|id| Some((id, self.engine.session(id).ok()?)));
        if left.is_some_and(|(_, session)| session.doomed || !says(b"Threads:\t1")) {
            let message =
                "a process cannot leave its session while it has other threads, or is being killed";
            return Err(Refusal::new(
                Reason::NotPermitted,
                message,
                "run `rbacctl run` as a child process",
            )
            .into());
        }
        let from_level = left.and_then(|(_, session)| session.level.clone());
        let confined =
            caller.ticket.is_confined() || left.is_some_and(|(_, session)| session.confined);
        let replaces = match left {
            // Were it to fork just now, only the child's ticket would keep that child confined.
            Some((id, session)) if session.confined == caller.ticket.is_confined() => {
                (self.kernel.headcount.of(session.slot)?.tasks == 1).then_some(id)
            }
            _ => None,
        };
        let slot = self.free_slot(&person.name, uid)?;
        let opening = Opening {
            user: person.name.clone(),
            uid,
            slot,
            wanted: wanted(open.roles),
            bare: open.bare,
            sealed: open.sealed,
            confined,
            replaces,
            from_level,
        };
        let id = self.change(|engine| {
            engine.meet(person);
            engine.open_session(opening)
        })?;

        let ticket = Ticket::new(id, slot, self.engine.session(id)?.confined, open.sealed);
        let failure = match self.kernel.tasks.join(&caller.peer.process, ticket, refuse_traced) {
            Ok(Joined::Yes) => return Ok(id),
            Ok(Joined::Traced) => traced().into(),
            Err(error) => error.into(),
        };
        self.tick_with(vec![slot]);
        Err(failure)
    }

    fn free_slot(&mut self, user: &Name, uid: u32) -> Result<u32, Failure> {
        let advice = "end some; `rbacctl sessions` lists them";
        if uid != 0 && self.engine.sessions_of(user).count() >= self.max_user_sessions {
            return Err(Refusal::new(
                Reason::TooMany,
                format!("{user} has {} sessions already", self.max_user_sessions),
                advice,
            )
            .into());
        }
        let has_room = uid == 0 || self.slots.len() < SESSIONS - RESERVED_SESSIONS;
        for _ in (0..SESSIONS).filter(|_| has_room) {
            let slot = self.next_slot;
            self.next_slot = (slot + 1) % SESSIONS as u32;
            // Tasks from before the state was lost may still hold a slot.
            if !self.slots.contains_key(&slot) && self.kernel.headcount.of(slot)?.tasks == 0 {
                return Ok(slot);
            }
        }
        Err(Refusal::new(Reason::TooMany, "the kernel's table of sessions is full", advice).into())
    }

    pub(super) fn activate(
        &mut self,
        caller: &Caller,
        roles: Roles,
        session: Option<SessionId>,
    ) -> Result<reports::Session, Failure> {
        let id = self.target(caller, session, false)?;
        let wanted = wanted(roles);
        let is_confined = |id| self.engine.session(id).is_ok_and(|session| session.confined);
        let activated = if caller.ticket.is_sealed() {
            Err(Engine::sealed(caller.ticket.session()).into())
        } else if caller.session.is_some_and(is_confined) && !is_confined(id) {
            Err(Refusal::new(
                Reason::Confined,
                "a confined session cannot give roles to one that is not",
                "run it in that session",
            )
            .into())
        } else {
            self.change(|engine| {
                engine.meet(&caller.person);
                engine.activate(id, &wanted)
            })
        };
        self.log_refusal(&activated, caller.user(), caller.uid, &wanted.roles);
        activated?;
        self.session_report(id)
    }

    pub(super) fn deactivate(
        &mut self,
        caller: &Caller,
        roles: &[Name],
        session: Option<SessionId>,
    ) -> Result<reports::Session, Failure> {
        let id = self.target(caller, session, caller.is_admin)?;
        let by_owner = self.engine.session(id)?.user == *caller.user();
        self.change(|engine| engine.deactivate(id, roles, by_owner))?;
        self.session_report(id)
    }

    pub(super) fn end_session(
        &mut self,
        caller: &Caller,
        id: SessionId,
        kill: bool,
    ) -> Result<reports::Session, Failure> {
        let id = self.target(caller, Some(id), caller.is_admin)?;
        self.change(|engine| engine.end_session(id, kill))?;
        let record = Record::new(Kind::Activation, "end-session")
            .number("rbac_sid", id)
            .quoted("by", &**caller.user());
        self.audit.write(record.number("kill", kill).result(true));
        self.session_report(id)
    }

    /// Another user's session gets the same answer as one that does not exist.
    fn target(
        &self,
        caller: &Caller,
        chosen: Option<SessionId>,
        anyones: bool,
    ) -> Result<SessionId, Refusal> {
        let id = chosen.or(caller.session).ok_or_else(|| {
            Refusal::new(
                Reason::NotFound,
                "this process is in no session",
                "open one with `rbacctl shell`, or use `rbacctl run --role ROLE -- COMMAND`",
            )
        })?;
        let is_own = self.engine.session(id)?.user == *caller.user();
        if is_own || anyones { Ok(id) } else { Err(Engine::no_such_session(id)) }
    }

    fn log_refusal<T>(
        &mut self,
        outcome: &Result<T, Failure>,
        user: &str,
        uid: u32,
        roles: &[Name],
    ) {
        if let Err(Failure::Refused(refusal)) = outcome
            && self.audit.admits(uid)
        {
            self.audit.write(
                about_role("activate", user, uid, &roles.join(","))
                    .word("reason", &refusal.reason)
                    .result(false),
            );
        }
    }
}

fn wanted(Roles { roles, level, lasting, keep }: Roles) -> Wanted {
    Wanted { roles, level, lasting, keep }
}

fn traced() -> Refusal {
    let message = "a debugger is attached to this process, and would gain the session's roles";
    Refusal::new(
        Reason::NotPermitted,
        message,
        "start it inside the session: `rbacctl run -- strace COMMAND`",
    )
}
