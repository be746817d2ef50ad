//! What the history drops: by age, and where a class has outgrown its room.

use std::collections::BTreeMap;

use anyhow::Result;
use rbac_terms::Instant;

use super::History;
use crate::audit::record::Class;
use crate::audit::{Kind, Record};

pub const REFUSALS: i64 = 50_000;
const ACCESS_BYTES: i64 = 1 << 30;
/// So that the records behind it do not wait long.
const RUNS_AT_ONCE: usize = 2000;

impl History {
    /// Whoever has the most gives up their oldest, so that nobody pushes out another's.
    pub(super) fn make_room(&self) -> Result<()> {
        self.shrink(Class::Refusal, REFUSALS)?;
        let dropped = self.shrink(Class::Access, ACCESS_BYTES)?.into_iter().map(|(uid, count)| {
            let record = Record::new(Kind::Notice, "rbacd-records-dropped").number("sauid", uid);
            record.quoted("acct", "").number("dropped", count as u64).result(false)
        });
        self.add(&dropped.collect::<Vec<_>>())
    }

    /// Returns how many records each user has lost.
    pub(super) fn shrink(&self, class: Class, most: i64) -> Result<BTreeMap<u32, i64>> {
        let sql = "SELECT coalesce(sum(weight), 0), coalesce(uid, 0), max(weight) FROM shares WHERE class = ?";
        let (mut largest, mut dropped) = (self.connection.prepare_cached(sql)?, BTreeMap::new());
        loop {
            let (total, uid): (i64, u32) =
                largest.query_row([class as u8], |row| Ok((row.get(0)?, row.get(1)?)))?;
            // Once it must, it frees a thousandth, or each later record would need one to say so.
            if total <= if dropped.is_empty() { most } else { most - most / 1000 } {
                return Ok(dropped);
            }
            let sql = "DELETE FROM runs WHERE id =
                       (SELECT min(id) FROM runs WHERE class < 2 AND class = ? AND uid = ?) RETURNING count";
            let count: i64 = self
                .connection
                .prepare_cached(sql)?
                .query_row((class as u8, uid), |row| row.get(0))?;
            *dropped.entry(uid).or_default() += count;
        }
    }

    /// Drops some of what is older than `age`, and returns whether there is more. It must be that old
    /// by the host's time of running too, so that a clock which is set ahead erases nothing.
    pub fn expire(&self, age: i64, now: Instant) -> Result<bool> {
        let (cut, uptime) = (now.plus(-age).0, self.uptime()?.saturating_sub(age));
        let mut oldest =
            self.connection.prepare_cached("SELECT id, latest, uptime FROM runs ORDER BY id")?;
        let (mut rows, mut old) = (oldest.query([])?, Vec::<i64>::new());
        while let Some(row) = rows.next()?
            && row.get::<_, i64>(2)? <= uptime
            && old.len() < RUNS_AT_ONCE
        {
            // The last one keeps the count of ids and of the time.
            if row.get::<_, i64>(1)? < cut && row.get::<_, i64>(0)? as u64 != self.last_id() {
                old.push(row.get(0)?);
            }
        }
        drop(rows);
        for id in &old {
            self.connection.prepare_cached("DELETE FROM runs WHERE id = ?")?.execute([id])?;
        }
        if let Some(last) = old.last() {
            self.connection.execute(
                "DELETE FROM activations WHERE id <= ?2 AND until < ?1 AND end_id <= ?2",
                (cut, last),
            )?;
        }
        Ok(old.len() == RUNS_AT_ONCE)
    }
}
