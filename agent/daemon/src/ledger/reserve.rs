//! Room that is set aside for the changes which cannot wait for a full or failing disk.
//!
//! One file lies beside the database, at its full size, and is overwritten in place. Another is in
//! memory, and lasts through a restart of the daemon whatever the disk does.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::entry::{Entry, OUTBOX};

/// The file on disk has two of these, written in turn, so that a power cut spoils only the newer.
const HALF: usize = 128 << 10;

/// A table, a key, and a value or its deletion.
pub type Row = (String, String, Option<String>);

/// Its JSON is a stored format.
#[derive(Serialize, Deserialize)]
struct Unsaved {
    /// The database's row of progress, which its next commit changes.
    after: String,
    serial: u64,
    rows: Vec<Row>,
}

pub struct Reserve {
    on_disk: PathBuf,
    in_memory: Option<PathBuf>,
    serial: u64,
    is_fresh: bool,
}

impl Reserve {
    pub fn of(database: &Path, memory: Option<&Path>) -> Self {
        let on_disk = database.with_added_extension("reserve");
        let in_memory = memory.zip(on_disk.file_name()).map(|(memory, name)| memory.join(name));
        Self { on_disk, in_memory, serial: 0, is_fresh: false }
    }

    /// The rows that the database has lacked since it had this progress.
    pub fn read(&mut self, progress: &str) -> Vec<Row> {
        let files = self.paths().filter_map(|path| fs::read(path).ok()).collect::<Vec<_>>();
        let halves = files.iter().flat_map(|bytes| [bytes.get(..), bytes.get(HALF..)]).flatten();
        let first = |half| serde_json::Deserializer::from_slice(half).into_iter::<Unsaved>().next();
        let valid = halves.filter_map(|half| first(half)?.ok()).filter(|it| it.after == progress);
        let Some(newest) = valid.max_by_key(|it| it.serial) else { return Vec::new() };
        self.serial = newest.serial;
        newest.rows
    }

    /// Sets the room aside, if the disk has it.
    pub fn set_aside(&mut self) {
        // Blocks that were only allocated can be written once even where writing makes a copy.
        let allocate = |file: File| Ok(nix::fcntl::posix_fallocate(&file, 0, 2 * HALF as i64)?);
        self.is_fresh = open(&self.on_disk).and_then(allocate).is_ok() && self.serial == 0;
    }

    /// For when the database has all that it held.
    pub fn renew(&mut self) {
        if !self.is_fresh {
            self.paths().for_each(|path| drop(fs::remove_file(path)));
            self.serial = 0;
            self.set_aside();
        }
    }

    /// An error is the disk's.
    pub fn write(&mut self, after: &str, entry: Entry) -> Result<()> {
        let mut rows: Vec<Row> =
            entry.into_rows()?.into_iter().map(|it| (it.table.into(), it.key, it.value)).collect();
        // A policy that is too long must not keep a revocation out.
        let too_long = rows
            .extract_if(.., |(.., value)| value.as_ref().is_some_and(|it| it.len() > HALF / 2))
            .count();
        let serial = self.serial + 1;
        let mut unsaved = Unsaved { after: after.into(), serial, rows };
        let mut bytes = serde_json::to_vec(&unsaved)?;
        // Nor must the records.
        if bytes.len() > HALF {
            unsaved.rows.retain(|(table, ..)| table != OUTBOX);
            bytes = serde_json::to_vec(&unsaved)?;
        }
        (self.serial, self.is_fresh) = (serial, false);
        self.in_memory.iter().for_each(|path| drop(rbac_host::files::replace(path, &bytes, 0o600)));
        ensure!(bytes.len() <= HALF, "the reserve is full");
        let file = open(&self.on_disk).context("cannot open the reserve")?;
        let written =
            file.write_all_at(&bytes, serial % 2 * HALF as u64).and_then(|()| file.sync_data());
        written.context("cannot write the reserve")?;
        ensure!(too_long == 0, "the policy does not fit the reserve");
        Ok(())
    }

    fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.in_memory.iter().chain([&self.on_disk])
    }
}

fn open(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(false).mode(0o600).open(path)
}
