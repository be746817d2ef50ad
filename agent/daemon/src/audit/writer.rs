//! The thread that keeps the history. What it cannot store it tries again, except refusals.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use anyhow::Result;
use rbac_protocol::observations::Observation;
use rbac_terms::{Fact, HOUR, Instant, SessionId};
use tokio::sync::oneshot;

use super::forwarder::{Forwarder, Progress};
use super::history::{Gap, History, is_damage};
use super::record::{Class, Kind, Record, Value};
use crate::accounts::Namer;
use crate::kernel::Release;

const BATCH: usize = 256;
const RETRY: Duration = Duration::from_secs(1);

pub enum Job {
    Write(Batch),
    /// What the last daemon has stored with its changes, and may have written too.
    WriteAgain(Batch),
    /// Those that a start has found.
    Sessions(Vec<SessionId>),
    /// In nanoseconds.
    KeepFor(i64),
    Observe(Box<Observation>, Instant),
    Gap(Gap),
    Used(Vec<Fact>),
    /// Answered once all before it has been tried, with when an observation could last not be written.
    Catch(oneshot::Sender<Option<Instant>>),
    /// The sender is dropped once all that came before has been tried, and sent on.
    Flush(SyncSender<()>),
}

pub struct Batch {
    pub records: Vec<Record>,
    /// The outbox's last number among them.
    pub number: u64,
    pub release: Option<Release>,
}

pub struct Writer {
    directory: PathBuf,
    history: Option<History>,
    forwarder: Forwarder,
    progress: Arc<Progress>,
    /// The jobs that have failed.
    unwritten: Vec<Job>,
    /// When an observation could last not be written, until the history has taken note of that.
    unkept: Option<Instant>,
    /// How long records are kept, and when by the boot clock old ones are next dropped.
    expiry: Option<(i64, i64)>,
    namer: Namer,
}

impl Writer {
    pub fn new(directory: PathBuf, forwarder: Forwarder, progress: Arc<Progress>) -> Self {
        let (history, unwritten, unkept, expiry, namer) = Default::default();
        Self { directory, history, forwarder, progress, unwritten, unkept, expiry, namer }
    }

    pub fn run(mut self, jobs: &Receiver<Job>) {
        loop {
            let patience = if self.unwritten.is_empty() { Duration::MAX } else { RETRY };
            let first = match jobs.recv_timeout(patience) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.ok(),
            };
            self.carry_out(first.into_iter().chain(jobs.try_iter().take(BATCH)).collect());
        }
    }

    fn carry_out(&mut self, mut new: Vec<Job>) {
        let mut names = HashMap::new();
        for job in &mut new {
            match job {
                Job::Write(batch) | Job::WriteAgain(batch) => {
                    batch
                        .records
                        .iter_mut()
                        .for_each(|it| name_account(it, &mut names, &mut self.namer));
                }
                Job::KeepFor(age) => self.expiry = Some((*age, 0)),
                _ => {}
            }
        }
        let mut jobs = std::mem::take(&mut self.unwritten);
        jobs.append(&mut new);
        let kept = self.keep(&jobs);
        let has_observed = jobs.iter().any(|job| matches!(job, Job::Observe(..) | Job::Gap(_)));
        self.unkept = has_observed.then(rbac_host::now).or(self.unkept).filter(|_| kept.is_err());
        *self.progress.fault.lock().unwrap_or_else(PoisonError::into_inner) =
            kept.as_ref().err().map(|error| format!("{error:#}"));
        if let Some(history) = self.history.as_ref().filter(|_| kept.is_ok()) {
            self.forwarder.send_up_to(history.last_id());
        }
        for job in jobs {
            match job {
                Job::Write(batch) | Job::WriteAgain(batch) if kept.is_ok() => {
                    self.progress.delivered.fetch_max(batch.number, Ordering::Release);
                    batch.release.into_iter().for_each(Release::carry_out);
                }
                Job::Write(batch) => self.put_off(batch),
                Job::WriteAgain(_) | Job::Sessions(_) if kept.is_err() => self.unwritten.push(job),
                // The client may have gone.
                Job::Catch(reply) => _ = reply.send(self.unkept),
                Job::Flush(reply) => self.forwarder.flush(reply),
                _ => {}
            }
        }
    }

    /// auditd need not wait for the disk.
    fn put_off(&mut self, mut batch: Batch) {
        self.forwarder.send_now(batch.records.iter().filter(|it| !it.is_sent).cloned().collect());
        batch.records.retain(|it| it.class() != Class::Refusal);
        batch.records.iter_mut().for_each(|it| it.is_sent = true);
        if !batch.records.is_empty() || batch.release.is_some() {
            self.unwritten.push(Job::Write(batch));
        }
    }

    fn keep(&mut self, jobs: &[Job]) -> Result<()> {
        match self.try_to_keep(jobs, &[]) {
            Err(error) if is_damage(&error) => {
                log::error!(
                    "the history is damaged ({error:#}); moving it aside and beginning another"
                );
                self.history = None;
                History::set_aside(&self.directory)?;
                self.try_to_keep(
                    jobs,
                    &[Record::new(Kind::Notice, "rbacd-history-damaged").result(false)],
                )
            }
            kept => kept,
        }
    }

    fn try_to_keep(&mut self, jobs: &[Job], first: &[Record]) -> Result<()> {
        let history = match &mut self.history {
            Some(history) => history,
            none => {
                let history =
                    none.insert(History::open(&self.directory, self.forwarder.last_known())?);
                self.forwarder.begin(history.last_id());
                history
            }
        };
        let (now, boot) = (rbac_host::now(), rbac_host::since_boot()?);
        history.together(|| {
            history.add(first)?;
            self.unkept.map_or(Ok(()), |time| history.note_gap(Gap::Missed, time))?;
            jobs.iter().try_for_each(|job| match job {
                Job::Write(batch) => history.add(&batch.records),
                Job::WriteAgain(batch) => history.add(&history.lacking(batch.records.clone())?),
                Job::Sessions(sessions) => history.end_all_but(sessions, now),
                Job::Observe(observation, time) => history.observe(observation, *time),
                Job::Gap(gap) => history.note_gap(*gap, now),
                Job::Used(facts) => facts.iter().try_for_each(|fact| history.note_use(fact, now)),
                Job::KeepFor(_) | Job::Catch(_) | Job::Flush(_) => Ok(()),
            })?;
            if let Some((age, due)) = self.expiry.as_mut().filter(|(_, due)| *due <= boot)
                && !history.expire(*age, now)?
            {
                *due = boot + HOUR.min(*age);
            }
            Ok(())
        })
    }
}

/// A process in no session is named by its uid, here where a slow directory holds up no client.
fn name_account(record: &mut Record, names: &mut HashMap<u64, String>, namer: &mut Namer) {
    let Some(uid) = record.number_of("sauid") else { return };
    if let Some((_, Value::Quoted(name))) = record.fields.iter_mut().find(|it| it.0 == "acct")
        && name.is_empty()
    {
        let look_up = || namer.name_of(uid as u32).unwrap_or("?".into());
        *name = names.entry(uid).or_insert_with(look_up).clone().into_bytes();
    }
}
