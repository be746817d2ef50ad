//! What happened, for the audit log.

use rbac_terms::{Event, Name, Refusal, SessionId};

use crate::approvals::{ApprovalRequest, Basis};
use crate::proofs::Proof;

#[derive(Clone, Debug, PartialEq)]
pub struct Started {
    pub session: SessionId,
    pub user: Name,
    pub uid: u32,
    pub role: Name,
    pub basis: Basis,
    /// The one that the user has given just now.
    pub reason: String,
    pub proof: Proof,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Note {
    Activated(Started),
    /// `activate --for` has given an active role another end, or another span or `unless` carries it on.
    Extended(Started),
    Deactivated {
        session: SessionId,
        user: Name,
        uid: u32,
        role: Name,
        /// The name of a [`Reason`](rbac_terms::Reason).
        reason: String,
    },
    /// A new policy, or a loss of authority, has taken back the approval that `by` gave.
    Unapproved {
        request: u64,
        user: Name,
        role: Name,
        by: Name,
    },
    /// Another host's signed order has been taken in.
    Ordered {
        id: u64,
        by: String,
        key: Name,
    },
    /// The same for a decision on a request.
    Decided {
        id: u64,
        request: Box<ApprovalRequest>,
        by: String,
        key: Name,
        is_approval: bool,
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
