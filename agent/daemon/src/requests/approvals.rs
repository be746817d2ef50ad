//! Requests for approval, and deciding them.

use rbac_engine::{ApprovalRequest, Engine};
use rbac_fleet::member::Turn;
use rbac_protocol::proof::Deed;
use rbac_protocol::reports;
use rbac_terms::Name;

use super::caller::Caller;
use super::proofs::Intent;
use crate::audit::notes::about_role;
use crate::audit::{Kind, Record};
use crate::core::Core;
use crate::failure::Failure;

pub async fn request(
    core: &mut Core,
    turn: Option<Turn>,
    caller: &Caller<'_>,
    role: &Name,
    reason: &str,
) -> Result<reports::ApprovalReport, Failure> {
    let id = core
        .change(
            turn,
            |engine| {
                engine.update_groups(&caller.person);
                engine.request(caller.user(), role, reason)
            },
            |_| false,
        )
        .await?;
    let record = about_role("request", caller.user(), caller.uid, role).number("id", id);
    core.log_throttled(caller.uid, record.quoted("text", reason).result(true));
    one_request(core, id)
}

pub async fn approve(
    core: &mut Core,
    turn: Option<Turn>,
    caller: &Caller<'_>,
    id: u64,
) -> Result<reports::ApprovalReport, Failure> {
    let (user, asked) = (caller.user(), core.engine().state().requests.get(&id));
    // The engine refuses a request that does not exist before anything is signed.
    let (requester, role, reason) =
        asked.map(|it| (it.user.clone(), it.role.clone(), it.reason.clone())).unwrap_or_default();
    let deed = Deed::Approve { request: id, requester, role, reason };
    let demand = |engine: &Engine| engine.demand_of_approver(id, user);
    let approved = Intent { person: &caller.person, uid: caller.uid, deed }
        .carry_out(core, turn, caller.peer, demand, |engine, proof| {
            engine.approve(id, user, caller.session, proof)
        })
        .await;
    if let Err(Failure::Refused(refusal)) = &approved {
        // Its role and its user are left out, since the caller may read their own records.
        let record =
            Record::new(Kind::Activation, "approve").number("sauid", caller.uid).number("id", id);
        core.log_throttled(
            caller.uid,
            record.quoted("by", &**user).word("reason", &refusal.reason).result(false),
        );
    }
    approved?;
    log_decision(core, caller, "approve", id)
}

pub async fn reject(
    core: &mut Core,
    turn: Option<Turn>,
    caller: &Caller<'_>,
    id: u64,
) -> Result<reports::ApprovalReport, Failure> {
    core.change(turn, |engine| engine.reject(id, caller.user(), caller.session), |_| true).await?;
    log_decision(core, caller, "reject", id)
}

fn log_decision(
    core: &mut Core,
    caller: &Caller,
    op: &str,
    id: u64,
) -> Result<reports::ApprovalReport, Failure> {
    let (user, request) = (caller.user(), one_request(core, id)?);
    let key = request.signed.get(user).filter(|_| op == "approve");
    let record = Record::new(Kind::Activation, op).quoted("role", &*request.role);
    let record = record.quoted("acct", &*request.user).number("sauid", caller.uid).number("id", id);
    core.log(
        record.quoted("by", &**user).quoted_if_any("fp", key.map(|it| it.as_bytes())).result(true),
    );
    Ok(request)
}

/// The caller's own, and those that the caller may decide.
pub fn requests(core: &Core, caller: &Caller) -> Vec<reports::ApprovalReport> {
    let is_visible = |request: &ApprovalRequest| {
        caller.may_see(&request.user)
            || caller.session.is_some_and(|it| core.engine().may_decide(it, request))
    };
    let requests = core.engine().state().requests.iter().filter(|(_, request)| is_visible(request));
    requests.map(|(id, request)| request_report(core, *id, request)).collect()
}

fn one_request(core: &Core, id: u64) -> Result<reports::ApprovalReport, Failure> {
    let request = core
        .engine()
        .state()
        .requests
        .get(&id)
        .ok_or_else(|| anyhow::anyhow!("request {id} has expired"))?;
    Ok(request_report(core, id, request))
}

fn request_report(core: &Core, id: u64, request: &ApprovalRequest) -> reports::ApprovalReport {
    let roles = &core.policy().roles;
    let ApprovalRequest { user, role, reason, expires, approvers, state, signed, host } =
        request.clone();
    let needed = roles
        .id(&role)
        .and_then(|id| roles[id].approval.as_ref())
        .map_or(0, |approval| approval.count);
    reports::ApprovalReport {
        id,
        user,
        role,
        reason,
        state,
        approvers,
        needed,
        expires: core.time(expires),
        signed,
        host,
    }
}
