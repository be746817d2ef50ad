//! The audit trail. A thread of its own writes it, since auditd can make a writer wait.

pub mod decisions;
mod history;
mod netlink;
pub mod notes;
mod record;
mod throttle;
mod writer;

use std::collections::HashSet;
use std::path::Path;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use rbac_model::event::Fact;
use rbac_protocol::reports::ObservedAccess;
pub use record::{Kind, Record};
use throttle::Throttle;
use writer::Job;
pub use writer::{Answer, Query};

const QUEUED: usize = 8192;
const ACCESSES_REMEMBERED: usize = 4096;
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
    /// Sent to the history lately, so not again.
    observed: HashSet<ObservedAccess>,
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
            observed: HashSet::new(),
            own: Losses::default(),
            reported: Losses::default(),
            reported_at: None,
        })
    }

    pub fn write(&mut self, record: Record) {
        self.own.lost += u64::from(self.queue.try_send(Job::Write(Box::new(record))).is_err());
    }

    /// No rate limit applies, since only what is new is passed on.
    pub fn observe(&mut self, access: ObservedAccess) {
        if self.observed.len() >= ACCESSES_REMEMBERED {
            self.forget_observed();
        }
        if !self.observed.contains(&access)
            && self.queue.try_send(Job::Observe(Box::new(access.clone()))).is_ok()
        {
            self.observed.insert(access);
        }
    }

    /// So that what happens again is dated again.
    pub fn forget_observed(&mut self) {
        self.observed.clear();
    }

    pub fn note_use(&mut self, facts: Vec<Fact>) {
        if !facts.is_empty() {
            self.own.lost += u64::from(self.queue.try_send(Job::Used(facts)).is_err());
        }
    }

    /// Answered after all that has been written so far.
    pub fn ask(&self, query: Query) -> Result<Answer> {
        let (reply, answer) = tokio::sync::oneshot::channel();
        self.queue
            .try_send(Job::Ask(Box::new(query), reply))
            .map_err(|_| anyhow!("the log is busy; try again"))?;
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
