//! Requests for approval, and deciding them.

use rbac_engine::{ApprovalRequest, Demand, Engine};
use rbac_fleet::member::Turn;
use rbac_protocol::reports::{ApprovalReport, Notice};
use rbac_terms::{Asked, Name, Refusal, RequestState};

use super::caller::Caller;
use super::proofs::Intent;
use crate::audit::notes::{about_request, about_role};
use crate::audit::{Kind, Record};
use crate::core::Core;
use crate::failure::Failure;

pub async fn request(
    core: &mut Core,
    turn: Option<Turn>,
    caller: &Caller<'_>,
    role: &Name,
    asked: &Asked,
) -> Result<ApprovalReport, Failure> {
    let op = if asked.emergency { "emergency" } else { "request" };
    let made = core.change(turn, |engine, trail| {
        engine.update_groups(&caller.person);
        let before = engine.state().requests.clone();
        let id = engine.request(caller.user(), role, asked)?;
        let new = engine.state().requests.get(&id).filter(|it| before.get(&id) != Some(it));
        let replaced = before.keys().find(|id| !engine.state().requests.contains_key(*id));
        trail.payer = Some(caller.uid);
        trail.records.extend(new.map(|it| {
            let record = about_request(op, id, it, caller.uid);
            replaced
                .into_iter()
                .fold(record, |record, id| record.number("replaces", *id))
                .result(true)
        }));
        Ok((id, new.is_some()))
    });
    let (id, is_new) = match made.await {
        Err(Failure::Refused(refusal)) => {
            let record =
                about_role(op, caller.user(), caller.uid, role).text("text", &asked.reason);
            core.log_throttled(caller.uid, record.word("reason", &refusal.reason).result(false));
            return Err(refusal.into());
        }
        made => made?,
    };
    let request = one_request(core, id)?;
    if is_new {
        let deed = if asked.emergency { "has taken in an EMERGENCY" } else { "asks for" };
        let text = format!("{} {deed} {}", request.user, request.subject());
        announce(core, op, caller, text, &request);
    }
    Ok(request)
}

pub async fn approve(
    core: &mut Core,
    turn: Option<Turn>,
    caller: &Caller<'_>,
    id: u64,
    comment: &str,
) -> Result<ApprovalReport, Failure> {
    // The engine refuses a request that does not exist before anything is signed.
    let (user, deed) = (caller.user(), Some(core.engine().deed_of_approval(id, comment)));
    let demand = |engine: &Engine| engine.demand_of_approver(id, user);
    let approved = Intent { person: &caller.person, uid: caller.uid, deed }
        .carry_out(core, turn, caller.peer, demand, |engine, proof, trail| {
            rbac_engine::check_reason(comment)?;
            engine.approve_saying(id, comment, user, caller.session, proof)?;
            trail.records.extend(decision(engine, caller, "approve", id, comment));
            Ok(())
        })
        .await;
    decided(core, caller, "approve", id, approved)
}

pub async fn reject(
    core: &mut Core,
    turn: Option<Turn>,
    caller: &Caller<'_>,
    id: u64,
    comment: &str,
) -> Result<ApprovalReport, Failure> {
    let intent = Intent { person: &caller.person, uid: caller.uid, deed: None };
    let rejected = intent.carry_out(
        core,
        turn,
        caller.peer,
        |_| Demand::default(),
        |engine, _, trail| {
            rbac_engine::check_reason(comment)?;
            engine.reject(id, caller.user(), caller.session)?;
            trail.is_loss = true;
            trail.records.extend(decision(engine, caller, "reject", id, comment));
            Ok(())
        },
    );
    let rejected = rejected.await;
    decided(core, caller, "reject", id, rejected)
}

fn decision(engine: &Engine, caller: &Caller, op: &str, id: u64, comment: &str) -> Option<Record> {
    let (user, request) = (caller.user(), engine.state().requests.get(&id)?);
    let key = request.signed.get(user).filter(|_| op == "approve");
    let record = about_request(op, id, request, caller.uid).quoted("by", &**user);
    Some(record.quoted_if_any("fp", key.map(|it| it.as_bytes())).text("note", comment).result(true))
}

fn decided(
    core: &mut Core,
    caller: &Caller,
    op: &str,
    id: u64,
    outcome: Result<(), Failure>,
) -> Result<ApprovalReport, Failure> {
    if let Err(Failure::Refused(Refusal { reason, .. })) = &outcome {
        // Its role and its user are left out, since the caller may read their own records.
        let record =
            Record::new(Kind::Activation, op).number("sauid", caller.uid).number("rbac_id", id);
        let record = record.quoted("by", &**caller.user()).word("reason", reason);
        core.log_throttled(caller.uid, record.result(false));
    }
    outcome?;
    let request = one_request(core, id)?;
    let deed = if op == "approve" { "approved" } else { "rejected" };
    let text = format!("{} has {deed} {}'s {}", caller.user(), request.user, request.subject());
    announce(core, op, caller, text, &request);
    Ok(request)
}

fn announce(core: &Core, event: &str, caller: &Caller, text: String, request: &ApprovalReport) {
    let (by, request) = (Some(caller.user().clone()), Some(request.clone()));
    core.announce(Notice { event: event.into(), text, by, request, ..Notice::default() });
}

/// The caller's own, and those that the caller may decide.
pub fn requests(core: &Core, caller: &Caller) -> Vec<ApprovalReport> {
    // The engine may not know the groups of a caller who is in no session.
    let mut engine = core.engine().clone();
    engine.update_groups(&caller.person);
    let awaiting = engine.awaiting(caller.user());
    let is_visible = |id: u64, request: &ApprovalRequest| {
        caller.may_see(&request.user)
            || caller.session.is_some_and(|it| core.engine().may_decide(it, request))
            || awaiting.iter().any(|it| it.0 == id)
    };
    let requests = core.engine().state().requests.iter().filter(|(id, it)| is_visible(**id, it));
    requests.map(|(id, request)| request_report(core, *id, request)).collect()
}

/// `engine` knows the user's groups.
pub fn awaiting(core: &Core, engine: &Engine, user: &Name) -> Vec<ApprovalReport> {
    engine.awaiting(user).into_iter().map(|(id, it)| request_report(core, id, it)).collect()
}

fn one_request(core: &Core, id: u64) -> Result<ApprovalReport, Failure> {
    let request = core.engine().state().requests.get(&id);
    Ok(request_report(
        core,
        id,
        request.ok_or_else(|| anyhow::anyhow!("request {id} has expired"))?,
    ))
}

fn request_report(core: &Core, id: u64, request: &ApprovalRequest) -> ApprovalReport {
    let roles = &core.policy().roles;
    let ApprovalRequest {
        user, role, reason, expires, approvers, state, signed, host, span, ..
    } = request.clone();
    let approval = roles.id(&role).and_then(|id| roles[id].approval.as_ref());
    let during = request
        .during()
        .filter(|_| state == RequestState::Approved || request.fixed_start().is_some());
    ApprovalReport {
        id,
        user,
        role,
        reason,
        state,
        approvers,
        needed: if request.emergency.is_some() { 1 } else { approval.map_or(0, |it| it.count) },
        expires: core
            .time(expires.finite().or(request.during().map(|it| it.until)).unwrap_or(expires)),
        signed,
        host,
        lasting: span.map(|it| it.lasting),
        from: during.map(|it| core.time(it.from)),
        until: during.map(|it| core.time(it.until)),
        extends: span.and_then(|it| it.extends),
        emergency: request.emergency.is_some(),
        unreviewed: request.is_unreviewed(),
    }
}
