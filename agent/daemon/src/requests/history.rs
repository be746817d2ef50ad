//! Requests that the history answers. Each is read on a thread of its own, with the core free.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use rbac_protocol::LogFilter;
use rbac_protocol::evidence::{Cursor, ReportFilter, Section};
use rbac_protocol::observations::Observations;
use rbac_terms::{Instant, Interval, Reason, Refusal};
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use tokio::sync::oneshot;

use super::caller::Caller;
use crate::audit::History;
use crate::background;
use crate::core::Core;
use crate::failure::Failure;
use crate::policies::HOST;

const PATIENCE: Duration = Duration::from_secs(30);

/// It is also told when an observation could last not be written.
type Reading = Box<dyn FnOnce(&History, Option<Instant>) -> Result<Box<RawValue>> + Send>;

pub struct Question {
    caught_up: oneshot::Receiver<Option<Instant>>,
    reading: Reading,
}

impl Question {
    fn new<T: Serialize>(
        core: &mut Core,
        read: impl FnOnce(&History, Option<Instant>) -> Result<T> + Send + 'static,
    ) -> Result<Self, Failure> {
        let reading: Reading =
            Box::new(|history, unkept| Ok(to_raw_value(&read(history, unkept)?)?));
        Ok(Self { caught_up: core.catch_up_history()?, reading })
    }

    pub async fn answer(self, directory: PathBuf) -> Result<Box<RawValue>, Failure> {
        let caught_up = tokio::time::timeout(PATIENCE, self.caught_up).await;
        let unkept = caught_up.context("the log is busy")?.context("the log has stopped")?;
        let read = move || {
            let history = History::open_to_read(&directory).context("there is no history")?;
            (self.reading)(&history, unkept)
        };
        Ok(background::run(read).await?)
    }
}

pub fn log(core: &mut Core, caller: &Caller, filter: LogFilter) -> Result<Question, Failure> {
    if filter.user.as_ref().is_some_and(|user| !caller.may_see(user)) {
        caller.require_auditor("read another user's entries")?;
    }
    let (during, zone) = (period(core, &filter.since, &filter.until)?, core.policy().zone.clone());
    let only_uid = (!caller.is_auditor).then_some(caller.uid);
    Question::new(core, move |history, _| history.entries(&filter, during, only_uid, &zone))
}

/// With no section, its overview.
pub fn report(
    core: &mut Core,
    filter: ReportFilter,
    section: Option<Section>,
    cursor: Cursor,
) -> Result<Question, Failure> {
    let (during, zone) = (period(core, &filter.since, &filter.until)?, core.policy().zone.clone());
    let (host, now) =
        (HOST.get().map(ToString::to_string).unwrap_or_default(), core.engine().now());
    match section {
        Some(section) => Question::new(core, move |it, _| {
            it.report(&filter, during, &zone).page(section, cursor)
        }),
        None => {
            Question::new(core, move |it, _| it.report(&filter, during, &zone).overview(host, now))
        }
    }
}

pub fn observations(core: &mut Core, since: Option<String>) -> Result<Question, Failure> {
    let (since, loaded) = (period(core, &since, &None)?.from, core.policies().current.loaded);
    core.forget_observed();
    Question::new(core, move |history, unkept| {
        let kept = history.observations(since)?;
        let missed = kept.missed.max(unkept.filter(|time| *time >= since));
        Ok(Observations { loaded: Some(loaded), missed, ..kept })
    })
}

pub fn uses(core: &mut Core) -> Result<Question, Failure> {
    Question::new(core, |history, _| history.uses())
}

/// A bare date as its end includes that day.
fn period(
    core: &Core,
    since: &Option<String>,
    until: &Option<String>,
) -> Result<Interval, Refusal> {
    let (now, zone) = (core.engine().now(), &core.policy().zone);
    let invalid =
        |flag| move |message| Refusal::new(Reason::Invalid, message, format!("correct {flag}"));
    let from = since.as_ref().map_or(Ok(Instant::MIN), |it| Instant::parse_past(it, now, zone));
    let end = until.as_ref().map_or(Ok(Instant::MAX), |it| Instant::parse_end(it, now, zone));
    let (from, end) = (from.map_err(invalid("--since"))?, end.map_err(invalid("--until"))?);
    if end < from {
        return Err(invalid("--since or --until")("the period ends before it begins".into()));
    }
    Ok(Interval::new(from, end))
}
