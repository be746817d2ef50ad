//! The audit trail. Threads of its own write it, since a disk or auditd can make a writer wait.

mod backlog;
pub mod decisions;
mod forwarder;
mod history;
pub mod loads;
mod netlink;
pub mod notes;
pub mod observations;
mod record;
mod throttle;
mod writer;

use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use backlog::Backlog;
use forwarder::{Forwarder, Progress};
use history::Gap;
pub use history::{HISTORY, History};
use imbl::OrdMap;
use rbac_protocol::observations::Observation;
use rbac_terms::{Fact, Reason, Refusal, SessionId};
pub use record::{Kind, Record};
use throttle::{CHANGES, REFUSALS, Throttle};
use tokio::sync::oneshot;
use writer::{Batch, Job, Writer};

use crate::kernel::Release;

const QUEUED: usize = 8192;
const BUSY: &str = "the log is busy; try again";
/// Losses are summed up at most this often.
const LOSS_INTERVAL: Duration = Duration::from_secs(5);
/// With more records than this waiting for the history, nothing is gained.
const UNDELIVERED: usize = 50_000;
/// For what auditd has yet to take. The next start sends the rest.
const FLUSH_PATIENCE: Duration = Duration::from_secs(10);

/// The records of changes that the history may lack. They are stored in the changes' own transactions.
pub type Outbox = OrdMap<u64, Arc<Record>>;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Losses {
    /// In the kernel's ring buffer or in its audit queue.
    pub lost: u64,
    pub suppressed: u64,
}

pub struct Audit {
    queue: SyncSender<Job>,
    backlog: Backlog,
    progress: Arc<Progress>,
    outbox: Outbox,
    last_number: u64,
    refusals: Throttle,
    changes: Throttle,
    suppressed: u64,
    /// The losses that the history has been told of.
    dated: Option<Losses>,
    reported: Option<Losses>,
    reported_at: Option<Instant>,
}

/// With the daemon stopped. A directory that has no history gets none, or the next start would take it
/// for a lost state.
pub fn record_unload(state: &Path, lost_accesses: usize) {
    let record = by_own_login("unload").number("lost", lost_accesses as u64).result(true);
    let written = if state.join(HISTORY).exists() {
        Audit::start(state, Outbox::new()).map(|mut audit| {
            audit.write(vec![record], None);
            audit.flush();
        })
    } else {
        netlink::Netlink::open().and_then(|it| it.write(&record)).map_err(Into::into)
    };
    written.unwrap_or_else(|error| log::warn!("cannot record this: {error:#}"));
}

/// Of what the lock keeps this process from doing. A daemon may have the history, so it goes to the kernel's log.
pub fn record_refusal(op: &str) {
    let record = by_own_login(op).word("reason", "locked").result(false);
    let written = netlink::Netlink::open().and_then(|it| it.write(&record));
    written.unwrap_or_else(|error| log::warn!("cannot record this: {error}"));
}

fn by_own_login(op: &str) -> Record {
    let login =
        std::fs::read_to_string("/proc/self/loginuid").ok().and_then(|it| it.trim().parse().ok());
    let uid: u32 = login.filter(|it| *it != u32::MAX).unwrap_or(0);
    let by = crate::accounts::Namer::default().name_of(uid).unwrap_or_else(|| format!("#{uid}"));
    Record::new(Kind::PolicyLoad, op).number("sauid", uid).quoted("by", by)
}

impl Audit {
    /// `outbox` is what the last daemon has left.
    pub fn start(state: &Path, outbox: Outbox) -> Result<Self> {
        let ((queue, jobs), progress) = (sync_channel(QUEUED), Arc::<Progress>::default());
        let (forwarder, shared) = (Forwarder::start(state, progress.clone())?, progress.clone());
        let directory = state.to_owned();
        let write = move || Writer::new(directory, forwarder, shared).run(&jobs);
        thread::Builder::new().name("audit".into()).spawn(write)?;
        let last_number = outbox.get_max().map_or(0, |(number, _)| *number);
        let records = outbox.values().map(|it| Record::clone(it)).collect();
        let mut audit = Self {
            queue,
            backlog: Backlog::default(),
            progress,
            outbox,
            last_number,
            refusals: Throttle::new(REFUSALS),
            changes: Throttle::new(CHANGES),
            suppressed: 0,
            dated: None,
            reported: None,
            reported_at: None,
        };
        audit.give(Job::WriteAgain(Batch { records, number: last_number, release: None }));
        Ok(audit)
    }

    /// What to store with a change that has these records.
    pub fn outbox_with<'a>(&self, records: impl IntoIterator<Item = &'a Record>) -> Outbox {
        let delivered = self.progress.delivered.load(Ordering::Acquire);
        let mut outbox = self.outbox.clone();
        while let Some(&(number, _)) = outbox.get_min().filter(|(number, _)| *number <= delivered) {
            outbox.remove(&number);
        }
        let changes = records.into_iter().filter(|it| it.is_of_change()).cloned().map(Arc::new);
        outbox.extend((self.last_number + 1..).zip(changes));
        outbox
    }

    /// Once they are on disk, `release` frees their places in the kernel.
    pub fn write(&mut self, records: Vec<Record>, release: Option<Release>) {
        if !records.is_empty() || release.is_some() {
            self.outbox = self.outbox_with(&records);
            self.last_number = self.outbox.get_max().map_or(0, |it| it.0).max(self.last_number);
            self.give(Job::Write(Batch { records, number: self.last_number, release }));
        }
    }

    fn give(&mut self, job: Job) {
        self.backlog.push(job);
        self.backlog.pass_on(&self.queue);
    }

    pub fn note_sessions(&mut self, sessions: Vec<SessionId>) {
        self.give(Job::Sessions(sessions));
    }

    pub fn keep_for(&mut self, nanoseconds: i64) {
        self.give(Job::KeepFor(nanoseconds));
    }

    pub fn observe(&mut self, observation: Observation, time: rbac_terms::Instant) {
        self.backlog.add(observation, time);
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
            self.backlog.add_gap(Gap::Thinned);
        }
        if earlier != Some(losses) && take_missed() {
            self.backlog.add_gap(Gap::Missed);
        }
        self.backlog.pass_on(&self.queue)
    }

    /// So that what happens again is dated again.
    pub fn forget_observed(&mut self) {
        self.backlog.forget();
    }

    pub fn note_use(&mut self, facts: Vec<Fact>) {
        if !facts.is_empty() {
            self.give(Job::Used(facts));
        }
    }

    /// Answered when the history has all that has been written so far.
    pub fn catch_up(&mut self) -> Result<oneshot::Receiver<Option<rbac_terms::Instant>>> {
        // Better no answer than one with some left out.
        ensure!(self.backlog.pass_on(&self.queue), BUSY);
        let (reply, answer) = oneshot::channel();
        self.queue.try_send(Job::Catch(reply)).map_err(|_| anyhow!(BUSY))?;
        Ok(answer)
    }

    /// Whether to write the record of a refusal, which a user can cause at will.
    pub fn admits_refusal(&mut self, uid: u32) -> bool {
        let admitted = self.refusals.has_room(uid, Instant::now());
        self.refusals.charge(uid, admitted.into());
        self.suppressed += u64::from(!admitted);
        admitted
    }

    /// A change is refused, and never left out of the record.
    pub fn check_room(&mut self, uid: u32) -> Result<(), Refusal> {
        if self.outbox.len() >= UNDELIVERED && self.outbox_with([]).len() >= UNDELIVERED {
            let message = "the history cannot be written, so this would not be recorded";
            return Err(Refusal::new(Reason::TooMany, message, "`rbacctl status` says why"));
        }
        if uid == 0 || self.changes.has_room(uid, Instant::now()) {
            return Ok(());
        }
        let message = format!(
            "you have made over {} changes, and may make only {} a second now",
            CHANGES.burst, CHANGES.per_second
        );
        Err(Refusal::new(Reason::TooMany, message, "wait, and try again"))
    }

    pub fn charge(&mut self, uid: u32, records: usize) {
        self.changes.charge(uid, records);
    }

    /// Why the history cannot be written.
    pub fn fault(&self) -> Option<String> {
        self.progress.fault.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn losses(&self, lost_in_kernel: u64) -> Losses {
        let lost = self.progress.lost.load(Ordering::Relaxed) + lost_in_kernel;
        Losses { lost, suppressed: self.suppressed }
    }

    /// Returns whether some are still to be reported.
    pub fn report_losses(&mut self, lost_in_kernel: u64) -> bool {
        let (losses, reported) = (self.losses(lost_in_kernel), self.reported.unwrap_or_default());
        if losses == reported || self.reported_at.is_some_and(|at| at.elapsed() < LOSS_INTERVAL) {
            return losses != reported;
        }
        let record = Record::new(Kind::Notice, "rbacd-records-lost")
            .number("lost", losses.lost.saturating_sub(reported.lost))
            .number("suppressed", losses.suppressed - reported.suppressed);
        self.write(vec![record.result(false)], None);
        (self.reported, self.reported_at) = (Some(losses), Some(Instant::now()));
        false
    }

    /// Blocks until what is queued has been written.
    pub fn flush(&mut self) {
        while !self.backlog.pass_on(&self.queue) {
            thread::sleep(Duration::from_millis(10));
        }
        let (reply, written) = sync_channel(1);
        let _ = self.queue.send(Job::Flush(reply)).map(|()| written.recv_timeout(FLUSH_PATIENCE));
    }
}
