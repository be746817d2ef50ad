//! Backups, and what stands in for a state database that cannot be used.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result};
use rbac_host::mounts;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::reserve::Reserve;
use super::sqlite::{FILE, MIGRATIONS, Store};
use super::{Contents, Ledger, progress_of};
use crate::database::create_private;

const STAND_IN: &str = "stand-in.db";

pub struct Opened {
    pub ledger: Ledger,
    /// Why `ledger` only stands in for the state database.
    pub loss: Option<String>,
    /// What it holds, with what its reserve adds. `None` if it is new.
    pub latest: Option<Contents>,
}

impl Opened {
    fn of(store: Store, mut reserve: Option<Reserve>, loss: Option<String>) -> Result<Self> {
        let mut latest = store.found.clone();
        if let Some(reserve) = &mut reserve {
            let progress = latest.as_ref().map(progress_of).transpose()?;
            let unsaved = progress.map(|it| reserve.read(&it)).unwrap_or_default();
            if !unsaved.is_empty() {
                let read = store.with(unsaved);
                latest = read
                    .inspect_err(|error| log::error!("the reserve is damaged: {error:#}"))
                    .unwrap_or(latest);
            }
            reserve.set_aside();
        }
        Ok(Self { ledger: Ledger::on(store, reserve)?, loss, latest })
    }
}

/// The stand-in lasts until the state database is restored, and takes its place if that is moved
/// away. If `may_wait`, a database that another program has locked is an error instead. `memory` is a
/// directory that no disk is behind.
pub fn open_or_stand_in(directory: &Path, memory: Option<&Path>, may_wait: bool) -> Result<Opened> {
    let (real, stand_in) = (directory.join(FILE), directory.join(STAND_IN));
    let absent = std::path::absolute(directory).ok().filter(|_| !real.exists());
    let loss = match absent.map_or(Ok(None), |directory| mounts::missing_mount(&directory)) {
        Ok(point) => point.map(|it| format!("since {} is not mounted", it.display())),
        Err(error) => Some(format!("perhaps since its filesystem is not mounted: {error:#}")),
    };
    if let Some(cause) = loss {
        let _ = DirBuilder::new().recursive(true).mode(0o700).create(directory);
        let loss = format!("there is no state database, {cause}");
        return Opened::of(Store::in_memory()?, None, Some(loss));
    }
    // Opening it first finishes any transaction that a crash cut short.
    if fs::symlink_metadata(&real).is_err()
        && stand_in.exists()
        && Store::open_file(&stand_in, MIGRATIONS).is_ok()
    {
        let _ = fs::remove_file(real.with_extension("db-journal"));
        fs::rename(&stand_in, &real).unwrap_or_else(|error| log::warn!("{STAND_IN}: {error}"));
    }
    let error = match Store::open(directory) {
        Ok(store) => {
            let _ = fs::remove_file(stand_in);
            return Opened::of(store, Some(Reserve::of(&real, memory)), None);
        }
        Err(error) => error,
    };
    let code = error.downcast_ref::<rusqlite::Error>().and_then(|it| it.sqlite_error_code());
    if may_wait && code == Some(ErrorCode::DatabaseBusy) {
        return Err(error);
    }
    // The message of a database that exists repeats its causes.
    let loss = if real.exists() { error.to_string() } else { format!("{error:#}") };
    let store = Store::open_file(&stand_in, MIGRATIONS).or_else(|_| Store::in_memory())?;
    Opened::of(store, Some(Reserve::of(&real, memory)), Some(loss))
}

/// A consistent copy, taken while the daemon goes on.
pub fn back_up(directory: &Path, target: &Path) -> Result<()> {
    let (source, draft) = (directory.join(FILE), target.with_added_extension("new"));
    let copy = || -> Result<()> {
        let connection = Connection::open_with_flags(&source, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        let _ = fs::remove_file(&draft);
        create_private(&draft)?;
        let absolute = std::path::absolute(&draft)?;
        connection
            .execute("VACUUM INTO ?", [absolute.to_str().context("its name is not UTF-8")?])?;
        drop(connection);
        // A damaged copy must not replace a good one.
        Store::open_file(&draft, MIGRATIONS)?;
        File::open(&draft)?.sync_all()?;
        Ok(fs::rename(&draft, target)?)
    };
    let copied =
        copy().with_context(|| format!("cannot copy {} to {}", source.display(), target.display()));
    copied.inspect_err(|_| drop(fs::remove_file(&draft)))
}
