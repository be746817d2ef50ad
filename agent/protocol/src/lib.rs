//! The socket protocol. One connection carries three lines of JSON: the daemon's [`Greeting`],
//! the client's [`Envelope`], and the daemon's [`Reply`]. A reload may ask for lines of
//! [`Progress`] before the reply, and a client that offers to prove who it is may be sent the
//! frames of [`proof`].

#![forbid(unsafe_code)]

mod client;
pub mod evidence;
mod kind;
pub mod observations;
pub mod proof;
pub mod reports;

pub use client::{Client, Error, Prover};
pub use kind::{Kind, Reach, Reserved};
use rbac_terms::{Asked, Diagnostic, Duration, Event, Name, Op, Refusal, SessionId, Wanted};
use serde::{Deserialize, Serialize};

pub const VERSION: u32 = 1;
pub const DEFAULT_SOCKET: &str = "/run/rbac/rbacd.sock";
pub const REQUEST_BYTES: usize = 64 * 1024;

#[derive(Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub protocol: u32,
    /// The client sends this back. That proves the request was written after the daemon identified
    /// the calling process.
    pub nonce: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub nonce: String,
    #[serde(flatten)]
    pub request: Request,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
pub enum Request {
    /// Moves the calling process to a new session.
    Open(Open),
    Activate {
        #[serde(flatten)]
        roles: Wanted,
        session: Option<SessionId>,
    },
    Deactivate {
        roles: Vec<Name>,
        session: Option<SessionId>,
    },
    Whoami,
    Status,
    Sessions,
    EndSession {
        session: SessionId,
        #[serde(default)]
        kill: bool,
    },
    Usage {
        user: Option<String>,
    },
    Explain(Explain),
    Event {
        event: Event,
        #[serde(rename = "for")]
        lasting: Option<Duration>,
        after: Option<Duration>,
        priority: Option<i64>,
        #[serde(default)]
        reason: String,
    },
    Overrides,
    Reset {
        id: u64,
        #[serde(default)]
        reason: String,
    },
    Request {
        role: Name,
        #[serde(flatten)]
        asked: Asked,
    },
    Requests,
    Approve {
        id: u64,
        #[serde(default)]
        reason: String,
    },
    Reject {
        id: u64,
        #[serde(default)]
        reason: String,
    },
    Reload {
        #[serde(rename = "try")]
        trial: Option<Duration>,
        /// Asks for [`Progress`] lines before the reply.
        #[serde(default)]
        progress: bool,
    },
    Log(LogFilter),
    /// When each grant and assignment was last used.
    Uses,
    /// The policy in force and the state, for an administrator to review.
    Export,
    Confirm,
    Rollback,
    /// All that audit mode has let through, whether or not a grant would allow it.
    Observations {
        since: Option<String>,
    },
    /// Copies and symlinks' targets that the policy leaves open.
    Exposures,
    /// An [`Self::Event`] that stands until the named event is raised. It is a request of its own so
    /// that a daemon which does not know it refuses it.
    EventUntil {
        event: Event,
        until_event: Name,
        #[serde(rename = "for")]
        lasting: Option<Duration>,
        after: Option<Duration>,
        priority: Option<i64>,
        #[serde(default)]
        reason: String,
    },
    /// [`Self::Sessions`] of every host in the fleet.
    AllSessions,
    /// A page of a section, or with none the overview.
    Report {
        #[serde(flatten)]
        filter: evidence::ReportFilter,
        section: Option<evidence::Section>,
        #[serde(default)]
        cursor: evidence::Cursor,
    },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Open {
    #[serde(flatten)]
    pub roles: Wanted,
    pub sealed: bool,
    /// Without the default roles.
    pub bare: bool,
    /// For root only.
    pub user: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explain {
    pub user: String,
    pub op: Op,
    /// Absolute, or for `connect` a port.
    pub path: String,
    /// The object or the absolute path of the program that makes the access.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub using: Option<String>,
    /// The user owns the file.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub owner: bool,
    #[serde(default)]
    pub roles: Vec<Name>,
    pub level: Option<String>,
    pub at: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reply<T> {
    Ok(T),
    Refused(Refusal),
    /// The policy was not loaded.
    Invalid(Vec<Diagnostic>),
    /// Something broke, and what was asked for is not in force. A session that was stored, but that
    /// its process could not then be moved into, has still used up its approvals and activations.
    Failed(String),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LogFilter {
    /// Whom a record is about, or by.
    pub user: Option<String>,
    pub role: Option<String>,
    pub session: Option<SessionId>,
    /// This file, or anything beneath it.
    pub path: Option<String>,
    /// Each is a time, or a duration back from now.
    pub since: Option<String>,
    pub until: Option<String>,
    /// Only what was refused, or would have been.
    pub denied: bool,
    /// Only the first entries that follow this id. Without it, the last ones.
    pub after: Option<u64>,
    /// At most [`LOG_PAGE`].
    pub limit: Option<usize>,
}

pub const LOG_PAGE: usize = 1000;

/// How far the scan for hard links has come.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub scanned: u64,
    /// How many files those filesystems hold in all; zero if unknown.
    pub at_most: u64,
}
