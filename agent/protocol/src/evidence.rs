//! A report, which is fetched in pages so that neither side holds all of it.

use rbac_terms::SessionId;
use serde::{Deserialize, Serialize};

use crate::reports::{LogEntry, Time};

/// How finely a [`Lane`] divides the period.
pub const COLUMNS: usize = 600;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ReportFilter {
    /// Each is a time, or a duration back from now.
    pub since: Option<String>,
    pub until: Option<String>,
    pub user: Option<String>,
    pub role: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Section {
    Activations,
    /// Recorded accesses that took no role.
    WithoutRole,
    Emergencies,
    Approvals,
    Administration,
    Policy,
    Gaps,
}

/// Where a page begins. The first is the default.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Cursor {
    pub row: u64,
    pub run: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overview {
    pub host: String,
    pub from: Time,
    pub until: Time,
    /// That of the oldest record.
    pub begins: Time,
    pub zone: Option<String>,
    pub activations: u64,
    pub lanes: Vec<Lane>,
}

/// One user's activations of one role.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Lane {
    pub user: String,
    pub role: String,
    pub activations: u64,
    /// Summed over them.
    pub seconds: u64,
    /// For each column: 0, 1 if the role was held, or 2 in an emergency. Only so many lanes have any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub held: Vec<u8>,
}

/// The last activation of one may be the first of the next too, with more of its files.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Page {
    pub activations: Vec<Activation>,
    pub events: Vec<LogEntry>,
    pub next: Option<Cursor>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Activation {
    /// That of its record.
    pub id: u64,
    pub user: String,
    pub role: String,
    pub session: SessionId,
    pub start: Time,
    /// Null while it lasts.
    pub end: Option<Time>,
    pub why: Option<String>,
    /// Those of its start, and then of each extension.
    pub grounds: Vec<Grounds>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub files: Vec<Touched>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Grounds {
    /// `approval`, `emergency`, or `unless:` and a role.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub basis: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub approvers: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// What the user said at the activation, if the request has another reason.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proof: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deadline: Option<Time>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Touched {
    pub path: String,
    pub access: Vec<String>,
}
