//! The files beside the ledger: what the PAM module and a start need when that is out of reach.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rbac_host::confined::{self, Confined};
use rbac_host::files;
use rbac_host::spare::{self, Boot};
use rbac_policy::Policy;
use rbac_terms::Mode;

use crate::accounts::Replies;
use crate::core::Alarm;
use crate::daemon::{Daemon, Noted};
use crate::{background, survey};

/// What the last searches found. It is only a cache.
pub const LINKS: &str = "links.cache";
const RETRY: Duration = Duration::from_secs(1);

/// Writes what has changed since, and tries the spare and the list of confined users until they are written.
pub async fn keep_up(daemon: Rc<Daemon>) {
    let mut stored = std::sync::Weak::new();
    loop {
        let must_retry = daemon.alarms.has(Alarm::ConfinedList) || daemon.alarms.has(Alarm::Spare);
        tokio::select! {
            () = daemon.must_copy.notified() => keep_revocations(&daemon).await,
            () = daemon.accounts.directory.changed.notified() => write_or_doubt(&daemon).await,
            () = tokio::time::sleep(RETRY), if must_retry => write_or_doubt(&daemon).await,
        }
        let survey = Arc::downgrade(daemon.core.lock().await.survey());
        if !survey.ptr_eq(&stored) {
            keep_links(&daemon).await;
            background::discard(()).await;
            stored = survey;
        }
    }
}

/// Returns once the spare has them, or cannot be written.
pub async fn keep_revocations(daemon: &Daemon) {
    let noted = daemon.copying.lock().await;
    let is_kept = noted.revocations == daemon.core.lock().await.engine().state().revocations();
    drop(noted);
    if !is_kept {
        write_or_doubt(daemon).await;
    }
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

/// Writes the spare, and lists the users that the policy in force or the next one confines. An error
/// is the list's; the spare's raises an alarm.
pub async fn write(daemon: &Daemon) -> Result<()> {
    let mut noted = daemon.copying.lock().await;
    let core = daemon.core.lock().await;
    let (current, policies) = (core.policy().clone(), core.policies().clone());
    let membership = core.engine().membership().cloned();
    let revocations = core.engine().state().revocations();
    drop(core);
    // A write for another reason must not make a policy file that has been edited since seem old.
    let noted_for = Arc::downgrade(&policies);
    let known = noted.policies.ptr_eq(&noted_for).then_some(noted.boot);
    let (state, file) = (daemon.state_directory.clone(), daemon.policy_path.clone());
    let (next, directory) =
        (daemon.next_policy.borrow().upgrade(), daemon.accounts.directory.clone());
    let written = background::run(move || {
        let (mut list, memory) =
            (confined_by(next.iter().chain([&current])), directory.memory().clone());
        list.note_members(|group| memory.members_of(group), &memory.unlisted);
        let listed = list.save(&state.join(confined::FILE));
        let boot = known.unwrap_or_else(|| {
            let released = policies.current.digest.is_some() || current.is_locked();
            let required = current.required;
            let as_of = (required && !released).then(|| spare::changed(file.as_ref())).flatten();
            Boot { required, released, as_of }
        });
        let spared = spare::write(&state, boot, &revocations, &membership, &memory, &policies);
        anyhow::Ok((listed, Noted { policies: noted_for, boot, revocations }, spared))
    });
    let (listed, new, spared) = written.await?;
    *noted = new;
    let path = daemon.state_directory.join(spare::FILE);
    let fault = |error| format!("cannot write {}: {error}", path.display());
    if spared.is_err() {
        daemon.must_copy.notify_one();
    }
    daemon.alarms.set(Alarm::Spare, spared.err().map(fault));
    listed.context("cannot write the list of confined users")
}

/// For what takes effect whether or not the confined users can be listed.
pub async fn write_or_doubt(daemon: &Daemon) {
    let listed = write(daemon).await;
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

/// Tells the accounts what the policy in force needs of the directory, and writes the copies.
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
    write_or_doubt(daemon).await;
}

fn confined_by<'a>(policies: impl Iterator<Item = &'a Arc<Policy>>) -> Confined {
    let mut all = Confined::default();
    for policy in policies.filter(|policy| policy.mode == Mode::Enforce) {
        for (names, subjects) in
            [(&mut all.users, &policy.users), (&mut all.groups, &policy.groups)]
        {
            let confined = subjects.iter().filter(|(_, subject)| subject.confined);
            names.extend(confined.map(|(name, _)| name.clone()));
        }
    }
    all
}
