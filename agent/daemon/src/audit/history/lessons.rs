//! What `learn` and `review unused` are told.

use anyhow::Result;
use rbac_protocol::observations::{Observation, Observations};
use rbac_protocol::reports::Uses;
use rbac_terms::{Fact, Instant};
use rusqlite::OptionalExtension;

use super::History;

pub const LESSONS: i64 = 50_000;
/// The row of `uses` that holds when the history began.
pub const BEGINNING: &str = "";

/// A loss of records. A row of `uses` holds the last time of each kind.
#[derive(Clone, Copy, PartialEq)]
pub enum Gap {
    /// From the audit trail.
    Thinned,
    /// From what `learn` is told.
    Missed,
}

impl Gap {
    fn key(self) -> &'static str {
        match self {
            Self::Thinned => "#thinned",
            Self::Missed => "#missed",
        }
    }
}

impl History {
    /// Only those with a path come in floods, so the others are kept ten times as long.
    pub(super) fn drop_old_lessons(&self) -> Result<()> {
        let mut statement = self.connection.prepare_cached(
            r#"DELETE FROM lessons WHERE id <= (SELECT max(id) FROM lessons) - ?1
               AND (instr(lesson, '"path":"') OR id <= (SELECT max(id) FROM lessons) - 10 * ?1)
               RETURNING time"#,
        )?;
        let times = statement.query_map([LESSONS], |row| row.get(0).map(Instant))?;
        let last = times.collect::<Result<Vec<_>, _>>()?.into_iter().max();
        last.map_or(Ok(()), |time| self.note_gap(Gap::Missed, time))
    }

    pub fn note_gap(&self, gap: Gap, time: Instant) -> Result<()> {
        let sql = "INSERT INTO uses VALUES (?, ?) ON CONFLICT DO UPDATE SET time = max(time, excluded.time)";
        Ok(self.connection.prepare_cached(sql)?.execute((gap.key(), time.0)).map(drop)?)
    }

    pub fn observe(&self, lesson: &Observation, now: Instant) -> Result<()> {
        let sql = "INSERT INTO lessons VALUES (NULL, ?, ?) ON CONFLICT DO UPDATE SET time = excluded.time";
        Ok(self
            .connection
            .prepare_cached(sql)?
            .execute((serde_json::to_string(lesson)?, now.0))
            .map(drop)?)
    }

    pub fn note_use(&self, fact: &Fact, now: Instant) -> Result<()> {
        Ok(self
            .connection
            .prepare_cached("INSERT OR REPLACE INTO uses VALUES (?, ?)")?
            .execute((fact.to_string(), now.0))
            .map(drop)?)
    }

    pub fn observations(&self, since: Instant) -> Result<Observations> {
        let last = |gap: Gap| {
            let sql = "SELECT time FROM uses WHERE fact = ? AND time >= ?";
            self.connection
                .query_row(sql, (gap.key(), since.0), |row| row.get(0).map(Instant))
                .optional()
        };
        let (thinned, missed) = (last(Gap::Thinned)?, last(Gap::Missed)?);
        let mut all = Observations { thinned, missed, ..Observations::default() };
        let mut statement =
            self.connection.prepare("SELECT lesson, time FROM lessons WHERE time >= ?")?;
        let mut rows = statement.query([since.0])?;
        while let Some(row) = rows.next()? {
            let time = Instant(row.get(1)?);
            match serde_json::from_str(row.get_ref(0)?.as_str()?) {
                Ok(observation) => all.seen.push((observation, time)),
                // A later release has written it.
                Err(_) => all.missed = all.missed.max(Some(time)),
            }
        }
        Ok(all)
    }

    pub fn uses(&self) -> Result<Uses> {
        let mut uses = Uses { since: Instant::MAX, last: Vec::new() };
        for row in self
            .connection
            .prepare("SELECT fact, time FROM uses")?
            .query_map([], |row| Ok((row.get::<_, String>(0)?, Instant(row.get(1)?))))?
        {
            match row? {
                (fact, time) if fact == BEGINNING => uses.since = time,
                (fact, time) => uses.last.extend(fact.parse().ok().map(|fact| (fact, time))),
            }
        }
        Ok(uses)
    }
}
