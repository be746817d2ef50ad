//! What a signature says.
//!
//! A fleet stores its orders as these, so their JSON and their text are stored formats.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::activation::Wanted;
use crate::event::Event;
use crate::names::{Name, SessionId};
use crate::time::{Duration, Instant};

/// For `ssh-keygen -Y sign -n`. A signature made for anything else is of no use here.
pub const NAMESPACE: &str = "rbacd";

/// Its `Display` is the text that is signed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Challenge {
    pub host: String,
    pub user: Name,
    pub deed: Deed,
    /// Random, and known only to one connection.
    pub nonce: String,
    /// With this, other hosts check the signature too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub order: Option<Scope>,
}

/// What makes a deed an order to a fleet. Its instants, and the deed's, are by the fleet's clock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scope {
    pub fleet: Name,
    pub at: Instant,
    /// After this it does nothing, and is forgotten.
    pub kept: Instant,
    /// The digests of the losses that it lifts, or of the request that it decides or extends.
    pub names: Vec<Name>,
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
    /// An emergency, which is thereby reviewed.
    Reject {
        request: u64,
        requester: Name,
        role: Name,
    },
    /// The trial of a lock, by the digest of its policy.
    Confirm {
        policy: String,
    },
    Request(Asking),
    Raise(Raising),
    /// `from` tells a trigger's event from others like it.
    Reset {
        id: u64,
        event: Event,
        from: Instant,
        delegation: Option<Name>,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Asking {
    pub role: Name,
    pub reason: String,
    pub lasting: Option<Duration>,
    /// Without it, a span begins with its approval.
    pub from: Option<Instant>,
    pub is_dated: bool,
    pub emergency: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Raising {
    pub event: Event,
    pub from: Instant,
    pub until: Instant,
    pub priority: i64,
    pub until_event: Option<Name>,
    /// The role by whose `administers` it is raised.
    pub delegation: Option<Name>,
}

impl Deed {
    pub fn activating(session: Option<SessionId>, wanted: &Wanted) -> Self {
        let Wanted { roles, lasting, reason, .. } = wanted.clone();
        Self::Activate { session, roles, lasting, reason }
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
            deed => line(out, "deed", deed)?,
        }
        self.order.iter().try_for_each(|it| line(out, "order", it))?;
        line(out, "nonce", &self.nonce)
    }
}
