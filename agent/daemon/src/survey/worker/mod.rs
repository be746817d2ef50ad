//! The process that touches the governed filesystems for the daemon. A dead server or disk can hang
//! any call on them, and only a process can be killed.

mod inspect;
mod look;
mod matching;
mod messages;
mod search;
mod serve;

use std::io::{BufReader, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result};
pub use messages::{Inspect, Job, Lead, Look, Point, Root, Search, Top, Witness, Word};
pub use serve::serve;

use crate::helper::Helper;
use crate::kernel::Exemption;

/// Starts its process at the first job, and again after one that hung. The process dies with the
/// thread that started it.
pub struct Worker {
    exemption: Exemption,
    running: Option<Running>,
}

struct Running {
    process: Helper,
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
                Err(_) if running.process.only_waits_for_a_processor() => {}
                Err(_) => return Ok(Ending::Hung),
            }
        }
        self.running = Some(running);
        Ok(Ending::Done)
    }

    fn start(&self) -> Result<Running> {
        let (ours, theirs) = UnixStream::pair()?;
        let tasks = self.exemption.descriptor()?;
        let process = Helper::start(&self.exemption, |it| {
            it.arg("worker").stdin(tasks).stdout(OwnedFd::from(theirs))
        });
        let process = process.context("cannot start the survey's worker")?;
        Ok(Running { process, channel: BufReader::new(ours) })
    }
}
