//! The record on this host: what `log` and `report` read, and what is sent on to auditd.
//!
//! It has a database of its own, since nothing is enforced from it. Records are kept in *runs*: those
//! that follow each other and have one class, user and session are one compressed row.

mod activations;
#[cfg(test)]
mod benchmark;
mod lessons;
mod migration;
mod reading;
mod report;
mod retention;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
pub use lessons::Gap;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::record::{Class, Record};
use crate::database::{create_private, migrate};

pub const HISTORY: &str = "history.db";
const RUN: usize = 512;
/// What a row costs besides its records.
const ROW_BYTES: usize = 100;

/// A run has the id of its last record. `shares` has what each user takes of the two bounded classes.
const MIGRATIONS: &[&str] = &[
    "CREATE TABLE entries (
        id INTEGER PRIMARY KEY, time INTEGER NOT NULL, kind INTEGER NOT NULL, result TEXT NOT NULL,
        uid INTEGER, user TEXT, session INTEGER, path TEXT, fields TEXT NOT NULL
    ) STRICT;
    CREATE TABLE lessons (id INTEGER PRIMARY KEY, lesson TEXT NOT NULL UNIQUE, time INTEGER NOT NULL) STRICT;
    CREATE TABLE uses (fact TEXT PRIMARY KEY, time INTEGER NOT NULL) STRICT",
    "CREATE TABLE runs (
        id INTEGER PRIMARY KEY, count INTEGER NOT NULL, class INTEGER NOT NULL, uid INTEGER NOT NULL,
        session INTEGER NOT NULL, earliest INTEGER NOT NULL, latest INTEGER NOT NULL,
        uptime INTEGER NOT NULL, weight INTEGER NOT NULL, records BLOB NOT NULL
    ) STRICT;
    CREATE INDEX runs_by_class ON runs (class) WHERE class > 2;
    CREATE INDEX runs_by_user ON runs (class, uid) WHERE class < 2;
    CREATE INDEX runs_by_session ON runs (session) WHERE class = 1;
    CREATE TABLE shares (class INTEGER, uid INTEGER, weight INTEGER NOT NULL, PRIMARY KEY (class, uid)) STRICT;
    CREATE TRIGGER taken AFTER INSERT ON runs WHEN new.class < 2 BEGIN
        INSERT INTO shares VALUES (new.class, new.uid, new.weight)
        ON CONFLICT DO UPDATE SET weight = weight + new.weight;
    END;
    CREATE TRIGGER freed AFTER DELETE ON runs WHEN old.class < 2 BEGIN
        UPDATE shares SET weight = weight - old.weight WHERE class = old.class AND uid = old.uid;
        DELETE FROM shares WHERE class = old.class AND uid = old.uid AND weight = 0;
    END;
    CREATE TABLE activations (
        id INTEGER PRIMARY KEY, session INTEGER NOT NULL, user TEXT NOT NULL, role TEXT NOT NULL,
        since INTEGER NOT NULL, until INTEGER NOT NULL, end_id INTEGER, why TEXT,
        has_files INTEGER NOT NULL, grounds TEXT NOT NULL
    ) STRICT;
    CREATE INDEX activations_by_session ON activations (session, until, role);
    CREATE INDEX activations_by_end ON activations (until)",
];

pub struct History {
    connection: Connection,
    last_id: Cell<u64>,
    /// With the boot clock added, for how long this history has been kept while the host ran.
    uptime_at_boot: i64,
}

/// Whether trying again is of no use.
pub fn is_damage(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref::<rusqlite::Error>().and_then(rusqlite::Error::sqlite_error_code);
    matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
}

impl History {
    /// Its next record has an id above `after`.
    pub fn open(directory: &Path, after: u64) -> Result<Self> {
        let path = directory.join(HISTORY);
        create_private(&path)?;
        let connection = Connection::open(path)?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -512;
             PRAGMA journal_size_limit = 4194304",
        )?;
        migrate(&connection, MIGRATIONS)?;
        let sql = "INSERT OR IGNORE INTO uses VALUES (?, ?)";
        connection.execute(sql, (lessons::BEGINNING, rbac_host::now().0))?;
        let history = Self::on(connection)?;
        history.take_in_old_entries()?;
        history.last_id.update(|last| last.max(after));
        Ok(history)
    }

    pub fn open_to_read(directory: &Path) -> Result<Self> {
        let connection =
            Connection::open_with_flags(directory.join(HISTORY), OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        connection.execute_batch("PRAGMA cache_size = -256")?;
        Self::on(connection)
    }

    fn on(connection: Connection) -> Result<Self> {
        connection.busy_timeout(Duration::from_secs(10))?;
        let sql = "SELECT id, uptime FROM runs UNION ALL SELECT 0, 0 ORDER BY id DESC LIMIT 1";
        let (last_id, uptime): (i64, i64) = connection.query_row(sql, [], |row| row.try_into())?;
        let uptime_at_boot = uptime - rbac_host::since_boot()?;
        Ok(Self { connection, last_id: Cell::new(last_id as u64), uptime_at_boot })
    }

    /// So that a new one can be begun.
    pub fn set_aside(directory: &Path) -> std::io::Result<()> {
        for suffix in ["-wal", "-shm"] {
            // They are there only after a crash.
            let aside = directory.join(format!("{HISTORY}.damaged{suffix}"));
            let _ = std::fs::rename(directory.join(format!("{HISTORY}{suffix}")), aside);
        }
        std::fs::rename(directory.join(HISTORY), directory.join(format!("{HISTORY}.damaged")))
    }

    pub fn last_id(&self) -> u64 {
        self.last_id.get()
    }

    /// One transaction, on disk before it returns. It ends by dropping what there is no room for.
    pub fn together(&self, write: impl FnOnce() -> Result<()>) -> Result<()> {
        let last_id = self.last_id();
        let attempt = || {
            let transaction = self.connection.unchecked_transaction()?;
            write()?;
            self.make_room()?;
            self.drop_old_lessons()?;
            Ok(transaction.commit()?)
        };
        attempt().inspect_err(|_| self.last_id.set(last_id))
    }

    pub fn add(&self, records: &[Record]) -> Result<()> {
        let keyed: Vec<_> =
            records.iter().map(|it| (it.class(), it.owner(), it.session())).collect();
        let mut rest = records;
        for run in keyed.chunk_by(|one, other| one == other).flat_map(|it| it.chunks(RUN)) {
            let Some(records) = rest.split_off(..run.len()) else { break };
            self.add_run(records, run[0])?;
        }
        Ok(())
    }

    fn add_run(&self, records: &[Record], (class, uid, session): (Class, u32, u64)) -> Result<()> {
        let packed = lz4_flex::compress_prepend_size(&postcard::to_stdvec(records)?);
        let weight = if class == Class::Refusal { records.len() } else { packed.len() + ROW_BYTES };
        let times = || records.iter().map(|it| it.time.0);
        let (first, last) = (self.last_id() + 1, self.last_id() + records.len() as u64);
        let sql = "INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
        self.connection.prepare_cached(sql)?.execute((
            last as i64,
            records.len() as i64,
            class as u8,
            uid,
            session as i64,
            times().min(),
            times().max(),
            self.uptime()?,
            weight as i64,
            packed,
        ))?;
        self.last_id.set(last);
        match class {
            Class::Role => (first..).zip(records).try_for_each(|(id, it)| self.follow(id, it)),
            Class::Access => self.note_files(session, records[0].time),
            _ => Ok(()),
        }
    }

    fn uptime(&self) -> Result<i64> {
        Ok(self.uptime_at_boot + rbac_host::since_boot()?)
    }
}
