//! What the two SQLite databases have in common.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Result, bail};
use rusqlite::Connection;

/// SQLite would make it readable by everyone.
pub fn create_private(path: &Path) -> std::io::Result<()> {
    File::options().append(true).create(true).mode(0o600).open(path).map(drop)
}

pub fn version(connection: &Connection) -> Result<usize> {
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
