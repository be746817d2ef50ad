//! Keeps the survey in force up to date: after a mount, a change of a symlink or a doubt about
//! links, and again and again while something is wrong.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rbac_host::mounts;
use tokio::time::{Instant, sleep_until};

use super::copies;
use super::drafts::Drafter;
use crate::core::{Alarm, Core, Doubts};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::survey::Occasion;

/// The wait doubles between these, since a fault may last and each try can search a tree.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(3600);
/// After following symlinks, so that someone who keeps changing one cannot keep the daemon busy.
const REST: Duration = Duration::from_millis(200);
/// How exactly the last use of a grant is known, and after a crash how long the searches held.
const DAY: Duration = Duration::from_secs(24 * 3600);

pub async fn keep_up(daemon: Rc<Daemon>) {
    let (mut wait, mut retry, mut is_doubt_open) = (Duration::ZERO, None, false);
    loop {
        let is_retry = tokio::select! {
            () = daemon.must_survey.notified() => false,
            () = sleep_until(retry.unwrap_or_else(Instant::now)), if retry.is_some() => true,
        };
        let outcome = survey(&daemon, is_retry, &mut is_doubt_open).await;
        let core = daemon.core.lock().await;
        if let Err(failure) = outcome {
            let message =
                format!("cannot survey the policy's paths: {failure}; rbacd keeps trying");
            daemon.alarms.raise(Alarm::Survey, message);
        }
        retry.take_if(|_| is_retry);
        if !daemon.alarms.has(Alarm::Survey) && !core.survey().is_in_doubt() {
            (wait, retry) = (Duration::ZERO, None);
        } else if retry.is_none() {
            wait = (wait * 2).clamp(FIRST_RETRY, LAST_RETRY);
            retry = Some(Instant::now() + wait);
        }
    }
}

/// Does nothing unless there is a reason to. A doubt about links stays open until a survey succeeds.
async fn survey(
    daemon: &Rc<Daemon>,
    is_retry: bool,
    is_doubt_open: &mut bool,
) -> Result<(), Failure> {
    if !is_retry && !daemon.have_mounts_changed.get() && !daemon.core.lock().await.has_doubts() {
        return Ok(());
    }
    let drafter = Drafter::take(daemon).await;
    daemon.have_mounts_changed.set(false);
    let mut core = daemon.core.lock().await;
    core.restore_pins();
    let Doubts { links, paths: doubts_paths } = core.take_doubts();
    drop(core);
    *is_doubt_open |= links;
    let (doubts_links, has_failed) = (*is_doubt_open, daemon.alarms.has(Alarm::Survey));
    let drafted = drafter.work(move |basis, worker| {
        let table = mounts::read()?;
        let has_reason = is_retry || has_failed || doubts_links || doubts_paths;
        if !has_reason && !basis.is_outdated_by(&table) {
            return Ok((table, None));
        }
        let mut old = basis.survey();
        if doubts_links {
            Arc::make_mut(&mut old).trees.doubt_all();
        }
        let survey =
            old.again(if doubts_paths { Occasion::Notice } else { Occasion::Mount }, worker)?;
        // After a doubt, only a new image has the hooks remember places again.
        let must_compile = doubts_links || survey.targets != basis.policies.current.targets;
        Ok((table, Some(basis.draft(Arc::new(survey), must_compile)?)))
    });
    let adopted = async {
        let (table, draft) = drafted.await?;
        daemon.core.lock().await.note_mounts(table);
        let Some(draft) = draft else { return Ok(false) };
        drafter.adopt_survey(draft, |_| _ = daemon.alarms.end(Alarm::Survey)).await.map(|()| true)
    };
    if adopted.await? {
        if !Arc::ptr_eq(&drafter.basis.policies, daemon.core.lock().await.policies()) {
            copies::write_or_doubt(daemon).await;
        }
        drafter.end().await;
    }
    *is_doubt_open = false;
    daemon.core.lock().await.end_doubts();
    if doubts_paths {
        tokio::time::sleep(REST).await;
    }
    Ok(())
}

pub async fn each_day(daemon: Rc<Daemon>) {
    loop {
        tokio::time::sleep(DAY).await;
        copies::keep_links(&daemon).await;
        if !daemon.core.lock().await.policy().objects.is_empty() {
            let collected = collect_uses(&daemon).await;
            collected.unwrap_or_else(|failure| {
                log::warn!("cannot see which grants were used: {failure}")
            });
        }
    }
}

/// Hands the history the grants that the image has seen used. A new image has no marks, and makes
/// every task search and mark again.
pub async fn collect_uses(daemon: &Rc<Daemon>) -> Result<(), Failure> {
    let drafter = Drafter::take(daemon).await;
    let draft = drafter.work(|basis, _| basis.draft(basis.survey(), true)).await?;
    drafter.adopt(draft, |_| None, Core::forget_observed).await?;
    drafter.end().await;
    Ok(())
}
