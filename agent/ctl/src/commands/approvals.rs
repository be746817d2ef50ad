//! `request`, and showing requests.

use std::time::Duration;

use rbac_protocol::{Request, reports};
use rbac_terms::{Name, Reason, Refusal, RequestState, Wanted};

use super::Context;
use crate::cli::Signing;
use crate::failure::{Failure, Outcome, YES};
use crate::output::{Output, or_dash, readable};

const POLL: Duration = Duration::from_millis(300);

pub fn request(
    context: &Context,
    role: Name,
    reason: String,
    wait: bool,
    signing: &Signing,
) -> Outcome {
    let mut request: reports::ApprovalReport =
        context.client.call(Request::Request { role: role.clone(), reason })?;
    if wait {
        context.out.complain(&format!("waiting for a decision on request {}", request.id));
        request = decision(context, request)?;
        let whoami: reports::Whoami = context.client.call(Request::Whoami)?;
        if whoami.session.is_some() && request.state == RequestState::Approved {
            let roles = Wanted { roles: vec![role], ..Wanted::default() };
            context.call_proving::<reports::Session>(
                Request::Activate { roles, session: None },
                signing,
            )?;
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
            .ok_or_else(|| refusal(Reason::Expired, "has expired"))?;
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
        RequestState::Approved => {
            format!("; {user} can activate it once, until {}", readable(&request.expires))
        }
        RequestState::Rejected | RequestState::Used => String::new(),
    };
    out.line(&format!("request {id}: {role} for {user} is {}{next}", state(request)));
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
            state(it),
            approvals,
            readable(&it.expires),
            or_dash(Some(&it.reason)),
        ]
    });
    out.table(["ID", "HOST", "USER", "ROLE", "STATE", "APPROVALS", "EXPIRES", "REASON"], rows);
}

fn state(request: &reports::ApprovalReport) -> String {
    format!("{:?}", request.state).to_lowercase()
}
