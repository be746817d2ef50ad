//! The run-time events and requests that all hosts have in common, and their form as rows.
//!
//! The JSON of these types is a stored format: add fields only with `#[serde(default)]`.

use imbl::OrdMap;
use rbac_terms::{Event, Instant, Name};
use serde::{Deserialize, Serialize};

use crate::approvals::Approvals;
use crate::overrides::Overrides;
use crate::rows::{Change, Row, Rows, shift, tables};

/// For each host and serial of an activation that a trigger looks at: its role and its user.
pub type Holding = OrdMap<(Name, u64), (Name, Name)>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    /// Grows with each change, and is at least the time of it. So what is written after a restore
    /// from a backup is newer than anything that the backup lacks. Zero before the first.
    pub version: i64,
    /// All that fell due up to here has been applied.
    pub as_of: Instant,
    /// The last ids handed out.
    pub events: u64,
    pub requests: u64,
    /// Its writer has begun the next version, which takes several transactions.
    #[serde(default)]
    pub is_partial: bool,
}

/// Its instants are by the fleet's clock.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Common {
    pub stamp: Stamp,
    pub(crate) overrides: Overrides,
    pub(crate) requests: Approvals,
    pub(crate) holding: Holding,
    /// How often each `deactivate` has happened. A host that finds a higher count carries it out.
    pub(crate) ended: OrdMap<Event, u64>,
}

tables!(Common: overrides, requests, holding, ended);

impl Common {
    /// The rows that turn `old` into this, the stamp aside.
    pub fn changes_since(&self, old: &Self) -> serde_json::Result<Vec<Change>> {
        let mut changes = Vec::new();
        self.add_changes("", old, &mut changes).map(|()| changes)
    }

    /// With no value, removes the row.
    pub fn set_row(&mut self, table: &str, key: &str, value: Option<&str>) -> Result<(), String> {
        Row { table, key, value }.put_in(self)
    }

    pub fn has_holdings_of(&self, host: &Name) -> bool {
        self.holding.range((host.clone(), 0)..=(host.clone(), u64::MAX)).next().is_some()
    }

    /// As a clock that is `step` nanoseconds ahead has it.
    pub(crate) fn shifted(mut self, step: i64) -> Self {
        if step != 0 {
            shift([&mut self.stamp.as_of], step);
            self.overrides.shift(step);
            self.requests.shift(step);
        }
        self
    }
}
