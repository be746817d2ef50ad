//! The thread that writes to the kernel's audit system and keeps the history.

use std::collections::HashMap;
use std::path::Path;
use std::sync::mpsc::{Receiver, SyncSender};

use anyhow::{Result, anyhow};
use jiff::tz::TimeZone;
use rbac_protocol::LogFilter;
use rbac_protocol::observations::{Observation, Observations};
use rbac_terms::{Fact, Instant};
use serde_json::value::{RawValue, to_raw_value};
use tokio::sync::oneshot;

use super::history::{Gap, History};
use super::netlink::Netlink;
use super::record::{Record, Value};
use crate::accounts::Namer;

const BATCH: usize = 256;

pub type Answer = oneshot::Receiver<Result<Box<RawValue>>>;

pub enum Job {
    Write(Box<Record>),
    Observe(Box<Observation>, Instant),
    Gap(Gap),
    Used(Vec<Fact>),
    /// The sender is dropped once all that came before has been written.
    Flush(#[expect(dead_code, reason = "only dropped")] SyncSender<()>),
    Ask(Box<Query>, oneshot::Sender<Result<Box<RawValue>>>),
}

pub enum Query {
    Log { filter: LogFilter, since: Instant, zone: TimeZone, only_uid: Option<u32> },
    Observations { since: Instant, loaded: Instant },
    Uses,
}

pub fn run(jobs: &Receiver<Job>, state: &Path) {
    let netlink = Netlink::open()
        .inspect_err(|error| log::warn!("no kernel audit ({error}); records go to this log only"))
        .ok();
    let history = History::open(state)
        .inspect_err(|error| log::error!("`rbacctl log` has no history: {error:#}"))
        .ok();
    let (mut is_failing, mut namer) = (false, Namer::default());
    // When an observation could last not be written, until the history has taken note of that.
    let mut unkept = None;
    while let Ok(first) = jobs.recv() {
        let mut batch: Vec<Job> =
            std::iter::once(first).chain(jobs.try_iter().take(BATCH)).collect();
        let has_listener =
            netlink.as_ref().is_some_and(|netlink| netlink.has_listener() == Ok(true));
        let mut names = HashMap::new();
        for job in &mut batch {
            if let Job::Write(record) = job {
                name_account(record, &mut names, &mut namer);
                record.date_if_late(rbac_host::now());
                let is_sent = netlink.as_ref().is_some_and(|netlink| netlink.write(record).is_ok());
                if !is_sent || !has_listener {
                    log::info!("audit type={} {}", record.kind as u16, record.text());
                }
            }
        }
        let kept = history.as_ref().map_or(Ok(()), |history| keep(history, &batch, unkept));
        if let Some(error) = kept.as_ref().err().filter(|_| !is_failing) {
            log::error!("cannot write the history: {error:#}");
        }
        is_failing = kept.is_err();
        let has_observed = batch.iter().any(|job| matches!(job, Job::Observe(..) | Job::Gap(_)));
        unkept = has_observed.then(rbac_host::now).or(unkept).filter(|_| is_failing);
        for job in batch {
            if let Job::Ask(query, reply) = job {
                let answer = history
                    .as_ref()
                    .ok_or_else(|| anyhow!("there is no history; see the daemon's log"));
                // The client may have gone.
                let _ = reply.send(answer.and_then(|history| answer_from(history, *query, unkept)));
            }
        }
    }
}

/// A process in no session is named by its uid, here where a slow directory holds up no client.
fn name_account(record: &mut Record, names: &mut HashMap<u64, String>, namer: &mut Namer) {
    let uid = record.fields.iter().find_map(|field| match field {
        ("sauid", Value::Number(uid)) => Some(*uid),
        _ => None,
    });
    for field in &mut record.fields {
        if let (("acct", Value::Quoted(name)), Some(uid)) = (field, uid)
            && name.is_empty()
        {
            let look_up = || namer.name_of(uid as u32).unwrap_or("?".into());
            *name = names.entry(uid).or_insert_with(look_up).clone().into_bytes();
        }
    }
}

fn keep(history: &History, batch: &[Job], unkept: Option<Instant>) -> Result<()> {
    let now = rbac_host::now();
    history.together(|| {
        unkept.map_or(Ok(()), |time| history.note_gap(Gap::Missed, time))?;
        batch.iter().try_for_each(|job| match job {
            Job::Write(record) => history.add(record, now),
            Job::Observe(observation, time) => history.observe(observation, *time),
            Job::Gap(gap) => history.note_gap(*gap, now),
            Job::Used(facts) => facts.iter().try_for_each(|fact| history.note_use(fact, now)),
            Job::Ask(..) | Job::Flush(_) => Ok(()),
        })
    })
}

fn answer_from(history: &History, query: Query, unkept: Option<Instant>) -> Result<Box<RawValue>> {
    Ok(match query {
        Query::Log { filter, since, zone, only_uid } => {
            to_raw_value(&history.entries(&filter, since, only_uid, &zone)?)?
        }
        Query::Observations { since, loaded } => {
            let kept = history.observations(since)?;
            let missed = kept.missed.max(unkept.filter(|time| *time >= since));
            to_raw_value(&Observations { loaded: Some(loaded), missed, ..kept })?
        }
        Query::Uses => to_raw_value(&history.uses()?)?,
    })
}
