//! The workloads. Each gives the nanoseconds that one operation takes.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::num::NonZeroUsize;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use crate::stage::{ARCHIVE, output};

const BATCHES: usize = 9;
const BATCH: usize = 50;
/// How many files the first opens use up.
pub const FRESH_FILES: usize = BATCHES * BATCH;
const JOB_RUNS: usize = 3;
const PAGE: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

#[derive(Clone, Copy, ValueEnum)]
pub enum Workload {
    Open,
    FirstOpen,
    FirstOpenInDirectory,
    Create,
    Denied,
    Read,
    Write,
    Pipe,
    Socket,
    Map,
    Exec,
    Unpack,
    Search,
    Sqlite,
}

impl Workload {
    /// The file of one first open.
    pub fn fresh_file(self, directory: &Path, index: usize) -> PathBuf {
        match self {
            Self::FirstOpenInDirectory => directory.join(format!("{index}/file")),
            _ => directory.join(index.to_string()),
        }
    }

    pub fn measure(self, path: &Path) -> Result<u64> {
        let mut bytes = [0; 64];
        match self {
            Self::Open => typical(|| Ok(File::open(path).map(drop)?)),
            Self::FirstOpen | Self::FirstOpenInDirectory => {
                let files: Vec<_> = (0..FRESH_FILES).map(|it| self.fresh_file(path, it)).collect();
                let mut files = files.iter();
                typical(|| Ok(files.next().map(File::open).transpose().map(drop)?))
            }
            Self::Create => {
                typical(|| Ok(File::create(path).map(drop).and(fs::remove_file(path))?))
            }
            Self::Denied => typical(|| {
                ensure!(is_denied(path), "the enforcer let {} be opened", path.display());
                Ok(())
            }),
            Self::Read => {
                let file = File::open(path)?;
                typical(|| Ok(file.read_exact_at(&mut bytes, 0)?))
            }
            Self::Write => {
                let file = File::options().write(true).open(path)?;
                typical(|| Ok(file.write_all_at(&bytes, 0)?))
            }
            Self::Pipe => std::io::pipe().map(through)?,
            Self::Socket => UnixStream::pair().map(through)?,
            Self::Map => {
                let file = File::open(path)?;
                // SAFETY: the mapping is new, at an address that the kernel chooses, and never used.
                typical(|| unsafe {
                    let at =
                        mmap(None, PAGE, ProtFlags::PROT_READ, MapFlags::MAP_PRIVATE, &file, 0)?;
                    Ok(munmap(at, PAGE.get())?)
                })
            }
            Self::Exec => median_batch(25, || {
                ensure!(Command::new(path).status()?.success(), "{} failed", path.display());
                Ok(())
            }),
            Self::Unpack => fastest_job(path, |tree| {
                fs::create_dir(tree)?;
                output(Command::new("tar").args(["-xf", ARCHIVE, "-C"]).arg(tree))
            }),
            Self::Search => {
                let tree = path.join("tree");
                fs::create_dir_all(&tree)?;
                output(Command::new("tar").args(["-xf", ARCHIVE, "-C"]).arg(&tree))?;
                fastest_job(path, |_| {
                    output(Command::new("grep").args(["-rl", "AUTOLOAD"]).arg(&tree))
                })
            }
            Self::Sqlite => {
                let inserts = "insert into t values (randomblob(100));".repeat(500);
                let script = format!("pragma synchronous = off; create table t (x); {inserts}");
                fastest_job(path, |database| {
                    output(Command::new("sqlite3").arg(database).arg(&script))
                })
            }
        }
    }
}

pub fn is_denied(path: &Path) -> bool {
    File::open(path).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
}

fn through((mut reader, mut writer): (impl Read, impl Write)) -> Result<u64> {
    let mut bytes = [0; 64];
    typical(|| Ok(writer.write_all(&bytes).and_then(|()| reader.read_exact(&mut bytes))?))
}

pub fn typical(operation: impl FnMut() -> Result<()>) -> Result<u64> {
    median_batch(BATCH, operation)
}

/// The median leaves out warming up and the odd timer tick.
pub fn median_batch(size: usize, mut operation: impl FnMut() -> Result<()>) -> Result<u64> {
    let batch = |_| timed(|| (0..size).try_for_each(|_| operation()));
    let mut times = (0..BATCHES).map(batch).collect::<Result<Vec<_>>>()?;
    times.sort_unstable();
    Ok(times[BATCHES / 2] / size as u64)
}

/// Each run gets a name in `directory` that nothing has yet.
fn fastest_job(directory: &Path, job: impl Fn(&Path) -> Result<String>) -> Result<u64> {
    fs::create_dir_all(directory)?;
    let mut fastest = u64::MAX;
    for run in 0..JOB_RUNS {
        nix::unistd::sync();
        fastest = fastest.min(timed(|| job(&directory.join(run.to_string())))?);
    }
    Ok(fastest)
}

pub fn timed<T>(action: impl FnOnce() -> Result<T>) -> Result<u64> {
    let start = Instant::now();
    action()?;
    Ok(start.elapsed().as_nanos().try_into()?)
}
