//! The state database. A save is one transaction, on disk before it returns.

mod recovery;

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rbac_host::zones::Rules;
use rbac_model::engine::State;
use rbac_model::load::Snapshot;
use rbac_model::time::Instant;
pub use recovery::{Opened, back_up, keep_spare_policies, open_or_stand_in, spare_policies};
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use crate::clock::Clock;
use crate::layout::Targets;

const FILE: &str = "state.db";

/// Step `n` takes the schema from version `n` to `n + 1`. A released step never changes.
const MIGRATIONS: &[&str] = &["CREATE TABLE state (
    tbl TEXT NOT NULL, key TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (tbl, key)
) STRICT"];

/// The daemon's own rows; all other tables are the engine's.
const AGENT: &str = "agent";
const CLOCK: &str = "clock";
const POLICIES: &str = "policies";

/// A policy, and when it was loaded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Version {
    pub snapshot: Snapshot,
    pub loaded: Instant,
    #[serde(default)]
    pub targets: Targets,
    #[serde(default)]
    pub zones: Rules,
    /// It was never valid, and is kept only for the paths that it names.
    #[serde(default)]
    pub is_refused: bool,
}

impl Version {
    pub fn new(snapshot: Snapshot, zones: Rules, loaded: Instant) -> Self {
        Self { snapshot, loaded, targets: Targets::new(), zones, is_refused: false }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Policies {
    /// The last good policy.
    pub current: Version,
    pub previous: Option<Version>,
    /// The boot clock's reading at which an unconfirmed `current` gives way to `previous`.
    pub trial_ends: Option<i64>,
    /// Rolled back. A restart does not load it again, although the files still hold it.
    pub abandoned: Option<Snapshot>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Contents {
    pub state: State,
    pub clock: Clock,
    pub policies: Arc<Policies>,
}

pub struct Store {
    connection: Connection,
    /// What the file holds; `None` until the first save.
    saved: Option<Contents>,
}

impl Store {
    pub fn open(directory: &Path) -> Result<Self> {
        Self::open_with(directory, MIGRATIONS)
    }

    fn open_with(directory: &Path, migrations: &[&str]) -> Result<Self> {
        Self::open_file(&directory.join(FILE), migrations)
    }

    fn open_file(path: &Path, migrations: &[&str]) -> Result<Self> {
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
            Ok(Self { saved: load(&connection).context("it is corrupt")?, connection })
        };
        read().map_err(|error| {
            let message = format!(
                "cannot use the state database {}: {error:#}. It was left as it is",
                path.display()
            );
            error.context(message)
        })
    }

    fn in_memory() -> Result<Self> {
        let connection = Connection::open_in_memory()?;
        migrate(&connection, MIGRATIONS)?;
        Ok(Self { connection, saved: None })
    }

    pub fn saved(&self) -> Option<&Contents> {
        self.saved.as_ref()
    }

    pub fn saved_at(&self) -> Instant {
        self.saved.as_ref().map_or(Instant::MIN, |saved| saved.state.now())
    }

    /// For a `state` that differs from the last save in nothing but its time.
    pub fn save_time(&mut self, state: &State) -> Result<()> {
        match self.saved.clone() {
            Some(saved) => self.write(Contents { state: state.clone(), ..saved }, true),
            None => Ok(()),
        }
    }

    /// Writes what differs from the last save.
    pub fn save(&mut self, contents: Contents) -> Result<()> {
        self.write(contents, false)
    }

    fn write(&mut self, contents: Contents, even_if_same: bool) -> Result<()> {
        let saved = self.saved.as_ref();
        let mut changes =
            contents.state.changes_since(saved.map_or(&State::default(), |it| &it.state))?;
        let mut add = |key: &str, value: String| {
            changes.push(rbac_model::engine::Change {
                table: AGENT,
                key: key.into(),
                value: Some(value),
            })
        };
        if saved.is_none_or(|it| it.clock != contents.clock) {
            add(CLOCK, serde_json::to_string(&contents.clock)?);
        }
        if saved.is_none_or(|it| !Arc::ptr_eq(&it.policies, &contents.policies)) {
            add(POLICIES, serde_json::to_string(&contents.policies)?);
        }
        if changes.is_empty() && !even_if_same {
            return Ok(());
        }
        changes.push(contents.state.progress_row()?);

        let transaction = self.connection.transaction()?;
        for change in changes {
            match change.value {
                Some(value) => (transaction
                    .prepare_cached("INSERT OR REPLACE INTO state VALUES (?, ?, ?)")?)
                .execute((change.table, change.key, value))?,
                None => (transaction
                    .prepare_cached("DELETE FROM state WHERE tbl = ? AND key = ?")?)
                .execute((change.table, change.key))?,
            };
        }
        transaction.commit()?;
        self.saved = Some(contents);
        Ok(())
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

/// SQLite would make it readable by everyone.
pub fn create_private(path: &Path) -> std::io::Result<()> {
    use std::os::unix::fs::OpenOptionsExt;
    File::options().append(true).create(true).mode(0o600).open(path).map(drop)
}

fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open(path)?;
    // Not a write-ahead log, where damage silently drops acknowledged commits.
    connection.execute_batch(
        "PRAGMA journal_mode = DELETE; PRAGMA synchronous = EXTRA; PRAGMA cache_size = -512",
    )?;
    Ok(connection)
}

fn version(connection: &Connection) -> Result<usize> {
    Ok(connection.query_row("PRAGMA user_version", [], |row| row.get::<_, u32>(0))? as usize)
}

pub fn migrate(connection: &Connection, migrations: &[&str]) -> Result<()> {
    let found = version(connection)?;
    let Some(due) = migrations.get(found..) else {
        bail!(
            "its schema is version {found}, from a newer rbacd; this one knows up to {}",
            migrations.len()
        )
    };
    if !due.is_empty() {
        let transaction = connection.unchecked_transaction()?;
        due.iter().try_for_each(|step| transaction.execute_batch(step))?;
        transaction.pragma_update(None, "user_version", migrations.len() as u32)?;
        transaction.commit()?;
    }
    Ok(())
}

fn load(connection: &Connection) -> Result<Option<Contents>> {
    let (mut state, mut clock, mut policies) = (State::default(), None, None);
    let mut statement = connection.prepare("SELECT tbl, key, value FROM state")?;
    let mut rows = statement.query([])?;
    let mut is_empty = true;
    while let Some(row) = rows.next()? {
        is_empty = false;
        let (table, key, value) =
            (row.get_ref(0)?.as_str()?, row.get_ref(1)?.as_str()?, row.get_ref(2)?.as_str()?);
        match (table, key) {
            (AGENT, CLOCK) => clock = Some(serde_json::from_str(value)?),
            (AGENT, POLICIES) => policies = Some(serde_json::from_str(value)?),
            _ => state.insert_row(table, key, value).map_err(|error| anyhow!(error))?,
        }
    }
    if is_empty {
        return Ok(None);
    }
    ensure!(state.now() != Instant::default(), "its time is missing");
    Ok(Some(Contents {
        state,
        clock: clock.context("its clock is missing")?,
        policies: policies.context("its policy is missing")?,
    }))
}

#[cfg(test)]
mod tests;
