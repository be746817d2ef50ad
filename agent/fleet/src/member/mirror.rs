//! This host's copy of what all hosts watch.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use etcd_client::{EventType, GetOptions, KeyValue, WatchResponse};
use rbac_engine::{Common, Engine, Stamp};
use rbac_terms::Name;

use crate::etcd::{Etcd, decode, name_under};
use crate::keys::Keys;

#[derive(Clone, Default)]
pub struct Mirror {
    pub common: Common,
    present: BTreeSet<Name>,
    is_restoring: bool,
    /// When a stamp was seen that says that more is to come.
    pub partial_since: Option<Instant>,
    /// The stamp is written with every change to `common`.
    pub stamp_revision: i64,
    /// It has every change up to here.
    pub revision: i64,
}

impl Mirror {
    pub async fn read(etcd: &Etcd, keys: &Keys) -> Result<Self> {
        let (rows, revision) = etcd.list(&keys.common(), GetOptions::new()).await?;
        let mut mirror = Self { revision, ..Self::default() };
        rows.iter().try_for_each(|row| mirror.set(keys, row, true))?;
        Ok(mirror)
    }

    /// Brings the engine's events and requests in line with it. Returns whether they were not.
    pub fn apply_to(&self, engine: &mut Engine, lead: i64) -> bool {
        // After a restore, hosts have a lease's time to say that they are there.
        let is_present = |host: &Name| self.is_restoring || self.present.contains(host);
        let is_behind = engine.is_behind(&self.common, &is_present, lead);
        if is_behind {
            engine.rebase(&self.common, &is_present, lead);
        }
        is_behind
    }

    /// etcd never splits one transaction over two responses.
    pub fn follow(&mut self, keys: &Keys, response: &WatchResponse) -> Result<()> {
        let mut next = self.clone();
        for event in response.events() {
            let row = event.kv().context("etcd sent an empty event")?;
            if row.mod_revision() > self.revision {
                next.set(keys, row, event.event_type() == EventType::Put)?;
                next.revision = row.mod_revision();
            }
        }
        *self = next;
        Ok(())
    }

    fn set(&mut self, keys: &Keys, row: &KeyValue, exists: bool) -> Result<()> {
        let name = name_under(&keys.common(), row)?;
        match (name.split_once('/').unwrap_or((name, "")), exists) {
            (("stamp", ""), true) => {
                (self.common.stamp, self.stamp_revision) = (decode(row)?, row.mod_revision());
                self.partial_since = self.common.stamp.is_partial.then(Instant::now);
            }
            (("stamp", ""), false) => {
                (self.common.stamp, self.stamp_revision) = (Stamp::default(), 0)
            }
            (("restored", ""), _) => self.is_restoring = exists,
            (("present", host), true) => _ = self.present.insert(host.into()),
            (("present", host), false) => _ = self.present.remove(host),
            ((table, key), _) => {
                let value = exists.then(|| std::str::from_utf8(row.value())).transpose()?;
                self.common.set_row(table, key, value).map_err(|error| anyhow!(error))?;
            }
        }
        Ok(())
    }
}
