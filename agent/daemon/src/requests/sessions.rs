//! Requests that open, change and end sessions.

use std::fs;

use anyhow::Context;
use rbac_common::Ticket;
use rbac_engine::{Engine, Opening};
use rbac_fleet::member::Turn;
use rbac_host::accounts::can_become_root;
use rbac_policy::Entitlement;
use rbac_protocol::{Open, reports};
use rbac_terms::{Deed, Name, Person, Reason, Refusal, SessionId, Wanted};

use super::approvals;
use super::caller::Caller;
use super::proofs::Intent;
use super::reports::session_report;
use super::tracers::Tracers;
use crate::audit::notes::about_role;
use crate::core::Core;
use crate::failure::Failure;
use crate::kernel::Joined;

/// At a login.
const NOTICES: usize = 5;

pub async fn open(
    core: &mut Core,
    turn: Option<Turn>,
    caller: &Caller<'_>,
    open: Open,
) -> Result<reports::Opened, Failure> {
    let (person, uid) = match &open.user {
        Some(name) if caller.peer.uid == 0 => {
            caller.accounts.account(name).map(|it| (it.person.clone(), it.uid))?
        }
        Some(_) => {
            return Err(Refusal::new(
                Reason::NotPermitted,
                "only root may use --user",
                "leave it out, or use sudo",
            )
            .into());
        }
        // A user namespace gives its owner thousands of uids with no account, and each would
        // have its own quota of sessions.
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
    let alarms = if open.user.is_some() { alarms_at_login(core, &person, uid) } else { Vec::new() };
    let is_login = open.user.is_some();
    let opened = try_open(core, turn, caller, &person, uid, open).await;
    log_refusal(core, &opened, &person.name, uid, &roles);
    let awaiting =
        if is_login { approvals::awaiting(core, core.engine(), &person.name) } else { Vec::new() };
    let more = awaiting
        .len()
        .checked_sub(NOTICES)
        .filter(|it| *it > 0)
        .map(|it| format!("{it} more wait; see `rbacctl requests`"));
    let notices = awaiting
        .iter()
        .take(NOTICES)
        .map(|it| format!("for your decision: {}", it.reminder()))
        .chain(more)
        .collect();
    Ok(reports::Opened { session: session_report(core, opened?)?, alarms, notices })
}

async fn try_open(
    core: &mut Core,
    turn: Option<Turn>,
    caller: &Caller<'_>,
    person: &Person,
    uid: u32,
    open: Open,
) -> Result<SessionId, Failure> {
    if caller.ticket.is_sealed() {
        return Err(rbac_engine::sealed(caller.ticket.session()).into());
    }
    caller.accounts.require_unexpired(&person.name)?;
    let status = fs::read(format!("/proc/{}/status", caller.peer.pid))
        .context("cannot look at the calling process")?;
    let says = |line: &[u8]| status.split(|byte| *byte == b'\n').any(|it| it == line);
    let tracers = Tracers::of_process(core, &status);
    let left = caller.session.and_then(|id| Some((id, core.engine().session(id).ok()?)));
    if left.is_some_and(|(_, session)| session.is_kill_pending() || !says(b"Threads:\t1")) {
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
    let confined = caller.ticket.is_confined() || left.is_some_and(|(_, session)| session.confined);
    let replaces = match left {
        // If only the record says that the session is confined, it must stay: a child that the
        // caller forks just now would have nothing else to confine it.
        Some((id, session)) if session.confined == caller.ticket.is_confined() => {
            (core.count_tasks(session.slot)? == 1).then_some(id)
        }
        _ => None,
    };
    let slot = free_slot(core, &person.name, uid, caller.max_sessions)?;
    let intent = Intent { person, uid, deed: Some(Deed::activating(None, &open.roles)) };
    let opening = Opening {
        user: person.name.clone(),
        uid,
        slot,
        wanted: open.roles,
        bare: open.bare,
        sealed: open.sealed,
        confined,
        replaces,
        from_level,
    };
    let demand = |engine: &Engine| engine.demand(&person.name, None, &opening.wanted);
    let id = intent
        .carry_out(core, turn, caller.peer, demand, |engine, proof, _| {
            let id = engine.open_session(opening.clone(), proof)?;
            tracers.refuse_lending(engine, id).map(|()| id)
        })
        .await?;
    tracers.log_lending(core, id);
    // For a debugger that has come meanwhile.
    let refuse_traced = says(b"TracerPid:\t0")
        && core.policy().denies_anything()
        && !core.engine().session(id)?.activations.is_empty();

    let ticket = Ticket::new(id, slot, core.engine().session(id)?.confined, open.sealed);
    match core.join(&caller.peer.process, ticket, refuse_traced).await? {
        Joined::Yes => Ok(id),
        Joined::Traced => Err(traced().into()),
    }
}

fn free_slot(core: &mut Core, user: &Name, uid: u32, most: usize) -> Result<u32, Failure> {
    let advice = "end some; `rbacctl sessions` lists them";
    if uid != 0 && core.engine().state().sessions.ids_of(user).count() >= most {
        return Err(Refusal::new(
            Reason::TooMany,
            format!("{user} has {} sessions already", most),
            advice,
        )
        .into());
    }
    let full = || Refusal::new(Reason::TooMany, "the kernel's table of sessions is full", advice);
    Ok(core.free_slot(uid)?.ok_or_else(full)?)
}

pub async fn activate(
    core: &mut Core,
    turn: Option<Turn>,
    caller: &Caller<'_>,
    wanted: Wanted,
    session: Option<SessionId>,
) -> Result<reports::Session, Failure> {
    let id = target(core, caller, session, false)?;
    let intent = Intent {
        person: &caller.person,
        uid: caller.uid,
        deed: Some(Deed::activating(Some(id), &wanted)),
    };
    let tracers = Tracers::of_session(core, id)?;
    let is_confined = |id| core.engine().session(id).is_ok_and(|session| session.confined);
    let activated = if caller.ticket.is_sealed() {
        Err(rbac_engine::sealed(caller.ticket.session()).into())
    } else if caller.session.is_some_and(is_confined) && !is_confined(id) {
        Err(Refusal::new(
            Reason::Confined,
            "a confined session cannot give roles to one that is not",
            "run it in that session",
        )
        .into())
    } else if let Err(refusal) = caller.accounts.require_unexpired(caller.user()) {
        Err(refusal.into())
    } else {
        let demand = |engine: &Engine| engine.demand(caller.user(), Some(id), &wanted);
        intent
            .carry_out(core, turn, caller.peer, demand, |engine, proof, _| {
                engine.activate(id, &wanted, proof)?;
                tracers.refuse_lending(engine, id)
            })
            .await
    };
    log_refusal(core, &activated, caller.user(), caller.uid, &wanted.roles);
    activated?;
    tracers.log_lending(core, id);
    session_report(core, id)
}

pub async fn deactivate(
    core: &mut Core,
    caller: &Caller<'_>,
    roles: &[Name],
    session: Option<SessionId>,
) -> Result<reports::Session, Failure> {
    let id = target_to_reduce(core, caller, session)?;
    let by_owner = core.engine().session(id)?.user == *caller.user();
    core.change(None, |engine, trail| {
        trail.is_loss = true;
        if !by_owner {
            let owner = engine.session(id)?;
            let record = about_role("take-away", &owner.user, owner.uid, &roles.join(","))
                .number("rbac_sid", id);
            trail.records.push(record.quoted("by", &**caller.user()).result(true));
        }
        engine.deactivate(id, roles, by_owner)
    })
    .await?;
    session_report(core, id)
}

pub async fn end_session(
    core: &mut Core,
    caller: &Caller<'_>,
    id: SessionId,
    kill: bool,
) -> Result<reports::Session, Failure> {
    let id = target_to_reduce(core, caller, Some(id))?;
    core.end_session(id, kill, caller.user()).await?;
    session_report(core, id)
}

/// One process of a service must not take the roles from all the others.
fn target_to_reduce(
    core: &Core,
    caller: &Caller,
    chosen: Option<SessionId>,
) -> Result<SessionId, Refusal> {
    let id = target(core, caller, chosen, caller.is_root_or_admin())?;
    if core.engine().session(id)?.is_service() {
        caller.require_root_or_admin("take roles from a service")?;
    }
    Ok(id)
}

/// Another user's session gets the same answer as one that does not exist.
fn target(
    core: &Core,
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
    let is_own = core.engine().session(id)?.user == *caller.user();
    if is_own || anyones { Ok(id) } else { Err(rbac_engine::no_such_session(id)) }
}

fn log_refusal<T>(
    core: &mut Core,
    outcome: &Result<T, Failure>,
    user: &str,
    uid: u32,
    roles: &[Name],
) {
    if let Err(Failure::Refused(refusal)) = outcome {
        let record = about_role("activate", user, uid, &roles.join(","));
        core.log_throttled(uid, record.word("reason", &refusal.reason).result(false));
    }
}

/// The first line of each alarm, if `person` is root or can become an administrator.
fn alarms_at_login(core: &mut Core, person: &Person, uid: u32) -> Vec<String> {
    let admins = &core.policy().admins;
    let has_admin_role = || {
        let activatable = Entitlement::of(core.engine().view(), person.clone()).activatable();
        admins.iter().any(|role| activatable.contains_key(role))
    };
    if !can_become_root(uid, person) && (admins.is_empty() || !has_admin_role()) {
        return Vec::new();
    }
    core.current_alarms()
}

fn traced() -> Refusal {
    let message = "a debugger is attached to this process, and would gain the session's roles";
    Refusal::new(
        Reason::NotPermitted,
        message,
        "start it inside the session: `rbacctl run -- strace COMMAND`",
    )
}
