//! The process that touches the governed filesystems for the daemon. A dead server or disk can hang
//! any call on them, and only a process can be killed.

mod inspect;
mod look;
mod matching;
mod messages;
mod search;
mod serve;

use std::fs;
use std::io::{BufReader, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result};
pub use messages::{Inspect, Job, Lead, Look, Point, Root, Search, Word};
use nix::sys::signal::Signal;
pub use serve::serve;

use crate::kernel::Exemption;

/// Starts its process at the first job, and again after one that hung. The process dies with the
/// thread that started it.
pub struct Worker {
    exemption: Exemption,
    running: Option<Running>,
}

struct Running {
    process: Option<Child>,
    channel: BufReader<UnixStream>,
}

#[derive(PartialEq)]
#[must_use]
pub enum Ending {
    Done,
    /// It said nothing for too long while it waited for a filesystem, and has been killed.
    Hung,
}

impl Worker {
    pub fn new(exemption: Exemption) -> Self {
        Self { exemption, running: None }
    }

    /// Blocks. An error from `hear` ends the job.
    pub fn ask(
        &mut self,
        job: &Job,
        patience: Duration,
        mut hear: impl FnMut(Word) -> Result<()>,
    ) -> Result<Ending> {
        let mut running = self.running.take().map_or_else(|| self.start(), Ok)?;
        running.channel.get_ref().set_read_timeout(Some(patience))?;
        messages::send(running.channel.get_ref(), job).context("the survey's worker has gone")?;
        loop {
            match messages::receive(&mut running.channel) {
                Ok(Word::Done) => break,
                Ok(Word::Failed(cause)) => anyhow::bail!(cause),
                Ok(word) => hear(word)?,
                Err(error) if error.kind() != ErrorKind::WouldBlock => {
                    return Err(error).context("the survey's worker has gone");
                }
                Err(_) if running.only_waits_for_a_processor() => {}
                Err(_) => return Ok(Ending::Hung),
            }
        }
        self.running = Some(running);
        Ok(Ending::Done)
    }

    fn start(&self) -> Result<Running> {
        let (ours, theirs) = UnixStream::pair()?;
        let (mut command, mut claim) =
            (Command::new("/proc/self/exe"), self.exemption.claim_later()?);
        command.arg0("rbacd").arg("worker").current_dir("/");
        command.stdin(self.exemption.descriptor()?).stdout(OwnedFd::from(theirs));
        // The policy may govern this very program, so the child is exempted before it runs it.
        let prepare =
            move || claim().and_then(|()| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?));
        // SAFETY: `prepare` only makes system calls. It takes no lock and allocates nothing.
        let process = unsafe { command.pre_exec(prepare) }.spawn();
        let process = Some(process.context("cannot start the survey's worker")?);
        Ok(Running { process, channel: BufReader::new(ours) })
    }
}

impl Running {
    fn only_waits_for_a_processor(&self) -> bool {
        let stat =
            |process: &Child| fs::read_to_string(format!("/proc/{}/stat", process.id())).ok();
        self.process.as_ref().and_then(stat).is_some_and(|stat| stat.contains(") R "))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let Some(mut process) = self.process.take() else { return };
        let _ = process.kill();
        // One that waits for a disk dies only when the disk answers.
        let _ = std::thread::Builder::new().name("reaper".into()).spawn(move || process.wait());
    }
}
