//! What happened, for the audit log.

use super::state::SessionId;
use crate::event::Event;
use crate::policy::Name;
use crate::refusal::Refusal;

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
        /// The name of a [`Reason`](crate::engine::Reason).
        reason: String,
    },
    /// A new policy has taken back the approval that `by` gave.
    Unapproved {
        request: u64,
        user: Name,
        role: Name,
        by: Name,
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
