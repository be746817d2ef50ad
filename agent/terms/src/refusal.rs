//! Why something was refused, and what to do about it.

use std::fmt;

use serde::{Deserialize, Serialize};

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

            /// `None` for a name that only a later release knows.
            pub fn from_name(name: &str) -> Option<Self> {
                match name { $($name => Some(Self::$reason),)* _ => None }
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
    NarrowGrant "narrow-grant",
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
    ApprovalEnded "approval-ended",
    ReasonNeeded "reason-needed",
    Suspended "suspended",
    Rebooted "rebooted",
    NotApprover "not-approver",
    ProofNeeded "proof-needed",
    ProofFailed "proof-failed",
    NotDelegated "not-delegated",
    DelegateGains "delegate-gains",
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
    OtherHost "other-host",
    Offline "offline",
}

impl fmt::Display for Reason {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.pad(self.name())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    /// The name of a [`Reason`]. It is text so that a client can show one from a later daemon.
    pub reason: String,
    pub message: String,
    /// What to do next.
    pub advice: String,
    /// When time alone may lift it.
    #[serde(skip)]
    pub retry_at: Option<Instant>,
}

impl Refusal {
    pub fn offline(message: String) -> Self {
        Self::new(Reason::Offline, message, "try again later; `rbacctl status` says what is wrong")
    }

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

    /// A name that this release does not know reads as [`Reason::Invalid`].
    pub fn rule(&self) -> Reason {
        Reason::from_name(&self.reason).unwrap_or(Reason::Invalid)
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
