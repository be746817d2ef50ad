//! The state database. An entry is one transaction, on disk before it returns.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use rbac_engine::State;
use rbac_terms::Instant;
use rusqlite::{Connection, TransactionBehavior};

use super::entry::{AGENT, CLOCK, Contents, Entry, OUTBOX, POLICIES};
use super::reserve::Row;
use crate::audit::Outbox;
use crate::database::{create_private, migrate, version};

pub const FILE: &str = "state.db";

/// Step `n` takes the schema from version `n` to `n + 1`. A released step never changes.
pub const MIGRATIONS: &[&str] = &["CREATE TABLE state (
    tbl TEXT NOT NULL, key TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (tbl, key)
) STRICT"];

pub struct Store {
    connection: Connection,
    /// What the file held when it was opened; `None` if it was new.
    pub found: Option<Contents>,
}

impl Store {
    pub fn open(directory: &Path) -> Result<Self> {
        Self::open_file(&directory.join(FILE), MIGRATIONS)
    }

    pub fn open_file(path: &Path, migrations: &[&str]) -> Result<Self> {
        if !path.try_exists()? {
            create(path, migrations)
                .with_context(|| format!("cannot create {}", path.display()))?;
        }
        let read = || -> Result<Self> {
            let connection = connect(path)?;
            let check: String =
                connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
            ensure!(check == "ok", "it is corrupt: {check}");
            // SQLite takes an emptied file for a new database.
            ensure!(version(&connection)? > 0, "it is corrupt: it has no schema");
            migrate(&connection, migrations)?;
            Ok(Self { found: load(&connection, Vec::new()).context("it is corrupt")?, connection })
        };
        read().map_err(|error| {
            let message = format!(
                "cannot use the state database {}: {error:#}. It was left as it is",
                path.display()
            );
            error.context(message)
        })
    }

    pub fn in_memory() -> Result<Self> {
        let connection = Connection::open_in_memory()?;
        migrate(&connection, MIGRATIONS)?;
        Ok(Self { connection, found: None })
    }

    /// What it would hold with these rows.
    pub fn with(&self, rows: Vec<Row>) -> Result<Option<Contents>> {
        load(&self.connection, rows)
    }

    pub fn write(&mut self, entry: Entry) -> Result<()> {
        // SQLite opens a file that it cannot write for reading only, and the fault may have been mended.
        if self.connection.is_readonly(rusqlite::MAIN_DB)?
            && let Some(path) = self.connection.path().map(PathBuf::from).filter(|it| it.exists())
        {
            self.connection = connect(&path)?;
        }
        let transaction =
            self.connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for change in entry.into_rows()? {
            match change.value {
                Some(value) => (transaction
                    .prepare_cached("INSERT OR REPLACE INTO state VALUES (?, ?, ?)")?)
                .execute((change.table, change.key, value))?,
                None => (transaction
                    .prepare_cached("DELETE FROM state WHERE tbl = ? AND key = ?")?)
                .execute((change.table, change.key))?,
            };
        }
        Ok(transaction.commit()?)
    }
}

/// Under another name first, so that a crash leaves no file that looks corrupt.
fn create(path: &Path, migrations: &[&str]) -> Result<()> {
    let directory = path.parent().context("it has no directory")?;
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    let draft: PathBuf = path.with_extension("new");
    // A journal left by a database that was moved away must not be applied to this one.
    for stale in
        [draft.clone(), path.with_extension("new-journal"), path.with_extension("db-journal")]
    {
        if stale.try_exists()? {
            fs::remove_file(stale)?;
        }
    }
    create_private(&draft)?;
    migrate(&connect(&draft)?, migrations)?;
    fs::rename(&draft, path)?;
    Ok(File::open(directory)?.sync_all()?)
}

fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open(path)?;
    // Not a write-ahead log, where damage silently drops acknowledged commits.
    connection.execute_batch(
        "PRAGMA journal_mode = DELETE; PRAGMA synchronous = EXTRA; PRAGMA cache_size = -512",
    )?;
    Ok(connection)
}

fn load(connection: &Connection, newer: Vec<Row>) -> Result<Option<Contents>> {
    let (mut state, mut clock, mut policies) = (State::default(), None, None);
    let mut outbox = Outbox::new();
    let mut take = |table: &str, key: &str, value: &str| {
        match (table, key) {
            (AGENT, CLOCK) => clock = Some(serde_json::from_str(value)?),
            (AGENT, POLICIES) => policies = Some(serde_json::from_str(value)?),
            (OUTBOX, _) => _ = outbox.insert(key.parse()?, serde_json::from_str(value)?),
            _ => state.insert_row(table, key, value).map_err(|error| anyhow!(error))?,
        }
        anyhow::Ok(())
    };
    let replaced: BTreeSet<(&str, &str)> = newer.iter().map(|it| (&*it.0, &*it.1)).collect();
    let mut statement = connection.prepare("SELECT tbl, key, value FROM state")?;
    let (mut rows, mut is_empty) = (statement.query([])?, true);
    while let Some(row) = rows.next()? {
        is_empty = false;
        let (table, key) = (row.get_ref(0)?.as_str()?, row.get_ref(1)?.as_str()?);
        if !replaced.contains(&(table, key)) {
            take(table, key, row.get_ref(2)?.as_str()?)?;
        }
    }
    for (table, key, value) in &newer {
        value.iter().try_for_each(|value| take(table, key, value))?;
    }
    if is_empty {
        return Ok(None);
    }
    ensure!(state.now() != Instant::default(), "its time is missing");
    Ok(Some(Contents {
        state,
        outbox,
        clock: clock.context("its clock is missing")?,
        policies: policies.context("its policy is missing")?,
    }))
}
