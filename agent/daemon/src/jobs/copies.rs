//! The files beside the ledger: what the PAM module and a start need when that is out of reach.

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rbac_host::confined::{self, Confined};
use rbac_host::{files, required};
use rbac_policy::Policy;

use crate::accounts::{self, Directory, Replies};
use crate::core::Alarm;
use crate::daemon::Daemon;
use crate::{background, ledger, survey};

/// What the last searches found. It is only a cache.
pub const LINKS: &str = "links.cache";
const RETRY: Duration = Duration::from_secs(1);

/// Writes what has changed since, and tries a list of confined users again until it is written.
pub async fn keep_up(daemon: Rc<Daemon>) {
    let mut stored = std::sync::Weak::new();
    loop {
        let must_retry = daemon.alarms.has(Alarm::ConfinedList);
        tokio::select! {
            () = daemon.must_copy.notified() => {}
            () = daemon.accounts.directory.changed.notified() => list_confined_or_doubt(&daemon).await,
            () = tokio::time::sleep(RETRY), if must_retry => list_confined_or_doubt(&daemon).await,
        }
        let survey = Arc::downgrade(daemon.core.lock().await.survey());
        if !survey.ptr_eq(&stored) {
            keep_links(&daemon).await;
            background::discard(()).await;
            stored = survey;
        }
    }
}

/// What a start needs to know of the policy if the state database cannot be used.
pub async fn keep_policies(daemon: &Daemon) {
    let _copying = daemon.copying.lock().await;
    let core = daemon.core.lock().await;
    let (state, policies, is_required) =
        (daemon.state_directory.clone(), core.policies().clone(), core.policy().required);
    drop(core);
    let kept = background::run(move || {
        let marked = required::mark(&state, is_required)
            .and_then(|()| required::mark_released(&state, policies.current.digest.is_some()))
            .context("cannot note whether the policy is required");
        ledger::keep_spare_policies(&state, &policies).and(marked)
    });
    let fault = kept.await.err().map(|error| format!("{error:#}; mend that, and reload"));
    daemon.alarms.set(Alarm::Copies, fault);
}

pub async fn keep_links(daemon: &Daemon) {
    let _copying = daemon.copying.lock().await;
    let mut core = daemon.core.lock().await;
    let (path, survey, now) = (
        daemon.state_directory.join(LINKS),
        core.survey().clone(),
        core.have_searches_held().then(survey::settled_time),
    );
    drop(core);
    let kept = background::run(move || {
        let written = files::replace(&path, &survey.trees.to_bytes(now)?, 0o600);
        // An older one could vouch for a tree that has been ungoverned since.
        Ok::<_, anyhow::Error>(written.inspect_err(|_| drop(std::fs::remove_file(&path)))?)
    });
    kept.await.unwrap_or_else(|error| log::warn!("cannot write {LINKS}: {error:#}"));
}

/// Lists the users that the policy in force confines, and those that the next one does.
pub async fn list_confined(daemon: &Daemon) -> Result<()> {
    let _copying = daemon.copying.lock().await;
    let current = daemon.core.lock().await.policy().clone();
    let policies: Vec<_> =
        daemon.next_policy.borrow().upgrade().into_iter().chain([current]).collect();
    let (state, directory) = (daemon.state_directory.clone(), daemon.accounts.directory.clone());
    background::run(move || write_confined(&state, &policies, &directory)).await
}

fn write_confined(state: &Path, policies: &[Arc<Policy>], directory: &Directory) -> Result<()> {
    let (mut list, memory) =
        (confined_by(policies.iter().map(|it| &**it)), directory.memory().clone());
    list.note_members(|group| memory.members_of(group), &memory.unlisted);
    let path = state.join(accounts::FILE);
    if memory != Default::default() || path.exists() {
        let kept = files::replace(&path, &serde_json::to_vec(&memory)?, 0o600);
        kept.unwrap_or_else(|error| log::warn!("cannot write {}: {error}", path.display()));
    }
    list.save(&state.join(confined::FILE)).context("cannot write the list of confined users")
}

/// For a policy that takes effect whether or not its users can be listed.
pub async fn list_confined_or_doubt(daemon: &Daemon) {
    let listed = list_confined(daemon).await;
    if listed.is_err() {
        // An empty list is in doubt too, and unlike the mark it outlasts a reboot.
        let _ = std::fs::write(daemon.state_directory.join(confined::FILE), "");
        daemon.must_copy.notify_one();
    }
    let marked =
        confined::set_doubt(listed.is_err()).context("cannot mark the list of confined users");
    let fault = match (listed, marked) {
        (Ok(()), Ok(())) => None,
        (Err(error), Ok(())) => {
            Some(format!("{error:#}; while rbacd is down, only root can log in"))
        }
        (_, Err(error)) => Some(format!("{error:#}")),
    };
    daemon.alarms.set(Alarm::ConfinedList, fault);
}

/// Tells the accounts what the policy in force needs of the directory, and lists whom it confines.
pub async fn note_policy(daemon: &Daemon, replies: Replies) {
    let (directory, current) =
        (daemon.accounts.directory.clone(), daemon.core.lock().await.policy().clone());
    let next = daemon.next_policy.borrow().upgrade();
    let noted = background::run(move || {
        directory.note_policies(
            &next.iter().chain([&current]).map(|it| &**it).collect::<Vec<_>>(),
            &replies,
        );
        anyhow::Ok(())
    });
    noted.await.unwrap_or_else(|error| log::warn!("{error:#}"));
    list_confined_or_doubt(daemon).await;
}

fn confined_by<'a>(policies: impl Iterator<Item = &'a rbac_policy::Policy>) -> Confined {
    let mut all = Confined::default();
    for policy in policies.filter(|policy| policy.mode == rbac_terms::names::Mode::Enforce) {
        for (names, subjects) in
            [(&mut all.users, &policy.users), (&mut all.groups, &policy.groups)]
        {
            let confined = subjects.iter().filter(|(_, subject)| subject.confined);
            names.extend(confined.map(|(name, _)| name.clone()));
        }
    }
    all
}
