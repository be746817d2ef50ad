//! The audit trail. A thread of its own writes it, since auditd can make a writer wait.

mod backlog;
pub mod decisions;
mod history;
mod netlink;
pub mod notes;
pub mod observations;
mod record;
mod throttle;
mod writer;

use std::path::Path;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use backlog::Backlog;
use history::Gap;
pub use history::HISTORY;
#[cfg(test)]
pub use history::History;
use rbac_protocol::observations::Observation;
use rbac_terms::Fact;
pub use record::{Kind, Record};
use throttle::Throttle;
use writer::Job;
pub use writer::{Answer, Query};

const QUEUED: usize = 8192;
const BUSY: &str = "the log is busy; try again";
/// Losses are summed up at most this often.
const LOSS_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Losses {
    /// The kernel's ring buffer or the writer's queue was full.
    pub lost: u64,
    pub suppressed: u64,
}

pub struct Audit {
    queue: SyncSender<Job>,
    throttle: Throttle,
    observed: Backlog,
    /// The losses that the history has been told of.
    dated: Option<Losses>,
    own: Losses,
    reported: Losses,
    reported_at: Option<Instant>,
}

impl Audit {
    pub fn start(state: &Path) -> Result<Self> {
        let state = state.to_owned();
        let (queue, jobs) = sync_channel(QUEUED);
        thread::Builder::new().name("audit".into()).spawn(move || writer::run(&jobs, &state))?;
        Ok(Self {
            queue,
            throttle: Throttle::default(),
            observed: Backlog::default(),
            dated: None,
            own: Losses::default(),
            reported: Losses::default(),
            reported_at: None,
        })
    }

    pub fn write(&mut self, record: Record) {
        self.own.lost += u64::from(self.queue.try_send(Job::Write(Box::new(record))).is_err());
    }

    pub fn observe(&mut self, observation: Observation, time: rbac_terms::Instant) {
        self.observed.add(observation, time);
    }

    /// Has the history keep what was observed, and when records were lost. Returns false if some
    /// of that must wait.
    pub fn keep_observed(
        &mut self,
        lost_in_kernel: u64,
        take_missed: impl FnOnce() -> bool,
    ) -> bool {
        let losses = self.losses(lost_in_kernel);
        let earlier = self.dated.replace(losses);
        // The kernel's count outlives the daemon, so at a start it does not say when.
        if earlier.is_some_and(|it| it != losses) {
            self.observed.add_gap(Gap::Thinned);
        }
        if earlier != Some(losses) && take_missed() {
            self.observed.add_gap(Gap::Missed);
        }
        self.observed.pass_on(&self.queue)
    }

    /// So that what happens again is dated again.
    pub fn forget_observed(&mut self) {
        self.observed.forget();
    }

    pub fn note_use(&mut self, facts: Vec<Fact>) {
        if !facts.is_empty() {
            self.own.lost += u64::from(self.queue.try_send(Job::Used(facts)).is_err());
        }
    }

    /// Answered after all that has been written so far.
    pub fn ask(&mut self, query: Query) -> Result<Answer> {
        if let Query::Observations { .. } = query {
            // Better no answer than one with some left out.
            ensure!(self.observed.pass_on(&self.queue), BUSY);
            self.forget_observed();
        }
        let (reply, answer) = tokio::sync::oneshot::channel();
        self.queue.try_send(Job::Ask(Box::new(query), reply)).map_err(|_| anyhow!(BUSY))?;
        Ok(answer)
    }

    /// Whether to write a record that a user can cause at will.
    pub fn admits(&mut self, uid: u32) -> bool {
        let admitted = self.throttle.admits(uid, Instant::now());
        self.own.suppressed += u64::from(!admitted);
        admitted
    }

    pub fn losses(&self, lost_in_kernel: u64) -> Losses {
        Losses { lost: self.own.lost + lost_in_kernel, ..self.own }
    }

    /// Returns whether some are still to be reported.
    pub fn report_losses(&mut self, lost_in_kernel: u64) -> bool {
        let losses = self.losses(lost_in_kernel);
        if losses != self.reported
            && self.reported_at.is_none_or(|at| at.elapsed() >= LOSS_INTERVAL)
        {
            let record = Record::new(Kind::Notice, "rbacd-records-lost")
                .number("lost", losses.lost - self.reported.lost)
                .number("suppressed", losses.suppressed - self.reported.suppressed);
            self.write(record.result(false));
            (self.reported, self.reported_at) = (losses, Some(Instant::now()));
        }
        losses != self.reported
    }

    /// Blocks until what is queued has been written.
    pub fn flush(&self) {
        let (reply, written) = sync_channel(1);
        let _ = self.queue.send(Job::Flush(reply)).map(|()| written.recv());
    }
}
