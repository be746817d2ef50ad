//! Loading the policy's files, trying a policy out, and going back.

use std::rc::Rc;
use std::sync::Arc;

use anyhow::Context;
use rbac_host::policy_files::RegularFiles;
use rbac_policy::signatures::digest_of;
use rbac_protocol::Progress;
use rbac_protocol::reports::Reloaded;
use rbac_terms::{Duration, Instant, Name, Reason, Refusal, SECOND};

use super::drafts::{Drafter, wait_for};
use super::install::{Installed, Purpose, announce, install, reloaded};
use super::{copies, exposures, lock, members, names, testing};
use crate::accounts::Replies;
use crate::audit::{Kind, Record, loads};
use crate::background;
use crate::core::{Alarm, Core};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::policies::{Origin, Policies, Version};

pub const TRIAL_OF_A_LOCK: i64 = 600 * SECOND;
const DISK_PATIENCE: std::time::Duration = std::time::Duration::from_secs(5);

/// Returns when the new trees have been searched, although the policy is in force before that.
pub async fn reload(
    daemon: &Rc<Daemon>,
    trial: Option<Duration>,
    by: &str,
    watch: impl FnMut(Progress),
) -> Result<Reloaded, Failure> {
    let Installed { mut reloaded, searches } = begin_reload(daemon, trial, by).await?;
    let has_searched = !searches.is_empty();
    wait_for(searches, watch).await;
    reloaded.warnings.extend(exposures::warnings(daemon).await);
    let core = daemon.core.lock().await;
    reloaded.warnings.extend(core.survey().failed_search().filter(|_| has_searched));
    Ok(reloaded)
}

/// Also learns anew the groups of everyone in a session, and accepts the loss of a state.
pub async fn begin_reload(
    daemon: &Rc<Daemon>,
    trial: Option<Duration>,
    by: &str,
) -> Result<Installed, Failure> {
    let was_locked = daemon.core.lock().await.policy().is_locked();
    let installed = load(daemon, Purpose::Load { trial }, by, |_, _| true)
        .await?
        .context("the policy was passed over")?;
    members::update_all(daemon).await;
    if !was_locked {
        accept_loss(daemon).await?;
    }
    Ok(installed)
}

async fn accept_loss(daemon: &Daemon) -> Result<(), Failure> {
    if daemon.alarms.has(Alarm::StateLost) {
        daemon.current().await.accept_loss().await?;
        copies::keep_revocations(daemon).await;
    }
    Ok(())
}

/// Loads the file if `is_wanted` says so, or else the fleet's policy again. A failure is logged, and
/// raises an alarm.
pub async fn load(
    daemon: &Rc<Daemon>,
    purpose: Purpose,
    by: &str,
    is_wanted: impl FnOnce(&Core, &Origin) -> bool,
) -> Result<Option<Installed>, Failure> {
    let _loading = daemon.loading.lock().await;
    if daemon.follows_fleet(&*daemon.core.lock().await) {
        if matches!(purpose, Purpose::Load { trial: Some(_) }) {
            return Err(left_to_fleet("push FILE --try 2m").into());
        }
        let read = |known: &Policies, now| {
            let Version { snapshot, digest, .. } = known.current.clone();
            Origin::released(snapshot, digest.unwrap_or_default(), now)
        };
        let outcome = load_from(daemon, read, Purpose::Refresh, by, is_wanted).await;
        if let Err(failure) = &outcome {
            reject_file(daemon, "the fleet's policy", failure, by).await;
        }
        return outcome;
    }
    let path = daemon.policy_path.clone();
    let read = move |_: &Policies, now| Origin::file(&path, now);
    let outcome = load_from(daemon, read, purpose, by, is_wanted).await;
    if let Err(failure) = &outcome {
        reject_file(daemon, &daemon.policy_path, failure, by).await;
    }
    outcome
}

/// The caller holds [`Daemon::loading`]. `read` may block.
pub async fn load_from(
    daemon: &Rc<Daemon>,
    read: impl FnOnce(&Policies, Instant) -> Result<Origin, Failure> + Send + 'static,
    purpose: Purpose,
    by: &str,
    is_wanted: impl FnOnce(&Core, &Origin) -> bool,
) -> Result<Option<Installed>, Failure> {
    let attempt = async {
        let core = daemon.current().await;
        let (policies, now) = (core.policies().clone(), core.engine().now());
        drop(core);
        let known = policies.clone();
        let read = background::run(move || read(&known, now)).await;
        if let Ok(origin) = &read
            && !is_wanted(&*daemon.core.lock().await, origin)
        {
            background::discard(read).await;
            return Ok(None);
        }
        let origin = lock::judge(daemon, read, by, now).await?;
        let purpose = match purpose {
            Purpose::Load { trial: None } | Purpose::LoadAtStart
                if origin.version.confirmed_by.is_some() =>
            {
                Purpose::Load { trial: Duration::of_nanoseconds(TRIAL_OF_A_LOCK) }
            }
            _ => purpose,
        };
        let (origin, replies) =
            names::respell_new(daemon, origin, &policies.current.spellings, now).await?;
        // Whoever signed a fleet's has run them, and one host's groups must not keep a revocation from it.
        if origin.version.digest.is_none() {
            testing::run(daemon, &origin, now).await?;
        }
        let drafter = Drafter::take(daemon).await;
        // The trial may have been rolled back meanwhile.
        if purpose == Purpose::Refresh
            && drafter.basis.policies.current.digest != origin.version.digest
        {
            return Err(anyhow::anyhow!("the policy has just changed; try again").into());
        }
        let is_newly_signed =
            drafter.basis.policy().is_locked() && origin.version.signed > policies.current.signed;
        drop(policies);
        let installed = install(daemon, drafter, origin, replies, purpose, by).await?;
        // That gives access, so under a lock it takes the signers.
        if is_newly_signed {
            accept_loss(daemon).await?;
        }
        Ok(Some(installed))
    };
    let outcome = attempt.await;
    if outcome.is_err() {
        background::discard(()).await;
    }
    outcome
}

pub fn left_to_fleet(command: &str) -> Refusal {
    let advice = format!("run `rbacctl fleet {command}`");
    Refusal::new(Reason::NotPermitted, "this host has its policy from the fleet", advice)
}

/// `signed` is a signer's key and the digest that it has signed for, if the lock asks for that.
pub async fn confirm(
    daemon: &Daemon,
    by: &str,
    signed: Option<(Name, String)>,
) -> Result<Reloaded, Failure> {
    // A rollback that has begun must not undo it.
    let _drafting = daemon.drafting.lock().await;
    let mut core = daemon.current().await;
    let key =
        signed.filter(|it| it.1 == digest_of(&core.policies().current.snapshot)).map(|it| it.0);
    if core.trial_ends().is_none() || core.is_trial_over() {
        let advice = "start a trial with `rbacctl reload --try 2m`";
        return Err(Refusal::new(Reason::NotFound, "no policy is on trial", advice).into());
    }
    let mut policies = Policies::clone(core.policies());
    let record = loads::load("confirm", &policies.current.snapshot, by);
    let record = record.quoted_if_any("fp", key.as_deref().map(str::as_bytes));
    if let Some(keys) = &mut policies.current.confirmed_by {
        keys.extend(key.filter(|it| !keys.contains(it)));
    }
    let lacking = policies.current.lacking_confirmations(core.policy());
    if lacking.is_some_and(|it| it > 0) {
        core.commit_policies(policies, vec![record.number("pending", true).result(true)]).await?;
        return Ok(reloaded(&core, Vec::new()));
    }
    core.commit_policies(policies.confirmed(), vec![record.result(true)]).await?;
    core.mark_lock();
    announce(&core, "confirm", &[]);
    let reloaded = reloaded(&core, Vec::new());
    drop(core);
    copies::write_or_doubt(daemon).await;
    Ok(reloaded)
}

pub async fn rollback(daemon: &Rc<Daemon>, by: &str) -> Result<Reloaded, Failure> {
    let Installed { reloaded, searches } = go_back(daemon, Drafter::take(daemon).await, by).await?;
    wait_for(searches, |_| {}).await;
    Ok(reloaded)
}

/// Rolls back if a trial has run out, and has not been replaced meanwhile.
pub async fn end_trial(daemon: &Rc<Daemon>) {
    let drafter = Drafter::take(daemon).await;
    if daemon.current().await.is_trial_over()
        && let Err(failure) = go_back(daemon, drafter, "timeout").await
    {
        let message =
            format!("the policy on trial was not confirmed, but cannot be rolled back: {failure}");
        daemon.alarms.raise(Alarm::PolicyFile, message);
    }
}

async fn go_back(
    daemon: &Rc<Daemon>,
    drafter: Drafter<'_>,
    by: &str,
) -> Result<Installed, Failure> {
    let now = daemon.current().await.engine().now();
    let origin = drafter.work(move |basis, _| {
        let previous = basis.policies.previous.as_ref().ok_or_else(|| {
            Refusal::new(
                Reason::NotFound,
                "there is no earlier policy to go back to",
                "edit the file and run `rbacctl reload`",
            )
        })?;
        Ok(Origin::stored(previous, now)
            .unwrap_or_else(|failure| Origin::shut(Some(previous), "", &failure, now)))
    });
    let origin = origin.await?;
    let is_locked = drafter.basis.policy().is_locked() || origin.loaded.policy.is_locked();
    if is_locked && drafter.basis.policies.trial_ends.is_none() {
        let record = Record::new(Kind::PolicyLoad, "rollback").quoted("by", by);
        daemon.core.lock().await.log(record.word("reason", "locked").result(false));
        let (message, advice) =
            ("the lock allows no earlier policy", "have it signed again, and reload");
        return Err(Refusal::new(Reason::NotPermitted, message, advice).into());
    }
    let installed =
        install(daemon, drafter, origin, Replies::default(), Purpose::Rollback, by).await?;
    tokio::task::spawn_local(names::ask_about_all(daemon.clone()));
    Ok(installed)
}

async fn reject_file(daemon: &Daemon, path: &str, failure: &Failure, by: &str) {
    let mut core = daemon.core.lock().await;
    core.log(
        Record::new(Kind::PolicyLoad, "load").quoted("path", path).quoted("by", by).result(false),
    );
    let loaded = core.policies().current.loaded.display(&core.policy().zone);
    let meanwhile = if core.is_shut() {
        String::new()
    } else {
        format!(", and the last good policy, of {loaded}, is in force")
    };
    daemon.alarms.raise(Alarm::PolicyFile, format!("{path} was NOT loaded{meanwhile}: {failure}"));
}

/// The hash of the policy in force, and whether its files have changed since. `None` if that is not known.
pub async fn compare_with_disk(version: Arc<Policies>) -> anyhow::Result<(String, Option<bool>)> {
    let compared = background::run(move || {
        let Version { snapshot, digest, .. } = &version.current;
        let differs =
            digest.is_none().then(|| !rbac_policy::load::is_on_disk(snapshot, &mut RegularFiles));
        anyhow::Ok((loads::hash_of(snapshot), differs))
    });
    tokio::time::timeout(DISK_PATIENCE, compared).await?
}
