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
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use rbac_model::event::Fact;
use rbac_protocol::reports::Lesson;
pub use record::{Kind, Record};
use throttle::Throttle;
use writer::Job;
pub use writer::{Answer, Question};

const QUEUED: usize = 8192;
const LESSONS_REMEMBERED: usize = 4096;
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
    writer: JoinHandle<()>,
    throttle: Throttle,
    /// Sent to the history lately, so not again.
    lessons: HashSet<Lesson>,
    own: Losses,
    reported: Losses,
    reported_at: Option<Instant>,
}

impl Audit {
    pub fn start(state: &Path) -> Result<Self> {
        let state = state.to_owned();
        let (queue, jobs) = sync_channel(QUEUED);
        let writer = thread::Builder::new()
            .name("audit".into())
            .spawn(move || writer::run(&jobs, &state))?;
        Ok(Self {
            queue,
            writer,
            throttle: Throttle::default(),
            lessons: HashSet::new(),
            own: Losses::default(),
            reported: Losses::default(),
            reported_at: None,
        })
    }

    pub fn write(&mut self, record: Record) {
        self.own.lost += u64::from(self.queue.try_send(Job::Write(Box::new(record))).is_err());
    }

    /// No rate limit applies, since only what is new is passed on.
    pub fn learn(&mut self, lesson: Lesson) {
        if self.lessons.len() >= LESSONS_REMEMBERED {
            self.forget_lessons();
        }
        if !self.lessons.contains(&lesson)
            && self.queue.try_send(Job::Learn(Box::new(lesson.clone()))).is_ok()
        {
            self.lessons.insert(lesson);
        }
    }

    /// So that what happens again is dated again.
    pub fn forget_lessons(&mut self) {
        self.lessons.clear();
    }

    pub fn note_use(&mut self, facts: Vec<Fact>) {
        if !facts.is_empty() {
            self.own.lost += u64::from(self.queue.try_send(Job::Used(facts)).is_err());
        }
    }

    /// Answered after all that has been written so far.
    pub fn ask(&self, question: Question) -> Result<Answer> {
        let (reply, answer) = tokio::sync::oneshot::channel();
        self.queue
            .try_send(Job::Ask(Box::new(question), reply))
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

    /// Writes what is queued.
    pub fn finish(self) {
        drop(self.queue);
        let _ = self.writer.join();
    }
}
