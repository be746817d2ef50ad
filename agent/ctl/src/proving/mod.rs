//! Answering the daemon when it asks who is there.

mod agent;
pub mod signing;
mod terminal;

use std::path::Path;

use rbac_protocol::proof::{Answer, Deed, Frame, NAMESPACE};
use rbac_protocol::{Client, Error, Request};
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
            Frame::Sign { challenge, text, keys } => {
                if !challenge.deed.is_asked_by(&request) || text != challenge.to_string() {
                    return Err(Error::Failed("rbacd wants a signature for something else than was asked".into()));
                }
                if let Deed::Approve { request, requester, role, reason, lasting, from, emergency, .. } = &challenge.deed {
                    let (host, noun) = (&challenge.host, if *emergency { "emergency" } else { "request" });
                    let span = lasting.iter().map(|it| format!(", for {it}")).chain(from.iter().map(|it| format!(" from {}", readable(it))));
                    out.complain(&format!("signing {noun} {request}: {role} for {requester} on {host}{}, reason {reason:?}", span.collect::<String>()));
                }
                let signer = signing::Signer { out, namespace: NAMESPACE, text: &text };
                signer.sign(&challenge.user, &keys, key).map_err(Error::Refused)?.into()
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
