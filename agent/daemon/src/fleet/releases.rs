//! Follows the policy that the fleet's signers release.
//!
//! A trial with an end is one on this host too, so it is rolled back with or without the network.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use rbac_fleet::member::Member;
use rbac_fleet::release::{Release, Text, digest};
use rbac_terms::{Reason, Refusal, SECOND};

use super::Fleet;
use crate::audit::{Kind, Record};
use crate::core::Alarm;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::jobs::install::Purpose;
use crate::jobs::{copies, members, reload};
use crate::policies::{Accepted, Origin, Policies};

const DOWNLOAD_PATIENCE: Duration = Duration::from_secs(60);
const DOWNLOAD_RETRY: Duration = Duration::from_secs(1);
const MISSES_BEFORE_ALARM: u32 = 3;
const RETRY: Duration = Duration::from_secs(30);
const REFUSAL_CHARACTERS: usize = 1000;

enum Setback {
    /// It says nothing of the release.
    Unreachable(anyhow::Error),
    Untrusted(Refusal),
    Failed(Failure),
}

impl<T: Into<Failure>> From<T> for Setback {
    fn from(failure: T) -> Self {
        Self::Failed(failure.into())
    }
}

pub async fn follow(fleet: Rc<Fleet>, member: Rc<Member>) {
    let (mut heads, mut misses) = (member.head.subscribe(), 0);
    loop {
        let head = heads.borrow_and_update().clone();
        let retry = match head {
            Some(head) => answer(&fleet, &member, &head, &mut misses).await,
            None => None,
        };
        tokio::select! {
            _ = heads.changed() => {}
            () = tokio::time::sleep(retry.unwrap_or_default()), if retry.is_some() => {}
        }
    }
}

/// Returns when to try again.
async fn answer(fleet: &Fleet, member: &Member, head: &[u8], misses: &mut u32) -> Option<Duration> {
    let daemon = &fleet.daemon;
    let (refusal, retry) = match obey(daemon, member, head).await {
        Ok(()) => (None, None),
        Err(Setback::Unreachable(error)) => {
            *misses += 1;
            if *misses >= MISSES_BEFORE_ALARM {
                let message = format!(
                    "the fleet's policy cannot be fetched, and the one before is in force: {error:#}"
                );
                daemon.alarms.raise_once(Alarm::FleetPolicy, message);
            }
            return Some(DOWNLOAD_RETRY);
        }
        Err(Setback::Untrusted(refusal)) => (Some(refusal.to_string()), None),
        // The cause may lie with this host, as a mount that stalls does, and go away.
        Err(Setback::Failed(failure)) => {
            (Some(failure.to_string()), Some(RETRY.min(member.config.lease() / 2)))
        }
    };
    *misses = 0;
    let alarm = refusal.as_ref().map(|it| {
        format!("the fleet's policy was NOT loaded, and the one before is in force: {it}")
    });
    daemon.alarms.set(Alarm::FleetPolicy, alarm);
    let is_repeated =
        matches!(&*fleet.answer.borrow(), (Some(known), Some(_)) if *known == digest(head));
    if refusal.is_some() && !is_repeated {
        let record =
            Record::new(Kind::PolicyLoad, "load").quoted("path", member.config.keys.head());
        daemon.core.lock().await.log(record.quoted("by", "fleet").result(false));
    }
    let refusal = refusal.map(|it| it.chars().take(REFUSAL_CHARACTERS).collect());
    fleet.answer.replace((Some(digest(head)), refusal));
    member.changed.notify_one();
    retry
}

fn refused(cause: impl std::fmt::Display) -> Refusal {
    Refusal::new(Reason::NotPermitted, cause.to_string(), "run `rbacctl fleet push` again")
}

async fn obey(daemon: &Rc<Daemon>, member: &Member, head: &[u8]) -> Result<(), Setback> {
    let (release, signer) =
        Release::verify(head, &member.config).map_err(|it| Setback::Untrusted(refused(it)))?;
    let Release { fleet, serial, .. } = release.clone();
    let known = policies(daemon).await.accepted.clone().filter(|it| it.fleet == fleet);
    if let Some(known) = known.as_ref().filter(|it| it.serial > serial) {
        let cause = format!("it is release {serial}, and this host has had {}", known.serial);
        return Err(Setback::Untrusted(refused(cause)));
    }
    let mut accepted = known.filter(|it| it.serial == serial).unwrap_or(Accepted {
        fleet,
        serial,
        has_tried: false,
    });
    accept(daemon, &accepted).await?;

    let installer = Installer { daemon, member, by: format!("fleet:{signer}") };
    let now = {
        let core = daemon.current().await;
        core.engine().now().plus(-member.lead(core.skew()))
    };
    let Some(trial) = release.trial_on(member.config.host(), now) else {
        return installer.keep(release.stable.as_ref()).await;
    };
    let Some(ends) = trial.ends else { return installer.keep(Some(&trial.text)).await };

    let known = policies(daemon).await;
    if accepted.has_tried && known.trial_ends.is_some() {
        return Ok(());
    }
    if accepted.has_tried {
        return installer.keep(release.stable.as_ref()).await;
    }
    if known.settled().digest.as_ref() != release.stable.as_ref().map(|it| &it.digest) {
        match installer.keep(release.stable.as_ref()).await {
            // The trial may be what mends it.
            Err(Setback::Failed(failure)) => {
                log::warn!("the fleet's policy does not load: {failure}")
            }
            kept => kept?,
        }
    }
    let left = ends.since(now.max(release.signed)) / SECOND + 1;
    let lasting = format!("{left}s").parse().map_err(|error: String| anyhow!(error))?;
    let bytes = installer.download(&trial.text).await?;
    // First, so that one which brings the host down is not tried again after the reboot.
    accepted.has_tried = true;
    accept(daemon, &accepted).await?;
    let installed = installer.install(&trial.text, bytes, Some(lasting)).await;
    if installed.is_err() {
        accepted.has_tried = false;
        accept(daemon, &accepted).await?;
    }
    installed
}

async fn policies(daemon: &Daemon) -> Arc<Policies> {
    daemon.core.lock().await.policies().clone()
}

async fn accept(daemon: &Daemon, accepted: &Accepted) -> anyhow::Result<()> {
    let mut core = daemon.current().await;
    if core.policies().accepted.as_ref() == Some(accepted) {
        return Ok(());
    }
    let policies =
        Policies { accepted: Some(accepted.clone()), ..Policies::clone(core.policies()) };
    core.commit_policies(policies, Vec::new()).await.context("cannot note the release")?;
    drop(core);
    copies::write_or_doubt(daemon).await;
    Ok(())
}

struct Installer<'a> {
    daemon: &'a Rc<Daemon>,
    member: &'a Member,
    by: String,
}

impl Installer<'_> {
    /// Has this text in force, or with none the host's own file, and not on trial for the fleet.
    async fn keep(&self, text: Option<&Text>) -> Result<(), Setback> {
        let core = self.daemon.current().await;
        let is_in_force = core.policies().current.digest.as_ref() == text.map(|it| &it.digest);
        let has_own_before =
            core.policies().previous.as_ref().is_some_and(|it| it.digest.is_none());
        let (is_sound, is_on_trial) = (!core.is_shut(), core.trial_ends().is_some());
        drop(core);
        match text {
            None if is_in_force => Ok(()),
            None if has_own_before => {
                Ok(reload::rollback(self.daemon, &self.by).await.map(drop)?)
            }
            None => {
                let path = self.daemon.policy_path.clone();
                self.load(None, move |_, now| Origin::file(&path, now)).await
            }
            Some(_) if is_in_force && is_sound && !is_on_trial => Ok(()),
            // The trial may end at this moment.
            Some(_)
                if is_in_force
                    && is_sound
                    && reload::confirm(self.daemon, &self.by, None).await.is_ok() =>
            {
                Ok(())
            }
            Some(text) => self.install(text, self.download(text).await?, None).await,
        }
    }

    async fn download(&self, text: &Text) -> Result<Vec<u8>, Setback> {
        let download = async {
            let etcd = self.member.etcd().await?.with_patience(DOWNLOAD_PATIENCE);
            text.download(&etcd, &self.member.config.keys).await
        };
        download.await.map_err(Setback::Unreachable)
    }

    async fn install(
        &self,
        text: &Text,
        bytes: Vec<u8>,
        trial: Option<rbac_terms::Duration>,
    ) -> Result<(), Setback> {
        let text = text.clone();
        let read = move |_: &Policies, now| {
            Origin::released(text.open(&bytes).map_err(refused)?, text.digest, now)
        };
        self.load(trial, read).await
    }

    async fn load(
        &self,
        trial: Option<rbac_terms::Duration>,
        read: impl FnOnce(&Policies, rbac_terms::Instant) -> Result<Origin, Failure> + Send + 'static,
    ) -> Result<(), Setback> {
        let loading = self.daemon.loading.lock().await;
        reload::load_from(self.daemon, read, Purpose::Load { trial }, &self.by, |_, _| true)
            .await?;
        drop(loading);
        members::update_all(self.daemon).await;
        Ok(())
    }
}
