//! The run-time events and requests that all hosts have in common, and their form as rows.
//!
//! The JSON of these types is a stored format: add fields only with `#[serde(default)]`.

use imbl::OrdMap;
use rbac_policy::view::Overrides;
use rbac_terms::event::Event;
use rbac_terms::names::Name;
use rbac_terms::time::Instant;
use serde::{Deserialize, Serialize};

use super::Holding;
use crate::state::{differences, replace_row, update_all};
use crate::{ApprovalRequest, Change, Pending};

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
    pub overrides: Overrides,
    pub pending: OrdMap<u64, Pending>,
    pub requests: OrdMap<u64, ApprovalRequest>,
    pub(super) holding: Holding,
    /// How often each `deactivate` has happened. A host that finds a higher count carries it out.
    pub(super) ended: OrdMap<Event, u64>,
}

macro_rules! tables {
    ($($table:ident),*) => {
        impl Common {
            /// The rows that turn `old` into this, the stamp aside.
            pub fn changes_since(&self, old: &Self) -> serde_json::Result<Vec<Change>> {
                let mut changes = Vec::new();
                $(differences(stringify!($table), &old.$table, &self.$table, &mut changes)?;)*
                Ok(changes)
            }

            /// With no value, removes the row.
            pub fn set_row(&mut self, table: &str, key: &str, value: Option<&str>) -> Result<(), String> {
                let set = match table {
                    $(stringify!($table) => replace_row(&mut self.$table, key, value),)*
                    _ => return Err(format!("unknown table `{table}`")),
                };
                set.map_err(|error| format!("row {key} of `{table}`: {error}"))
            }
        }
    };
}

tables!(overrides, pending, requests, holding, ended);

impl Common {
    pub fn has_holdings_of(&self, host: &Name) -> bool {
        self.holding.range((host.clone(), 0)..=(host.clone(), u64::MAX)).next().is_some()
    }

    /// As a clock that is `step` nanoseconds ahead has it.
    pub(super) fn shifted(mut self, step: i64) -> Self {
        if step == 0 {
            return self;
        }
        let shift = |instant: &mut Instant| *instant = instant.plus(step);
        shift(&mut self.stamp.as_of);
        update_all(&mut self.overrides, |stack| {
            stack.iter_mut().flat_map(|it| [&mut it.since, &mut it.until]).for_each(shift);
        });
        update_all(&mut self.pending, |it| shift(&mut it.due));
        update_all(&mut self.requests, |it| shift(&mut it.expires));

        self
    }
}
