//! What the engine says: why it refused, and what happened.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::state::SessionId;
use crate::event::Event;
use crate::policy::Name;
use crate::time::Instant;

macro_rules! reasons {
    ($($reason:ident $name:literal,)*) => {
        /// The rule behind a refusal, a denial or the end of an activation.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason { $($reason),* }

        impl Reason {
            pub fn name(self) -> &'static str {
                match self { $(Self::$reason => $name),* }
            }
        }
    };
}

reasons! {
    UnknownRole "unknown-role",
    UnknownObject "unknown-object",
    NotAssigned "not-assigned",
    AssignmentClosed "assignment-closed",
    RoleDisabled "role-disabled",
    HierarchyClosed "hierarchy-closed",
    GrantClosed "grant-closed",
    NoGrant "no-grant",
    NotActive "role-not-active",
    Ssd "ssd",
    Dsd "dsd",
    Wall "wall",
    Level "level",
    Interoperation "interoperation",
    UnixPermissions "unix-permissions",
    MaxUsers "max-users",
    TotalTime "total-time",
    Activations "activations",
    Concurrent "concurrent",
    Expired "expired",
    ApprovalNeeded "approval-needed",
    NotApprover "not-approver",
    Outranked "outranked",
    Unsettled "unsettled",
    Sealed "sealed",
    Confined "confined",
    SessionEnded "session-ended",
    Deactivated "deactivated",
    ClockSet "clock-set",
    NotFound "not-found",
    NotPermitted "not-permitted",
    TooMany "too-many",
    Invalid "invalid",
    StateLost "state-lost",
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    /// A [`Reason`]'s name.
    pub reason: String,
    pub message: String,
    /// What to do next.
    pub advice: String,
    /// When time alone may lift it.
    #[serde(skip)]
    pub retry_at: Option<Instant>,
}

impl Refusal {
    pub fn new(reason: Reason, message: impl Into<String>, advice: impl Into<String>) -> Self {
        Self {
            reason: reason.name().into(),
            message: message.into(),
            advice: advice.into(),
            retry_at: None,
        }
    }

    #[must_use]
    pub fn until(self, retry_at: Option<Instant>) -> Self {
        Self { retry_at, ..self }
    }

    pub fn is(&self, reason: Reason) -> bool {
        self.reason == reason.name()
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}; {}", self.message, self.advice)
    }
}

impl std::error::Error for Refusal {}

#[derive(Clone, Debug, PartialEq)]
pub enum Note {
    Activated {
        session: SessionId,
        user: Name,
        uid: u32,
        role: Name,
    },
    Deactivated {
        session: SessionId,
        user: Name,
        uid: u32,
        role: Name,
        reason: String,
    },
    /// A run-time event was applied, or a schedule raised one.
    Happened {
        event: Event,
        by: String,
    },
    /// A trigger's or a delayed event could not be applied.
    Blocked {
        event: Event,
        by: String,
        refusal: Refusal,
    },
}
