//! What the daemon answers. `rbacctl --json` prints these as they are.

use std::collections::BTreeMap;

use rbac_terms::{
    Authentication, Diagnostic, Duration, Event, Fact, Instant, Mode, Name, Op, Refusal,
    RequestState, SessionId, Snapshot,
};
use serde::{Deserialize, Serialize};

/// RFC 3339, with the offset of the policy's zone.
pub type Time = String;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    pub id: SessionId,
    pub user: Name,
    pub uid: u32,
    pub opened: Time,
    pub sealed: bool,
    pub confined: bool,
    pub ended: bool,
    pub level: Option<Name>,
    /// Processes and threads. Zero for another host's session.
    pub tasks: u64,
    /// In a list of sessions: up to three of those whose parents are not in it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub processes: Vec<SessionProcess>,
    pub active: Vec<ActiveRole>,
    /// Kept and default roles that come back when they can.
    pub waiting: Vec<Name>,
    /// In a fleet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Name>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SessionProcess {
    pub pid: u32,
    pub name: String,
}

impl std::fmt::Display for SessionProcess {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{}[{}]", self.name.escape_debug(), self.pid)
    }
}

/// A new session. It can also be read as a plain [`Session`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Opened {
    #[serde(flatten)]
    pub session: Session,
    /// For an administrator's login, the first line of each.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub alarms: Vec<String>,
    /// For an approver's login, what waits for them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notices: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ActiveRole {
    pub role: Name,
    pub since: Time,
    pub until: Option<Time>,
    pub seconds_left: Option<u64>,
    pub keep: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Whoami {
    pub user: Name,
    pub session: Option<Session>,
    /// Roles that are not active and can be activated now.
    pub available: Vec<Offer>,
    pub unavailable: Vec<Closed>,
    /// For those of the user's roles of which the policy describes anything.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub descriptions: Vec<Description>,
    /// The user's clearances that have categories.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub clearances: Vec<Name>,
    /// What the roles in force let the user administer, each with its role.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub administers: Vec<(Name, String)>,
    /// The requests and emergencies that wait for the user's decision.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub awaiting: Vec<ApprovalReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description {
    pub role: Name,
    pub description: Option<Name>,
    /// The description of each object that the role has a grant on, by the object's name.
    pub objects: BTreeMap<Name, Name>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    pub role: Name,
    pub until: Option<Time>,
    pub needs_approval: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub authenticate: Option<Authentication>,
    /// The reason that it needs, in words.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Closed {
    pub role: Name,
    pub opens: Option<Time>,
    #[serde(flatten)]
    pub refusal: Refusal,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// Every hook that the policy needs is attached, and a trial open has just been denied.
    pub enforcing: bool,
    pub version: String,
    pub pid: u32,
    pub mode: Mode,
    pub revalidate: bool,
    /// That of the lock, if the policy has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lock: Option<Mode>,
    pub policy: String,
    pub loaded: Time,
    /// This, and whether the files on disk are not those in force, only administrators and auditors are told.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub policy_sha256: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub policy_differs: Option<bool>,
    /// When the policy goes back, unless it is confirmed.
    pub trial_ends: Option<Time>,
    /// What an administrator must look at.
    pub alarms: Vec<String>,
    /// How many governed trees are still being searched for hard links.
    #[serde(default)]
    pub searching: usize,
    pub objects: usize,
    pub audit_objects: usize,
    pub roles: usize,
    pub sessions: usize,
    pub session_capacity: usize,
    #[serde(default)]
    pub waiting_requests: usize,
    #[serde(default)]
    pub unreviewed_emergencies: usize,
    pub allowed: u64,
    pub denied: u64,
    pub would_deny: u64,
    /// Records that found a queue full, and those that the rate limit left out.
    pub lost_events: u64,
    pub suppressed_events: u64,
    pub image_bytes: usize,
    pub image_bytes_used: usize,
    pub horizon: Time,
    pub horizon_seconds: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fleet: Option<InFleet>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InFleet {
    pub prefix: Name,
    pub host: Name,
    pub in_touch: bool,
    /// The digest of the fleet's policy. Null while the host's own file is in force.
    pub policy: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reloaded {
    pub objects: usize,
    pub roles: usize,
    pub trial_ends: Option<Time>,
    pub warnings: Vec<Diagnostic>,
    /// The policy is the fleet's, so no file was read.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub from_fleet: bool,
    /// How many more of the lock's signers must confirm the trial.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unconfirmed: Option<usize>,
}

/// Each `_left` is null where there is no such limit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Usage {
    pub role: Name,
    /// Null for the pool that all users share.
    pub user: Option<Name>,
    pub seconds_used: u64,
    pub seconds_left: Option<u64>,
    pub activations: u32,
    pub activations_left: Option<u32>,
    pub running: u32,
    pub concurrent_left: Option<u32>,
    pub per_activation: Option<String>,
    pub renews: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub per: Option<String>,
    /// The window in which the limit counts and binds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub when: Option<String>,
    /// The hosts of a fleet on which it has been used.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<Name>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Override {
    /// Null for an event that leaves nothing to reset.
    pub id: Option<u64>,
    pub event: Event,
    pub by: String,
    pub priority: i64,
    pub from: Time,
    pub until: Option<Time>,
    pub pending: bool,
    /// False while it is pending or something outranks it.
    pub in_effect: bool,
    /// The named event that drops it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until_event: Option<Name>,
    /// The role by whose `administers` it was raised.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegation: Option<Name>,
    /// The host of a fleet on which someone raised it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Name>,
    /// It holds only on this host until the fleet has been told.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unsent: bool,
    /// What it gives holds only on this host, since no key that the fleet trusts has signed it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unsigned: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ApprovalReport {
    pub id: u64,
    pub user: Name,
    pub role: Name,
    pub reason: String,
    pub state: RequestState,
    pub approvers: Vec<Name>,
    pub needed: usize,
    pub expires: Time,
    /// For each approver who signed, the key's fingerprint.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub signed: BTreeMap<Name, Name>,
    /// The host of a fleet on which it was made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Name>,
    /// The length of its span. Without one, it is good for one activation.
    #[serde(default, rename = "for", skip_serializing_if = "Option::is_none")]
    pub lasting: Option<Duration>,
    /// The span, unless that is still to begin with its approval.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extends: Option<u64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub emergency: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unreviewed: bool,
}

impl ApprovalReport {
    /// Such as `prod for 2h (request 7): OPS-101`.
    pub fn subject(&self) -> String {
        let mut text = self.role.to_string();
        text.extend(
            self.lasting.map(|it| {
                format!(" for {it}{}", if self.extends.is_some() { " more" } else { "" })
            }),
        );
        text.extend(self.from.as_ref().map(|it| format!(" from {it}")));
        text += &format!(" (request {})", self.id);
        text.extend((!self.reason.is_empty()).then(|| format!(": {}", self.reason)));
        text
    }

    /// To one of its approvers.
    pub fn reminder(&self) -> String {
        let deed = if self.emergency { "took in an emergency" } else { "asks for" };
        format!("{} {deed} {}", self.user, self.subject())
    }
}

/// What the policy's `notify` reads.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Notice {
    /// `request`, `approve`, `reject`, `emergency` or `alarm`.
    pub event: String,
    pub host: Name,
    pub time: Time,
    /// One line for people.
    pub text: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub by: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<ApprovalReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Export {
    pub policy: Snapshot,
    /// The policy's users and groups that this host spells in another way.
    #[serde(default)]
    pub spellings: rbac_terms::Spellings,
    /// Table, key and value, as the state database has them.
    pub state: Vec<(String, String, String)>,
    /// The name that `hosts` is matched against.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Name>,
    /// Its earlier names, whose objects it keeps until a reload.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former_hosts: Vec<Name>,
}

/// One audit record. A field that the record lacks is left out.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LogEntry {
    pub id: u64,
    pub time: Time,
    /// The audit type, such as 1107 for a decision.
    #[serde(rename = "type")]
    pub kind: u16,
    /// `allowed`, `denied` or `would-deny` for a decision; otherwise `success` or `failed`.
    pub result: String,
    #[serde(flatten)]
    pub fields: serde_json::Map<String, serde_json::Value>,
}

/// An access that audit mode let through.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ObservedAccess {
    pub uid: u32,
    pub in_session: bool,
    /// The roles that were active.
    pub roles: Vec<Name>,
    pub ops: Vec<Op>,
    pub object: Option<Name>,
    /// For a confined session's access to a file in no object.
    pub path: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Uses {
    /// When the history began.
    pub since: Instant,
    /// A grant that allowed something, or a role that a user activated; and when it last did.
    pub last: Vec<(Fact, Instant)>,
}
