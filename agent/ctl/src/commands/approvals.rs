//! `request`, and showing requests.

use std::time::Duration;

use rbac_protocol::{Request, reports};
use rbac_terms::{Asked, Name, Reason, Refusal, RequestState, Wanted};

use super::Context;
use crate::cli::Asking;
use crate::failure::{Failure, Outcome, YES};
use crate::output::{Output, or_dash, readable};

const POLL: Duration = Duration::from_millis(300);

/// `asked` lacks its reason.
pub fn request(
    context: &Context,
    Asking { role, why, wait, signing }: Asking,
    asked: Asked,
) -> Outcome {
    let (role, asked) = (Name::from(role), Asked { reason: why.reason, ..asked });
    let is_for_now = asked.at.is_none() && !asked.extend;
    let mut request: reports::ApprovalReport =
        context.client.call(Request::Request { role: role.clone(), asked })?;
    if wait && request.state == RequestState::Pending {
        context.out.complain(&format!("waiting for a decision on request {}", request.id));
        request = decision(context, request)?;
    }
    let has_session = || {
        Ok::<_, Failure>(context.client.call::<reports::Whoami>(Request::Whoami)?.session.is_some())
    };
    if (wait || request.emergency)
        && is_for_now
        && request.state == RequestState::Approved
        && has_session()?
    {
        let roles = Wanted { roles: vec![role], ..Wanted::default() };
        context.call_proving::<reports::Session>(
            Request::Activate { roles, session: None },
            &signing,
        )?;
        if request.lasting.is_none() {
            request.state = RequestState::Used;
        }
    }
    context.out.report(&request, |request| show(&context.out, request));
    Ok(YES)
}

fn decision(
    context: &Context,
    mut request: reports::ApprovalReport,
) -> Result<reports::ApprovalReport, Failure> {
    let id = request.id;
    let refusal = |reason, what: &str| {
        Refusal::new(reason, format!("request {id} {what}"), "ask again if you still need the role")
    };
    while request.state == RequestState::Pending {
        std::thread::sleep(POLL);
        let all: Vec<reports::ApprovalReport> = match context.client.call(Request::Requests) {
            // Requests outlive a restart of the daemon.
            Err(rbac_protocol::Error::Unreachable { .. } | rbac_protocol::Error::Broken(_)) => {
                continue;
            }
            other => other?,
        };
        request = all
            .into_iter()
            .find(|it| it.id == id)
            .ok_or_else(|| refusal(Reason::Expired, "has expired, or you have replaced it"))?;
    }
    if request.state == RequestState::Rejected {
        return Err(refusal(Reason::ApprovalNeeded, "was rejected").into());
    }
    Ok(request)
}

pub fn show(out: &Output, request: &reports::ApprovalReport) {
    let reports::ApprovalReport { id, user, role, needed, .. } = request;
    let next = match request.state {
        RequestState::Pending => format!(
            ", {} of {needed} approvals; approvers run `rbacctl approve {id}`",
            request.approvers.len()
        ),
        RequestState::Approved if request.lasting.is_none() => {
            format!("; {user} can activate it once, until {}", readable(&request.expires))
        }
        RequestState::Approved if request.unreviewed => {
            format!("; approvers review it with `rbacctl approve {id}` or `reject`")
        }
        _ => String::new(),
    };
    let span = Some(span(request))
        .filter(|it| !it.is_empty())
        .map(|it| format!(" ({it})"))
        .unwrap_or_default();
    out.line(&format!("request {id}: {role} for {user}{span} is {}{next}", state(request)));
}

pub fn show_all(out: &Output, requests: &[reports::ApprovalReport]) {
    let rows = requests.iter().map(|it| {
        let marked =
            |user| format!("{user}{}", if it.signed.contains_key(user) { " (signed)" } else { "" });
        let approvers: Vec<String> = it.approvers.iter().map(marked).collect();
        let approvals = format!("{}/{} {}", approvers.len(), it.needed, approvers.join(", "));
        [
            it.id.to_string(),
            it.host.as_deref().unwrap_or_default().to_owned(),
            it.user.to_string(),
            it.role.to_string(),
            span(it),
            state(it),
            approvals,
            readable(&it.expires),
            or_dash(Some(&it.reason)),
        ]
    });
    out.table(
        ["ID", "HOST", "USER", "ROLE", "SPAN", "STATE", "APPROVALS", "EXPIRES", "REASON"],
        rows,
    );
}

fn state(request: &reports::ApprovalReport) -> String {
    match request.state {
        _ if request.unreviewed => "an unreviewed emergency".into(),
        RequestState::Approved if request.emergency => "a reviewed emergency".into(),
        state => format!("{state:?}").to_lowercase(),
    }
}

fn span(request: &reports::ApprovalReport) -> String {
    match request.from.as_ref().zip(request.until.as_ref()) {
        Some((from, until)) => format!("{} to {}", readable(from), readable(until)),
        None => request.lasting.map(|it| it.to_string()).unwrap_or_default(),
    }
}
