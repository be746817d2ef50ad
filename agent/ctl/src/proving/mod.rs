//! Answering the daemon when it asks who is there.

mod agent;
pub mod signing;
mod terminal;

use std::path::Path;

use rbac_protocol::proof::{Answer, Frame};
use rbac_protocol::{Client, Error, Request};
use rbac_terms::{Deed, Instant, NAMESPACE, Raising};
use serde::de::DeserializeOwned;

use crate::output::{Output, readable};

/// Sends the request, and signs with `key`, or else with ssh-agent.
pub fn call<T: DeserializeOwned>(
    client: &Client,
    out: &Output,
    request: Request,
    key: Option<&Path>,
) -> Result<T, Error> {
    client.call_proving(request.clone(), &mut |frame| {
        let text = match frame {
            Frame::Sign { challenge, text, keys, optional } => {
                if !request.asks_for(&challenge.deed) || text != challenge.to_string() {
                    return Err(Error::Failed(
                        "rbacd wants a signature for something else than was asked".into(),
                    ));
                }
                let said = describe(&challenge.deed, &challenge.host);
                // Without an agent there is nothing to announce.
                let is_hopeless =
                    optional && key.is_none() && std::env::var_os("SSH_AUTH_SOCK").is_none();
                said.filter(|_| !is_hopeless).inspect(|it| out.complain(&format!("signing {it}")));
                let signer = signing::Signer { out, namespace: NAMESPACE, text: &text };
                match signer.sign(&challenge.user, &keys, key) {
                    Err(refusal) if optional && key.is_none() => {
                        out.complain(&format!("to sign for the whole fleet, {}", refusal.advice));
                        String::new().into()
                    }
                    signed => signed.map_err(Error::Refused)?.into(),
                }
            }
            Frame::Prompt { text, echo } => terminal::ask(&text, echo).map_err(Error::Refused)?,
            Frame::Notice { text } => {
                out.complain(&text);
                return Ok(None);
            }
        };
        Ok(Some(Answer { text }))
    })
}

/// What the signer cannot tell from the command that they have typed.
fn describe(deed: &Deed, host: &str) -> Option<String> {
    let time = |it: &Instant| readable(&it.rfc3339(&rbac_host::zone()));
    Some(match deed {
        Deed::Approve { request, requester, role, reason, lasting, from, emergency, .. } => {
            let noun = if *emergency { "emergency" } else { "request" };
            let span = (lasting.iter().map(|it| format!(", for {it}")))
                .chain(from.iter().map(|it| format!(" from {}", readable(it))));
            format!(
                "{noun} {request}: {role} for {requester} on {host}{}, reason {reason:?}",
                span.collect::<String>()
            )
        }
        Deed::Reject { request, requester, role } => {
            format!("the review of emergency {request}: {role} for {requester}")
        }
        Deed::Raise(Raising { event, from, until, .. }) => {
            let end = until.finite().map(|it| format!(" until {}", time(&it))).unwrap_or_default();
            format!("`{event}` from {}{end}", time(from))
        }
        Deed::Reset { id, event, .. } => format!("the reset of override {id}: `{event}`"),
        Deed::Confirm { policy } => format!("the lock of policy {policy} on {host}"),
        Deed::Activate { .. } | Deed::Request(_) => return None,
    })
}
