//! This host's copy of what all hosts watch.

use anyhow::{Context, Result, ensure};
use etcd_client::{EventType, GetOptions, KeyValue, WatchResponse};
use imbl::{OrdMap, OrdSet};
use rbac_engine::{Board, End, Posted};
use rbac_terms::{Instant, Name};

use crate::etcd::{Etcd, decode, name_under};
use crate::keys::{Keys, Row};

/// No host could pass a larger one on.
pub const ROW_BYTES: usize = 256 << 10;

#[derive(Clone, Default)]
pub struct Mirror {
    pub board: Board,
    /// The hosts whose claims count, each with the revision at which it first said so.
    pub members: OrdMap<Name, i64>,
    restoring: OrdSet<Name>,
    /// When the stamp was last written.
    pub last_change: Instant,
    /// Zero unless an upgrade from 0.2 is under way.
    pub old_stamp_revision: i64,
    /// It has every change up to here.
    pub revision: i64,
}

impl Mirror {
    pub async fn read(etcd: &Etcd, keys: &Keys) -> Result<Self> {
        let (rows, revision) =
            etcd.list_between([&keys.old(), &keys.events()], GetOptions::new()).await?;
        let mut mirror = Self { revision, ..Self::default() };
        // The members first, since they date the rows of 0.2.
        rows.iter().rev().for_each(|row| mirror.take(keys, row, true));
        Ok(mirror)
    }

    /// etcd never splits one transaction over two responses.
    pub fn follow(&mut self, keys: &Keys, response: &WatchResponse) {
        let known = self.revision;
        for event in response.events() {
            if let Some(row) = event.kv().filter(|row| row.mod_revision() > known) {
                self.take(keys, row, event.event_type() == EventType::Put);
                self.revision = row.mod_revision();
            }
        }
    }

    /// A row that cannot be read counts as missing, so that it hides no other.
    fn take(&mut self, keys: &Keys, row: &KeyValue, exists: bool) {
        if let Err(error) = self.set(keys, row, exists) {
            log::warn!("passing over a row in etcd: {error:#}");
            let _ = self.set(keys, row, false);
        }
    }

    fn set(&mut self, keys: &Keys, row: &KeyValue, exists: bool) -> Result<()> {
        let revision = if exists { row.mod_revision() } else { 0 };
        let Ok(name) = name_under(&keys.events(), row) else {
            return self.set_old(keys, row, revision);
        };
        if name.is_empty() {
            self.last_change = decode(row).unwrap_or_default();
            return Ok(());
        }
        let (host, kind) = name.split_once('/').context("its key names no host")?;
        let (host, board) = (Name::from(host), &mut self.board);
        match (
            serde_json::from_str(kind)
                .with_context(|| format!("{host} has posted something unknown"))?,
            exists,
        ) {
            (Row::Member, true) => _ = self.members.insert(host, row.create_revision()),
            (Row::Member, false) => _ = self.members.remove(&host),
            (Row::Present, true) => _ = board.present.insert(host),
            (Row::Present, false) => _ = board.present.remove(&host),
            (Row::Restored, true) => _ = self.restoring.insert(host),
            (Row::Restored, false) => _ = self.restoring.remove(&host),
            (Row::Order(digest), true) => {
                let posted: Posted = decode(row)?;
                let passed_on =
                    serde_json::to_vec(&Posted { end: Some(End::Dropped), ..posted.clone() })?
                        .len();
                ensure!(passed_on <= ROW_BYTES, "{host} has posted an order of {passed_on} bytes");
                ensure!(
                    posted.order.digest() == digest,
                    "{host} has posted an order under another's name"
                );
                board.orders.insert((digest, host), posted);
            }
            (Row::Order(digest), false) => _ = board.orders.remove(&(digest, host)),
            (Row::Sighting(role, user), true) => {
                _ = board.sightings.insert((host, role, user), decode(row)?)
            }
            (Row::Sighting(role, user), false) => _ = board.sightings.remove(&(host, role, user)),
        }
        board.is_restoring = !self.restoring.is_empty();
        Ok(())
    }

    fn set_old(&mut self, keys: &Keys, row: &KeyValue, revision: i64) -> Result<()> {
        let name = name_under(&keys.old(), row)?;
        let (table, key) = name.split_once('/').unwrap_or((name, ""));
        if row.key() == keys.old_stamp().as_bytes() {
            self.old_stamp_revision = revision;
        }
        if revision == 0 {
            self.board.old.remove(&(table.to_owned(), key.to_owned()));
            return Ok(());
        }
        let is_older = self.members.values().all(|joined| revision < *joined);
        self.board.old.insert((table.into(), key.into()), (row.value_str()?.into(), is_older));
        Ok(())
    }
}
