//! What the ledger holds, and one change to it.

use std::sync::Arc;

use anyhow::Result;
use imbl::ordmap::DiffItem;
use rbac_engine::{Change, State};

use crate::audit::Outbox;
use crate::clock::Clock;
use crate::policies::Policies;

/// The daemon's own tables, and the rows of the first; all other tables are the engine's.
pub const AGENT: &str = "agent";
pub const OUTBOX: &str = "outbox";
pub const CLOCK: &str = "clock";
pub const POLICIES: &str = "policies";

#[derive(Clone, Debug, PartialEq)]
pub struct Contents {
    pub state: State,
    pub clock: Clock,
    pub policies: Arc<Policies>,
    pub outbox: Outbox,
}

/// Stored whole or not at all.
pub struct Entry {
    rows: Vec<Change>,
    /// Deletions from the outbox, which can wait for the next entry.
    delivered: Vec<Change>,
    /// Large, so they become a row on the ledger's thread.
    policies: Option<Arc<Policies>>,
}

impl Entry {
    pub fn between(saved: Option<&Contents>, next: &Contents) -> Result<Self> {
        let nothing = State::default();
        let state = saved.map_or(&nothing, |it| &it.state);
        let mut rows = next.state.changes_since(state)?;
        if saved.is_none_or(|it| it.clock != next.clock) {
            rows.push(own_row(CLOCK, &next.clock)?);
        }
        let is_same = saved.is_some_and(|it| Arc::ptr_eq(&it.policies, &next.policies));
        let (none, mut delivered) = (Outbox::new(), Vec::new());
        for difference in saved.map_or(&none, |it| &it.outbox).diff(&next.outbox) {
            match difference {
                DiffItem::Add(number, record) | DiffItem::Update { new: (number, record), .. } => {
                    rows.push(Change { table: OUTBOX, ..own_row(&number.to_string(), record)? });
                }
                DiffItem::Remove(number, _) => {
                    delivered.push(Change { table: OUTBOX, key: number.to_string(), value: None });
                }
            }
        }
        Ok(Self { rows, delivered, policies: (!is_same).then(|| next.policies.clone()) })
    }

    /// Whether nothing but the time has moved.
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.policies.is_none()
    }

    pub fn dated(mut self, state: &State) -> Result<Self> {
        let time = state.progress_row()?;
        if !self.rows.contains(&time) {
            self.rows.push(time);
        }
        Ok(self)
    }

    pub fn into_rows(mut self) -> Result<Vec<Change>> {
        self.rows.extend(self.policies.map(|it| own_row(POLICIES, &it)).transpose()?);
        self.rows.append(&mut self.delivered);
        Ok(self.rows)
    }
}

fn own_row(key: &str, value: &impl serde::Serialize) -> Result<Change> {
    Ok(Change { table: AGENT, key: key.into(), value: Some(serde_json::to_string(value)?) })
}
