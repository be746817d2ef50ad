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
}
