//! What a user asks to have active.

use serde::{Deserialize, Serialize};

use crate::names::Name;
use crate::time::Duration;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Wanted {
    pub roles: Vec<Name>,
    /// A level, perhaps with categories. It stands for the level's pair of roles.
    pub level: Option<Name>,
    #[serde(rename = "for")]
    pub lasting: Option<Duration>,
    pub keep: bool,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub reason: String,
}

/// What a user asks to have approved. With no length, one activation.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Asked {
    pub reason: String,
    #[serde(rename = "for")]
    pub lasting: Option<Duration>,
    /// A time in the policy's zone. Without it, the span begins with its approval.
    pub at: Option<String>,
    /// The span follows the one that is running.
    pub extend: bool,
    pub emergency: bool,
}
