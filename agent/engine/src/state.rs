//! Everything that must outlive the daemon, and its form as rows for a store.
//!
//! The JSON of these types is a stored format: add fields only with `#[serde(default)]`.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use rbac_policy::view::Overrides;
use rbac_terms::event::{Event, Fact};
use rbac_terms::names::{Name, RequestState, SessionId};
use rbac_terms::time::{Duration, Instant};
use rbac_terms::timeline::Interval;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Proof;
use crate::records::{Claim, Contact, Holding, LastHeld, Topic};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub user: Name,
    pub uid: u32,
    /// The index of its slot in the kernel's image.
    pub slot: u32,
    pub opened: Instant,
    pub sealed: bool,
    pub confined: bool,
    /// It has no roles and can get none, but its processes live on.
    pub ended: bool,
    /// Read it with [`Self::is_kill_pending`]. The name is part of the stored format.
    pub doomed: bool,
    /// Once set, it is the session's for life.
    #[serde(default)]
    pub level: Option<Name>,
    pub activations: Vec<Activation>,
    /// The kept roles. The name is part of the stored format.
    pub wishes: Vec<KeptRole>,
}

impl Session {
    /// Whether its processes are to be killed.
    pub fn is_kill_pending(&self) -> bool {
        self.doomed
    }

    pub fn activation(&self, role: &str) -> Option<&Activation> {
        self.activations.iter().find(|activation| &*activation.role == role)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Activation {
    pub role: Name,
    /// Orders activations, so that the later of two gives way to a DSD.
    pub serial: u64,
    pub since: Instant,
    /// From `--for` and `per_activation`. Like `drained`, it moves when the clock is set.
    pub expires: Instant,
    /// When a time budget runs out, at the present rate.
    pub drained: Instant,
    /// The unbroken time around now in which the user may have the role.
    pub window: Interval,
    #[serde(default, skip_serializing_if = "Proof::is_empty")]
    pub proof: Proof,
    /// When it ends unless the fleet renews it. It moves when the clock is set.
    #[serde(default = "never", skip_serializing_if = "is_never")]
    pub lease: Instant,
}

fn never() -> Instant {
    Instant::MAX
}

fn is_never(instant: &Instant) -> bool {
    *instant == Instant::MAX
}

impl Activation {
    /// If its lease keeps being renewed.
    pub fn end(&self) -> Instant {
        self.expires.min(self.drained).min(self.window.until)
    }
}

/// A role that is activated again whenever it can be.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeptRole {
    pub role: Name,
    pub expires: Instant,
}

/// An event to apply.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Effect {
    pub event: Event,
    pub lasting: Option<Duration>,
    pub priority: i64,
    pub by: String,
}

impl Effect {
    pub(super) fn is_by_trigger(&self) -> bool {
        self.by.strip_prefix("trigger ").is_some_and(|number| number.parse::<usize>().is_ok())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pending {
    pub due: Instant,
    pub effect: Effect,
    /// The user whose activation or deactivation fired it, or the delegate whose event it comes of.
    #[serde(default)]
    pub cause: Option<Name>,
    /// The named event that drops it, or the override that it becomes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until_event: Option<Name>,
    /// The role by whose `administers` it was raised.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegation: Option<Name>,
    /// The host of a fleet on which someone raised it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Name>,
    /// The groups of a delegate and of the user that it names, for hosts that have met neither.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub groups: BTreeMap<Name, Vec<Name>>,
}

/// A role, and the user whose share it is; none for the pool that all users draw on.
pub(super) type Pool = (Name, Option<Name>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Usage {
    /// Nanoseconds used in this period up to `as_of`.
    pub time: i64,
    pub activations: u32,
    pub running: u32,
    pub as_of: Instant,
    pub renews: Instant,
    /// Its period and its window. The first release had one meter for a pool, and did not name it.
    #[serde(default)]
    pub of: String,
}

/// A pool's usage under each of its limits. A single one is stored without a list.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredMeters", into = "StoredMeters")]
pub(super) struct Meters(pub Vec<Usage>);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum StoredMeters {
    Several(Vec<Usage>),
    One(Usage),
}

impl From<StoredMeters> for Meters {
    fn from(stored: StoredMeters) -> Self {
        match stored {
            StoredMeters::Several(all) => Self(all),
            StoredMeters::One(usage) => Self(vec![usage]),
        }
    }
}

impl From<Meters> for StoredMeters {
    fn from(Meters(all): Meters) -> Self {
        <[Usage; 1]>::try_from(all).map_or_else(Self::Several, |[usage]| Self::One(usage))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ApprovalRequest {
    pub user: Name,
    pub role: Name,
    pub reason: String,
    pub expires: Instant,
    pub approvers: Vec<Name>,
    pub state: RequestState,
    /// For each approver who signed, the key's fingerprint.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub signed: BTreeMap<Name, Name>,
    /// The host of a fleet on which it was made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Name>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Progress {
    pub now: Instant,
    pub sessions: u64,
    pub activations: u64,
    pub events: u64,
    pub requests: u64,
    /// When this state first joined a fleet. It tells a reinstalled host from the one before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_joined: Option<Instant>,
}

/// A row to write, or with no value to delete. Keys and values are JSON.
#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    pub table: &'static str,
    pub key: String,
    pub value: Option<String>,
}

const PROGRESS: &str = "progress";

/// This host's sessions, groups and clock, and the [`Shared`] part, to which it dereferences.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct State {
    pub(super) progress: Progress,
    pub sessions: OrdMap<SessionId, Session>,
    pub groups: OrdMap<Name, Vec<Name>>,
    pub(super) shared: Shared,

    /// By the name of the fleet that this host is in. Without one, the tables below are empty too.
    pub(super) contact: OrdMap<Name, Contact>,
    /// What the other hosts claimed when they were last asked.
    pub(super) elsewhere: OrdMap<Topic, Claim>,
    /// That of the other hosts.
    pub(super) holding: Holding,
    pub(super) ended: OrdMap<Event, u64>,
    /// Losses that hold here, and of which the fleet has yet to hear.
    pub(super) unsent: OrdMap<u64, Pending>,
}

/// The part of the state that refers to no session, which another writer of the store may change.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Shared {
    pub overrides: Overrides,
    pub pending: OrdMap<u64, Pending>,
    pub requests: OrdMap<u64, ApprovalRequest>,
    /// For each user and role of a wall, the serial of their first activation of it.
    pub walls: OrdMap<(Name, Name), u64>,
    /// For each user and role of a wall that lapses, or of a DSD with a period.
    pub(super) last_held: OrdMap<(Name, Name), LastHeld>,
    pub(super) usage: OrdMap<Pool, Meters>,
    /// The value that each watched fact last had; a change raises its event.
    pub(super) seen: OrdMap<Fact, bool>,
}

impl Deref for State {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl DerefMut for State {
    fn deref_mut(&mut self) -> &mut Shared {
        &mut self.shared
    }
}

/// Stores each field as a table of the same name.
macro_rules! tables {
    ($($table:ident),*) => {
        impl State {
            /// The rows that turn `old` into this. Empty if nothing but the time has moved.
            pub fn changes_since(&self, old: &Self) -> serde_json::Result<Vec<Change>> {
                let mut changes = Vec::new();
                $(differences(stringify!($table), &old.$table, &self.$table, &mut changes)?;)*
                if !changes.is_empty() || (Progress { now: old.now(), ..self.progress }) != old.progress {
                    changes.push(self.progress_row()?);
                }
                Ok(changes)
            }

            pub fn insert_row(&mut self, table: &str, key: &str, value: &str) -> Result<(), String> {
                let inserted = match table {
                    PROGRESS => serde_json::from_str(value).map(|progress| self.progress = progress),
                    $(stringify!($table) => replace_row(&mut self.$table, key, Some(value)),)*
                    _ => return Err(format!("unknown table `{table}`")),
                };
                inserted.map_err(|error| format!("row {key} of `{table}`: {error}"))
            }
        }
    };
}

tables!(
    sessions, overrides, pending, requests, groups, walls, last_held, usage, seen, contact,
    elsewhere, holding, ended, unsent
);

impl State {
    pub fn shared(&self) -> &Shared {
        &self.shared
    }

    /// This host's part, unchanged, with another shared part.
    #[must_use]
    pub fn with_shared(&self, shared: Shared) -> Self {
        Self { shared, ..self.clone() }
    }

    /// Keeps new ids and serials clear of those that another writer has handed out.
    pub(super) fn raise_counters(&mut self) {
        let Self { progress, shared, .. } = self;
        let overrides = shared.overrides.values().flatten().map(|event| event.id);
        let events = overrides.chain(shared.pending.keys().copied());
        progress.events = events.fold(progress.events, u64::max);
        progress.requests = shared.requests.keys().copied().fold(progress.requests, u64::max);
        progress.activations = shared.walls.values().copied().fold(progress.activations, u64::max);
    }

    pub fn starting(now: Instant) -> Self {
        Self { progress: Progress { now, ..Progress::default() }, ..Self::default() }
    }

    pub fn now(&self) -> Instant {
        self.progress.now
    }

    /// The row that holds the state's time.
    pub fn progress_row(&self) -> serde_json::Result<Change> {
        let value = Some(serde_json::to_string(&self.progress)?);
        Ok(Change { table: PROGRESS, key: "null".into(), value })
    }

    /// Each session that differs from `old`: its id, and what it was and is.
    pub fn sessions_changed_since<'a>(
        &'a self,
        old: &'a Self,
    ) -> impl Iterator<Item = (SessionId, Option<&'a Session>, Option<&'a Session>)> {
        old.sessions.diff(&self.sessions).map(|item| match item {
            DiffItem::Add(id, new) => (*id, None, Some(new)),
            DiffItem::Update { old: (id, old), new: (_, new) } => (*id, Some(old), Some(new)),
            DiffItem::Remove(id, old) => (*id, Some(old), None),
        })
    }
}

pub(super) fn differences<K: Ord + Serialize, V: PartialEq + Serialize>(
    table: &'static str,
    old: &OrdMap<K, V>,
    new: &OrdMap<K, V>,
    changes: &mut Vec<Change>,
) -> serde_json::Result<()> {
    for item in old.diff(new) {
        let (key, value) = match item {
            DiffItem::Add(key, value) | DiffItem::Update { new: (key, value), .. } => {
                (key, Some(value))
            }
            DiffItem::Remove(key, _) => (key, None),
        };
        let value = value.map(serde_json::to_string).transpose()?;
        changes.push(Change { table, key: serde_json::to_string(key)?, value });
    }
    Ok(())
}

pub(super) fn replace_row<K, V>(
    table: &mut OrdMap<K, V>,
    key: &str,
    value: Option<&str>,
) -> serde_json::Result<()>
where
    K: Ord + Clone + DeserializeOwned,
    V: Clone + DeserializeOwned,
{
    let key: K = serde_json::from_str(key)?;
    match value {
        Some(value) => table.insert(key, serde_json::from_str(value)?),
        None => table.remove(&key),
    };
    Ok(())
}

pub(super) fn next(counter: &mut u64) -> u64 {
    *counter += 1;
    *counter
}

/// Changes every value of a table.
pub(super) fn update_all<K: Ord + Clone, V: Clone>(
    table: &mut OrdMap<K, V>,
    mut update: impl FnMut(&mut V),
) {
    let updated = table.iter().map(|(key, value)| {
        let mut value = value.clone();
        update(&mut value);
        (key.clone(), value)
    });
    *table = updated.collect();
}
