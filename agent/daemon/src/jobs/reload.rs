//! Loading a policy, trying one out, and going back.

use std::rc::Rc;
use std::sync::{Arc, Weak};

use rbac_model::engine::{Reason, Refusal};
use rbac_model::lint::{self, Vital};
use rbac_model::load::{Diagnostic, Loaded};
use rbac_model::time::Duration;
use rbac_protocol::Progress;
use rbac_protocol::reports::Reloaded;

use super::drafts::{Search, Turn};
use super::{copies, names};
use crate::accounts::{Named, Replies};
use crate::audit::{Kind, Record};
use crate::background;
use crate::core::{Alarm, Change, Core, NewPolicy};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::policies::{Origin, Policies, Version};

/// Why a policy is put in force.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Load { trial: Option<Duration> },
    Rollback,
    /// The same text, of which the host says something else now. The word is the audit record's.
    Revision(&'static str),
}

pub struct Installed {
    pub reloaded: Reloaded,
    pub searches: Vec<Search>,
}

/// Also learns anew the groups of everyone in a session. It returns when the new trees have been
/// searched, although the policy is in force before that.
pub async fn reload(
    daemon: &Rc<Daemon>,
    trial: Option<Duration>,
    by: &str,
    mut watch: impl FnMut(Progress),
) -> Result<Reloaded, Failure> {
    let Installed { mut reloaded, searches } = load(daemon, trial, by, |_, _| true).await?.ok_or_else(|| anyhow::anyhow!("the policy was passed over"))?;
    names::update_everyone(daemon).await;
    let known = daemon.core.lock().await.survey.trees.fault().is_some();
    for mut search in searches {
        while search.changed().await.is_ok() {
            watch(*search.borrow_and_update());
        }
    }
    let core = daemon.core.lock().await;
    reloaded.warnings.extend(core.survey.failed_search().filter(|_| !known));
    Ok(reloaded)
}

/// Loads the file if `is_wanted` says so. A failure is logged, and raises an alarm.
pub async fn load(
    daemon: &Rc<Daemon>,
    trial: Option<Duration>,
    by: &str,
    is_wanted: impl FnOnce(&mut Core, &Origin) -> bool,
) -> Result<Option<Installed>, Failure> {
    let _loading = daemon.loading.lock().await;
    let attempt = async {
        let core = daemon.current().await;
        let (path, policies, now) = (daemon.policy_path.clone(), core.policies.clone(), core.engine.now());
        drop(core);
        let known = policies.clone();
        let origin = background::run(move || Origin::file(&path, Some(&known.current), now)).await?;
        if !is_wanted(&mut *daemon.core.lock().await, &origin) {
            background::discard(origin).await;
            return Ok(None);
        }
        let (origin, replies) = names::respell_new(daemon, origin, &policies.current.spellings, now).await?;
        drop(policies);
        install(daemon, Turn::take(daemon).await, origin, replies, Purpose::Load { trial }, by).await.map(Some)
    };
    let outcome = attempt.await;
    if let Err(failure) = &outcome {
        reject_file(&mut *daemon.core.lock().await, &daemon.policy_path, failure, by);
        background::discard(()).await;
    }
    outcome
}

pub async fn confirm(daemon: &Daemon, by: &str) -> Result<Reloaded, Failure> {
    let mut core = daemon.current().await;
    if core.trial_ends().is_none() || core.is_trial_over() {
        let advice = "start a trial with `rbacctl reload --try 2m`";
        return Err(Refusal::new(Reason::NotFound, "no policy is on trial", advice).into());
    }
    let change = Change { policies: Some(Arc::new(core.policies.confirmed())), ..core.engine.clone().into() };
    core.commit(change).await?;
    announce(&mut core, "confirm", by, &[]);
    let reloaded = reloaded(&core, Vec::new());
    drop(core);
    copies::keep_policies(daemon).await;
    Ok(reloaded)
}

pub async fn rollback(daemon: &Rc<Daemon>, by: &str) -> Result<Reloaded, Failure> {
    let Installed { reloaded, searches } = go_back(daemon, Turn::take(daemon).await, by).await?;
    for mut search in searches {
        while search.changed().await.is_ok() {}
    }
    Ok(reloaded)
}

/// Rolls back if a trial has run out, and has not been replaced meanwhile.
pub async fn end_trial(daemon: &Rc<Daemon>) {
    let turn = Turn::take(daemon).await;
    if daemon.current().await.is_trial_over() && let Err(failure) = go_back(daemon, turn, "timeout").await {
        let message = format!("the policy on trial was not confirmed, but cannot be rolled back: {failure}");
        daemon.core.lock().await.alarms.raise(Alarm::PolicyFile, message);
    }
}

async fn go_back(daemon: &Rc<Daemon>, turn: Turn<'_>, by: &str) -> Result<Installed, Failure> {
    let now = daemon.current().await.engine.now();
    let origin = turn.work(move |basis, _| {
        let previous = basis.policies.previous.as_ref().ok_or_else(|| {
            Refusal::new(Reason::NotFound, "there is no earlier policy to go back to", "edit the file and run `rbacctl reload`")
        })?;
        Ok(Origin::stored(previous, now).unwrap_or_else(|failure| Origin::shut(Some(previous), "", &failure, now)))
    });
    let origin = origin.await?;
    let installed = install(daemon, turn, origin, Replies::default(), Purpose::Rollback, by).await?;
    tokio::task::spawn_local(names::ask_about_all(daemon.clone()));
    Ok(installed)
}

/// `replies` are about the policy's users and groups. On an error, nothing has changed.
pub(super) async fn install(
    daemon: &Rc<Daemon>,
    turn: Turn<'_>,
    Origin { loaded: Loaded { policy, mut report, .. }, mut version, condition }: Origin,
    replies: Replies,
    purpose: Purpose,
    by: &str,
) -> Result<Installed, Failure> {
    let (policy, is_strict) = (Arc::new(policy), matches!(purpose, Purpose::Load { .. }));
    // These two tell of the past, and a load that succeeds acknowledges them.
    let mut told = [Alarm::Interrupted, Alarm::StateReset].map(|alarm| Some(alarm).filter(|_| is_strict && by != "rbacd"));
    if policy.denies_anything() && daemon.core.lock().await.switch_hooks_on() {
        told[0] = None;
    }
    let (path, drafted, directory) = (daemon.policy_path.clone(), policy.clone(), daemon.accounts.directory.clone());
    let drafted = turn.work(move |basis, worker| {
        // The parser's small blocks are of no use for the image's large ones.
        crate::syscalls::release_freed_memory();
        let survey = basis.survey().next(drafted.clone(), &mut version.targets, worker, &mut report)?;
        if is_strict && report.has_errors() {
            return Err(report.diagnostics().into());
        }
        lint::lockout(&drafted, &vital_files(&path), &mut report);
        let draft = basis.draft(Arc::new(survey), true)?;
        directory.note_policies(&[&basis.survey().policy, &drafted], &replies);
        let unknown: Vec<Named> = Named::all_in(&drafted).into_keys().filter(|it| !replies.knows(it)).collect();
        Ok((draft, version, report.diagnostics(), unknown))
    });
    let (draft, version, warnings, unknown) = drafted.await?;

    let attempt = async {
        // Both policies' users, for as long as either may be the one in force.
        if is_strict {
            copies::list_confined(daemon, Some(&policy)).await?;
        } else {
            copies::list_confined_or_doubt(daemon, Some(&policy)).await;
        }
        let new_policy = |core: &Core| Some(NewPolicy { policies: purpose.apply(core, version, &policy.zone), is_strict });
        let adopted = |core: &mut Core| {
            daemon.accounts.set_unknown(unknown.into_iter());
            core.mounts = core.survey.mounts.clone();
            core.is_shut = condition.is_shut();
            core.alarms.set(Alarm::StoredPolicy, condition.alarm());
            told.into_iter().flatten().chain([Alarm::Survey]).for_each(|alarm| _ = core.alarms.end(alarm));
            if is_strict {
                core.alarms.end(Alarm::PolicyFile);
            } else if purpose == Purpose::Rollback && core.policies.abandoned.is_some() {
                core.alarms.raise(Alarm::PolicyFile, rolled_back(&daemon.policy_path));
            }
            core.audit.forget_observed();
            core.check_hooks();
            announce(core, purpose.word(), by, if is_strict { &warnings } else { &[] });
        };
        turn.adopt(draft, new_policy, adopted).await
    };
    let searches = attempt.await;
    daemon.next_policy.replace(Weak::new());
    names::note_policy(daemon, Replies::default()).await;
    let searches = searches?;
    copies::keep_policies(daemon).await;
    let reloaded = reloaded(&*daemon.core.lock().await, warnings);
    turn.end().await;
    Ok(Installed { reloaded, searches })
}

impl Purpose {
    fn apply(self, core: &Core, version: Version, zone: &jiff::tz::TimeZone) -> Policies {
        match self {
            Self::Load { trial } => {
                let end = trial.map(|it| it.after(core.engine.now(), zone).0.saturating_sub(core.clock.skew));
                core.policies.after_load(version, end)
            }
            Self::Rollback => core.policies.after_rollback(version),
            Self::Revision(_) => core.policies.revised(version),
        }
    }

    fn word(self) -> &'static str {
        match self {
            Self::Load { trial: None } => "load",
            Self::Load { trial: Some(_) } => "try",
            Self::Rollback => "rollback",
            Self::Revision(word) => word,
        }
    }
}

    fn vital_files(policy_path: &str) -> Vital {
        let real = |path: &std::path::Path| {
            rbac_host::paths::resolve(path)
                .unwrap_or_else(|_| path.to_owned())
                .display()
                .to_string()
        };
        let mut vital = Vital::usual(policy_path);
        if let Ok(agent) = std::env::current_exe() {
            vital.agent = agent.display().to_string();
            let beside = agent.with_file_name("rbacctl");
            if beside.exists() {
                vital.control = beside.display().to_string();
            }
        }
        vital.map_paths(|path| real(path.as_ref()))
    }

fn reloaded(core: &Core, warnings: Vec<Diagnostic>) -> Reloaded {
    let (policy, trial_ends) = (core.engine.policy(), core.trial_ends().map(|end| core.time(end)));
    Reloaded { objects: policy.objects.len(), roles: policy.roles.len(), trial_ends, warnings }
}

pub(super) fn announce(core: &mut Core, op: &str, by: &str, warnings: &[Diagnostic]) {
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    let (policy, path) = (core.engine.policy(), &core.policies.current.snapshot.main);
    log::info!("{op}: {path} is in force, with {} objects and {} roles", policy.objects.len(), policy.roles.len());
    let record = Record::new(Kind::PolicyLoad, op).quoted("path", path).quoted("by", by);
    core.audit.write(record.result(true));
}

fn reject_file(core: &mut Core, path: &str, failure: &Failure, by: &str) {
    core.audit.write(Record::new(Kind::PolicyLoad, "load").quoted("path", path).quoted("by", by).result(false));
    let loaded = core.policies.current.loaded.display(&core.engine.policy().zone);
    let meanwhile = if core.is_shut { String::new() } else { format!(", and the last good policy, of {loaded}, is in force") };
    core.alarms.raise(Alarm::PolicyFile, format!("{path} was NOT loaded{meanwhile}: {failure}"));
}

pub(super) fn rolled_back(path: &str) -> String {
    format!("{path} was rolled back and is NOT in force; correct it and run `rbacctl reload`")
}
