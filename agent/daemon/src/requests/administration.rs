//! Run-time events and approvals.

use rbac_model::engine::{
    ADMINISTRATOR_PRIORITY, ApprovalRequest, Effect, HIGHEST_PRIORITY, Reason, Refusal,
};
use rbac_model::event::{Event, Fact};
use rbac_model::policy::Name;
use rbac_model::time::Duration;
use rbac_protocol::reports;

use super::caller::Caller;
use crate::audit::notes::{about_event, about_role};
use crate::audit::{Kind, Record};
use crate::core::Core;
use crate::failure::Failure;

/// When an event applies, for how long, and at which rank.
pub struct Terms {
    pub lasting: Option<Duration>,
    pub after: Option<Duration>,
    pub priority: Option<i64>,
    pub until_event: Option<Name>,
}

pub async fn raise_event(
    core: &mut Core,
    caller: &Caller<'_>,
    event: Event,
    terms: Terms,
) -> Result<reports::Override, Failure> {
    let Terms { lasting, after, priority, .. } = terms;
    let by = caller.user().to_string();
    let effect = Effect {
        event: event.clone(),
        lasting,
        priority: priority.unwrap_or(ADMINISTRATOR_PRIORITY),
        by: by.clone(),
    };
    let raised = try_raise(core, caller, effect.clone(), &terms).await;
    match &raised {
        Err(Failure::Refused(refusal)) if core.audit.admits(caller.uid) => {
            core.audit.write(
                about_event(&event).quoted("by", &by).word("reason", &refusal.reason).result(false),
            );
        }
        Ok(Some(id)) if after.is_some() => {
            let record = Record::new(Kind::Change, "postpone")
                .number("id", *id)
                .quoted("event", event.to_string());
            core.audit.write(record.quoted("by", &by).result(true));
        }
        _ => {}
    }
    let id = raised?;
    if let Some((id, name)) = id.zip(terms.until_event.as_deref()) {
        let record =
            Record::new(Kind::Change, "await").number("id", id).quoted("event", event.to_string());
        core.audit.write(record.quoted("until_event", name).quoted("by", &by).result(true));
    }
    let standing = overrides(core, caller)?.into_iter().find(|it| it.id == id);
    // A named event leaves nothing standing, and a trigger may have replaced any other.
    Ok(standing.unwrap_or_else(|| reports::Override {
        id: None,
        in_effect: id.is_none(),
        from: core.time(core.engine.now()),
        until: None,
        pending: false,
        priority: effect.priority,
        event,
        by,
        until_event: None,
    }))
}

async fn try_raise(
    core: &mut Core,
    caller: &Caller<'_>,
    mut effect: Effect,
    terms: &Terms,
) -> Result<Option<u64>, Failure> {
    let Terms { after, priority, .. } = *terms;
    caller.require_admin("raise events")?;
    if priority.is_some_and(|priority| !(-HIGHEST_PRIORITY..=HIGHEST_PRIORITY).contains(&priority))
    {
        let advice = format!("choose from -{HIGHEST_PRIORITY} to {HIGHEST_PRIORITY}");
        return Err(Refusal::new(Reason::Invalid, "the priority is out of range", advice).into());
    }
    let mut person = None;
    if let Event::Set(Fact::Assigned { user, .. }, _) = &mut effect.event {
        // The policy may name someone whose account is yet to come.
        let policy = core.engine.policy();
        if let Some(entry) = policy.service_of(user).filter(|entry| *entry != user) {
            let message = format!("{user} shares its session with every unit of `{entry}`");
            let advice = format!("name `{entry}`, or give the unit an entry of its own");
            return Err(Refusal::new(Reason::Invalid, message, advice).into());
        }
        if !policy.users.contains_key(user) && !policy.services.contains_key(user) {
            caller.accounts.account(user)?;
        }
        let known = caller.accounts.person(user);
        *user = known.name.clone();
        person = Some(known);
    }
    core.change(|engine| {
        person.iter().for_each(|person| engine.update_groups(person));
        engine.command_until(effect.clone(), after, terms.until_event.clone())
    })
    .await
}

pub fn overrides(core: &Core, caller: &Caller) -> Result<Vec<reports::Override>, Failure> {
    caller.require_admin("list overrides")?;
    let state = core.engine.state();
    let standing = state.overrides.iter().flat_map(|(fact, stack)| {
        stack.iter().map(|it| reports::Override {
            id: Some(it.id),
            event: Event::Set(fact.clone(), it.value),
            by: it.by.clone(),
            priority: it.priority,
            from: core.time(it.since),
            until: core.finite_time(it.until),
            pending: false,
            in_effect: core.engine.is_so(fact) == it.value,
            until_event: it.until_event.clone(),
        })
    });
    let pending = state.pending.iter().map(|(id, it)| reports::Override {
        id: Some(*id),
        event: it.effect.event.clone(),
        by: it.effect.by.clone(),
        priority: it.effect.priority,
        from: core.time(it.due),
        until: it
            .effect
            .lasting
            .map(|lasting| core.time(lasting.after(it.due, &core.engine.policy().zone))),
        pending: true,
        in_effect: false,
        until_event: it.until_event.clone(),
    });
    let mut all: Vec<_> = standing.chain(pending).collect();
    all.sort_by_key(|it| it.id);
    Ok(all)
}

pub async fn reset(core: &mut Core, caller: &Caller<'_>, id: u64) -> Result<Event, Failure> {
    caller.require_admin("reset an override")?;
    let event = core.change(|engine| engine.reset(id)).await?;
    let record =
        Record::new(Kind::Change, "reset").number("id", id).quoted("event", event.to_string());
    core.audit.write(record.quoted("by", &**caller.user()).result(true));
    Ok(event)
}

pub async fn request(
    core: &mut Core,
    caller: &Caller<'_>,
    role: &Name,
    reason: &str,
) -> Result<reports::ApprovalReport, Failure> {
    let id = core
        .change(|engine| {
            engine.update_groups(&caller.person);
            engine.request(caller.user(), role, reason)
        })
        .await?;
    if core.audit.admits(caller.uid) {
        core.audit.write(
            about_role("request", caller.user(), caller.uid, role)
                .number("id", id)
                .quoted("text", reason)
                .result(true),
        );
    }
    one_request(core, id)
}

pub async fn decide(
    core: &mut Core,
    caller: &Caller<'_>,
    id: u64,
    approve: bool,
) -> Result<reports::ApprovalReport, Failure> {
    let (user, session) = (caller.user(), caller.session);
    core.change(|engine| {
        if approve { engine.approve(id, user, session) } else { engine.reject(id, user, session) }
    })
    .await?;
    let request = one_request(core, id)?;
    let record = Record::new(Kind::Activation, if approve { "approve" } else { "reject" })
        .quoted("role", &*request.role);
    let record = record.quoted("acct", &*request.user).number("sauid", caller.uid).number("id", id);
    core.audit.write(record.quoted("by", &**user).result(true));
    Ok(request)
}

/// The caller's own, and those that the caller may decide.
pub fn requests(core: &Core, caller: &Caller) -> Vec<reports::ApprovalReport> {
    let is_visible = |request: &ApprovalRequest| {
        caller.may_see(&request.user)
            || caller.session.is_some_and(|it| core.engine.may_decide(it, request))
    };
    let requests = core.engine.state().requests.iter().filter(|(_, request)| is_visible(request));
    requests.map(|(id, request)| request_report(core, *id, request)).collect()
}

fn one_request(core: &Core, id: u64) -> Result<reports::ApprovalReport, Failure> {
    let request = core
        .engine
        .state()
        .requests
        .get(&id)
        .ok_or_else(|| anyhow::anyhow!("request {id} has expired"))?;
    Ok(request_report(core, id, request))
}

fn request_report(core: &Core, id: u64, request: &ApprovalRequest) -> reports::ApprovalReport {
    let roles = &core.engine.policy().roles;
    let ApprovalRequest { user, role, reason, expires, approvers, state } = request.clone();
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
    }
}
