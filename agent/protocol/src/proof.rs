//! Proving who is asking. The daemon sends a [`Frame`] only to a client whose request is an
//! [`Offering`] with `proves`; any other gets a refusal.

use std::fmt;

use rbac_terms::{Duration, Name, SessionId, Wanted};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Envelope, Request};

/// For `ssh-keygen -Y sign -n`. A signature made for anything else is of no use here.
pub const NAMESPACE: &str = "rbacd";

#[derive(Debug, Serialize, Deserialize)]
pub struct Offering {
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub proves: bool,
    #[serde(flatten)]
    pub envelope: Envelope,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "frame", rename_all = "kebab-case")]
pub enum Frame {
    /// To be answered with a signature over `text`, by a key with one of these fingerprints.
    Sign { challenge: Box<Challenge>, text: String, keys: Vec<Name> },
    /// From a PAM module, to be answered.
    Prompt { text: String, echo: bool },
    /// From a PAM module, to be shown.
    Notice { text: String },
}

/// It has no `Debug`, since it may be a password.
#[derive(Serialize, Deserialize)]
#[serde(tag = "frame", rename = "answer")]
pub struct Answer {
    pub text: Zeroizing<String>,
}

/// What a signature says. Its `Display` is the text that is signed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Challenge {
    pub host: String,
    pub user: Name,
    pub deed: Deed,
    /// Random, and known only to one connection.
    pub nonce: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Deed {
    Activate {
        /// With none, a new one for the process that asks.
        session: Option<SessionId>,
        roles: Vec<Name>,
        #[serde(rename = "for")]
        lasting: Option<Duration>,
        #[serde(default, skip_serializing_if = "String::is_empty")]
        reason: String,
    },
    Approve {
        request: u64,
        requester: Name,
        role: Name,
        reason: String,
        #[serde(default, rename = "for", skip_serializing_if = "Option::is_none")]
        lasting: Option<Duration>,
        /// Without it, a span begins with its approval.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        from: Option<String>,
        /// It is the review of one.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        emergency: bool,
        /// The approver's own.
        #[serde(default, skip_serializing_if = "String::is_empty")]
        comment: String,
    },
}

impl Deed {
    pub fn activating(session: Option<SessionId>, wanted: &Wanted) -> Self {
        let Wanted { roles, lasting, reason, .. } = wanted.clone();
        Self::Activate { session, roles, lasting, reason }
    }

    /// Whether it is what the request asks for. A client signs nothing else.
    pub fn is_asked_by(&self, request: &Request) -> bool {
        match (self, request) {
            (_, Request::Open(open)) => *self == Self::activating(None, &open.roles),
            (Self::Activate { session: Some(id), .. }, Request::Activate { roles, session }) => {
                *self == Self::activating(session.or(Some(*id)), roles)
            }
            (Self::Approve { request, comment, .. }, Request::Approve { id, reason }) => {
                (request, comment) == (id, reason)
            }
            _ => false,
        }
    }
}

impl fmt::Display for Challenge {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        // As JSON, so that no value can pass for another line.
        fn line(out: &mut fmt::Formatter, key: &str, value: impl Serialize) -> fmt::Result {
            writeln!(out, "{key}: {}", serde_json::to_string(&value).map_err(|_| fmt::Error)?)
        }

        line(out, "host", &self.host)?;
        line(out, "user", &self.user)?;
        match &self.deed {
            Deed::Activate { session, roles, lasting, reason } => {
                line(out, "activate", roles)?;
                line(out, "session", session)?;
                line(out, "for", lasting)?;
                if !reason.is_empty() {
                    line(out, "reason", reason)?;
                }
            }
            Deed::Approve {
                request,
                requester,
                role,
                reason,
                lasting,
                from,
                emergency,
                comment,
            } => {
                line(out, "approve", request)?;
                line(out, "requester", requester)?;
                line(out, "role", role)?;
                line(out, "reason", reason)?;
                lasting.iter().try_for_each(|it| line(out, "for", it))?;
                from.iter().try_for_each(|it| line(out, "from", it))?;
                if *emergency {
                    line(out, "emergency", true)?;
                }
                if !comment.is_empty() {
                    line(out, "comment", comment)?;
                }
            }
        }
        line(out, "nonce", &self.nonce)
    }
}
