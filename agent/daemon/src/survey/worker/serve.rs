//! The worker's side. Its standard input is the map of tasks, and its output a socket.

use std::ffi::{CStr, CString};
use std::io::{self, BufReader};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;

use anyhow::Result;
use nix::fcntl::AT_FDCWD;
use rbac_common::kernel::BtrfsLayout;

use super::messages::{self, Job, Word};
use super::{inspect, look, search};
use crate::kernel::{Tasks, btrfs_layout};

/// Until the daemon closes the socket or kills this process.
pub fn serve() -> Result<()> {
    // Started through /proc/self/exe, it would be listed as `exe`.
    nix::sys::prctl::set_name(c"rbacd-survey")?;
    let mut tasks =
        Tasks::claim(aya::maps::MapData::from_fd(io::stdin().as_fd().try_clone_to_owned()?)?)?;
    let channel = UnixStream::from(io::stdout().as_fd().try_clone_to_owned()?);
    let (mut jobs, mut say) =
        (BufReader::new(&channel), |word| Ok(messages::send(&channel, &word)?));
    while let Ok(job) = messages::receive(&mut jobs) {
        let outcome = perform(job, &mut tasks, &mut say);
        say(outcome.map_or_else(|error| Word::Failed(format!("{error:#}")), |()| Word::Done))?;
    }
    Ok(())
}

fn perform(job: Job, tasks: &mut Tasks, say: &mut dyn FnMut(Word) -> Result<()>) -> Result<()> {
    let layout = |on_btrfs| if on_btrfs { btrfs_layout() } else { BtrfsLayout::default() };
    let identity = |tasks: &mut Tasks, btrfs, directory: BorrowedFd, name: &CStr| {
        Ok(tasks.identify(directory, name, btrfs)?.map(|file| file.identity))
    };
    match job {
        Job::Look(job) => {
            let btrfs = layout(job.mounts.iter().any(|it| it.kind == "btrfs"));
            look::all(&job, &mut |directory, name| identity(tasks, btrfs, directory, name), say)
        }
        Job::Search(job) => {
            let btrfs = layout(job.on_btrfs);
            search::all(&job, &mut |directory, name| identity(tasks, btrfs, directory, name), say)
        }
        Job::Enclose { directories, on_btrfs } => {
            let btrfs = layout(on_btrfs);
            search::enclosed(
                &directories,
                &mut |directory, name| identity(tasks, btrfs, directory, name),
                say,
            )
        }
        Job::Recall(witnesses) => search::recall(&witnesses, say),
        Job::Inspect(job) => inspect::all(&job, say),
        Job::Label { path, on_btrfs } => {
            let file =
                tasks.identify(AT_FDCWD, &CString::new(path.as_bytes())?, layout(on_btrfs))?;
            file.map_or(Ok(()), |file| say(Word::Label(file.label)))
        }
    }
}
