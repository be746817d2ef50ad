//! A policy, with the text that it came from.

use rbac_terms::{Report, Snapshot};

use crate::Policy;

pub struct Loaded {
    pub policy: Policy,
    pub snapshot: Snapshot,
    /// Holds the warnings, and can place more.
    pub report: Report,
}
