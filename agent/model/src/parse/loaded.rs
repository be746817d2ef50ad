//! A policy, with the text that it came from.

use super::files::Snapshot;
use crate::diagnostic::Report;
use crate::policy::Policy;

pub struct Loaded {
    pub policy: Policy,
    pub snapshot: Snapshot,
    /// Holds the warnings, and can place more.
    pub report: Report,
}
