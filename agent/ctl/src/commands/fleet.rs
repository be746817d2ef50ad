//! `fleet push`, `confirm` and `rollback`. They need no daemon: they sign a release, and give it to etcd.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, anyhow};
use rbac_fleet::config::Config;
use rbac_fleet::etcd::Etcd;
use rbac_fleet::hosts::{self, KnownHost};
use rbac_fleet::release::{Head, NAMESPACE, Release, Text, Trial};
use rbac_host::policy_files::Writers;
use rbac_host::zones::HostZones;
use rbac_policy::load::Loaded;
use rbac_policy::{Policy, matches_host, signatures};
use rbac_terms::{DAY, Name, Reason, Refusal, SECOND};
use serde_json::json;

use super::fleet_status::{self, describe};
use super::{Context, diff, policy};
use crate::cli::{FleetCommand, Signing};
use crate::failure::{Failure, NO, Outcome, YES};
use crate::output::{Output, counted};
use crate::proving::signing::Signer;

const PATIENCE: Duration = Duration::from_secs(10);
const TRANSFER_PATIENCE: Duration = Duration::from_secs(60);
/// A host may take so long over a large policy.
const LONGEST_WAIT: Duration = Duration::from_secs(180);
/// Of a signer's clock, from which serials come.
const PLAUSIBLE_LEAD: i64 = 3650 * DAY;
const POLL: Duration = Duration::from_millis(250);

pub fn run(context: &Context, command: FleetCommand) -> Outcome {
    let config = Config::load(&context.fleet, Writers::Anyone)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.context("cannot start the runtime")?.block_on(async {
        let etcd = Etcd::reach(&config, PATIENCE).await.context("cannot reach etcd")?;
        let head = etcd.get(&config.keys.head()).await?;
        let revision = head.as_ref().map_or(0, |row| row.mod_revision());
        let verified = head.map(|row| Release::verify(row.value(), &config));
        let hosts = hosts::list(&etcd, &config.keys).await?;
        let (mut release, mut doubt) = match verified.transpose() {
            Ok(verified) => (verified.map(|(release, _)| release).unwrap_or_default(), None),
            Err(error) => (
                Release::default(),
                Some(format!("the policy that etcd has cannot be trusted: {error:#}")),
            ),
        };
        // Reports are not signed, so none may use up the serials.
        let serials = hosts.iter().map(|(host, it)| (it.report.condition.serial, host));
        let plausible = (rbac_host::now().plus(PLAUSIBLE_LEAD).0 / SECOND).unsigned_abs();
        let newest = serials.filter(|(serial, _)| *serial < plausible).max();
        if let Some((serial, host)) = newest.filter(|(serial, _)| *serial > release.serial) {
            doubt.get_or_insert(format!("{host} has had a newer policy than etcd has"));
            release = Release { serial, ..Release::default() };
        }
        let is_plain_push = matches!(command, FleetCommand::Push { hosts: None, trial: None, .. });
        match doubt {
            Some(doubt) if is_plain_push || matches!(command, FleetCommand::Status) => {
                context.out.complain(&doubt)
            }
            // Anything else would sign what etcd has anew.
            Some(doubt) => {
                return Err(not_found(&doubt, "first push the right policy to all hosts"));
            }
            None => {}
        }
        let etcd = etcd.with_patience(TRANSFER_PATIENCE);
        let desk = Desk { out: &context.out, config: &config, etcd, release, revision, hosts };
        match command {
            FleetCommand::Push { file, hosts, trial, signing } => {
                desk.push(&file, hosts, trial, &signing).await
            }
            FleetCommand::Confirm(signing) => desk.confirm(&signing).await,
            FleetCommand::Rollback(signing) => desk.rollback(&signing).await,
            FleetCommand::Status => {
                fleet_status::status(desk.out, &desk.release, &desk.hosts);
                Ok(YES)
            }
        }
    })
}

struct Desk<'a> {
    out: &'a Output,
    config: &'a Config,
    etcd: Etcd,
    /// The one in etcd, and the revision of its head.
    release: Release,
    revision: i64,
    hosts: BTreeMap<Name, KnownHost>,
}

fn not_found(message: &str, advice: &str) -> Failure {
    Refusal::new(Reason::NotFound, message, advice).into()
}

impl Desk<'_> {
    async fn push(
        &self,
        file: &str,
        hosts: Option<String>,
        lasting: Option<rbac_terms::Duration>,
        signing: &Signing,
    ) -> Outcome {
        let path = std::path::absolute(file).context("cannot find the policy")?;
        let (Loaded { policy, mut snapshot, .. }, _) =
            policy::load_checked(self.out, &path.display().to_string())?;
        let is_unmatched = |pattern: &str| !self.hosts.keys().any(|it| matches_host(pattern, it));
        if let Some(pattern) = hosts.as_deref().filter(|it| is_unmatched(it)) {
            return Err(not_found(
                &format!("no host matches `{pattern}`"),
                "`rbacctl fleet status` lists them",
            ));
        }
        let patterns: BTreeSet<&Name> = policy.hosts.patterns.values().flatten().collect();
        for pattern in patterns.into_iter().filter(|it| is_unmatched(it)) {
            self.out
                .complain(&format!("warning: `{pattern}` in `hosts` matches no host of the fleet"));
        }
        snapshot.signatures = signatures::read(&snapshot, &mut Writers::Anyone);
        let old = self.stable_policy().await?;
        if let Some(old) = old.as_ref().filter(|_| !self.out.is_json) {
            diff::compare(self.out, old, &policy, rbac_host::now());
        }
        let was_locked = old.is_some_and(|it| it.is_locked());
        // A host goes back to an earlier policy only from a trial that has an end.
        let needs_end = (policy.is_locked() && !was_locked) || (was_locked && hosts.is_some());
        if needs_end && lasting.is_none() {
            let message = "a first lock is a trial, and under a lock each trial has an end";
            let advice = "push it with `--try 10m`, and then run `rbacctl fleet confirm`";
            return Err(Refusal::new(Reason::NotPermitted, message, advice).into());
        }
        // That shows that its signers can open it.
        policy
            .lock
            .iter()
            .try_for_each(|it| it.signed_at(&snapshot, None, rbac_host::now()).map(drop))?;

        let (text, bytes) = Text::of(&snapshot).map_err(Failure::from)?;
        let now = rbac_host::now();
        let mut release = self.release.successor(self.config, now);
        if hosts.is_some() || lasting.is_some() {
            let (hosts, ends) =
                (hosts.unwrap_or("*".into()), lasting.map(|it| it.after(now, &policy.zone)));
            release.trial = Some(Trial { text: text.clone(), hosts: hosts.into(), ends });
        } else {
            release = release.with_stable(text.clone());
        }
        let head = self.sign(&release, signing.key.as_deref())?;
        text.upload(&self.etcd, &self.config.keys, &bytes)
            .await
            .context("cannot store the policy")?;
        self.publish(&release, &head).await
    }

    /// Says so if there is none.
    async fn stable_policy(&self) -> Result<Option<Policy>, Failure> {
        let Some(text) = &self.release.stable else {
            if !self.out.is_json {
                self.out.line("etcd has no earlier policy to compare this one with");
            }
            return Ok(None);
        };
        let bytes = text.download(&self.etcd, &self.config.keys).await?;
        let restore = |it: rbac_terms::Snapshot| {
            rbac_policy::load::restore(&it, None, &HostZones::default(), rbac_host::now()).ok()
        };
        let old = text.open(&bytes).ok().and_then(restore).map(|it| it.policy);
        if old.is_none() {
            self.out.complain("the policy that etcd has does not load, so there is no diff");
        }
        Ok(old)
    }

    async fn confirm(&self, signing: &Signing) -> Outcome {
        let now = rbac_host::now();
        let trial = self.release.trial.as_ref().filter(|it| it.is_running(now));
        let advice = "start a trial with `rbacctl fleet push FILE --try 10m`";
        let trial = trial.ok_or_else(|| not_found("no policy is on trial", advice))?;
        let release = self.release.successor(self.config, now).with_stable(trial.text.clone());
        self.publish(&release, &self.sign(&release, signing.key.as_deref())?).await
    }

    async fn rollback(&self, signing: &Signing) -> Outcome {
        let now = rbac_host::now();
        let mut release = self.release.successor(self.config, now);
        // Someone who is a moment too late for a trial must not undo the policy before it.
        if self.release.trial.is_none() {
            let advice = "edit the file and run `rbacctl fleet push`";
            let is_locked = self.release.previous.is_some()
                && self.stable_policy().await?.is_some_and(|it| it.is_locked());
            if is_locked {
                let message = "a locked host takes no earlier policy";
                let advice = "sign the old text again, and run `rbacctl fleet push`";
                return Err(Refusal::new(Reason::NotPermitted, message, advice).into());
            }
            let previous = release.previous.take();
            release.stable =
                Some(previous.ok_or_else(|| {
                    not_found("there is no earlier policy to go back to", advice)
                })?);
        }
        self.publish(&release, &self.sign(&release, signing.key.as_deref())?).await
    }

    fn sign(&self, release: &Release, key: Option<&Path>) -> Result<Head, Failure> {
        let release = serde_json::to_string(release).context("cannot write the release")?;
        let accepted: Vec<Name> =
            self.config.signers.iter().map(|it| it.fingerprint.clone()).collect();
        let signer = Signer { out: self.out, namespace: NAMESPACE, text: &release };
        let head = Head { signature: signer.sign("the fleet", &accepted, key)?, release };
        let written = serde_json::to_vec(&head).context("cannot write the release")?;
        Release::verify(&written, self.config).context("hosts would refuse the release")?;
        Ok(head)
    }

    async fn publish(&self, release: &Release, head: &Head) -> Outcome {
        let keys = &self.config.keys;
        let published =
            release.publish(&self.etcd, keys, head, (&self.release, self.revision)).await?;
        let digest =
            published.ok_or_else(|| anyhow!("someone else has just published; look again"))?;
        if !self.out.is_json {
            self.out.line(&describe(release));
        }

        let started = std::time::Instant::now();
        let hosts = loop {
            let hosts = hosts::list(&self.etcd, keys)
                .await
                .context("it is published, but no host could be asked")?;
            let mut in_touch = hosts.values().filter(|it| it.is_in_touch);
            if in_touch.all(|it| it.report.condition.answered.as_ref() == Some(&digest))
                || started.elapsed() > LONGEST_WAIT
            {
                break hosts;
            }
            tokio::time::sleep(POLL).await;
        };
        let rows = fleet_status::answers(&hosts, &digest);
        self.out.report(&json!({ "release": release, "hosts": rows }), |_| {
            fleet_status::show_answers(self.out, &rows);
            self.out.line(&format!("{} in all", counted(rows.len(), "host")));
        });
        let has = |text: &Text| {
            hosts.values().any(|it| {
                it.is_in_touch && it.report.condition.policy.as_ref() == Some(&text.digest)
            })
        };
        let is_untried = release.trial.as_ref().is_some_and(|it| !has(&it.text));
        if is_untried {
            self.out.complain("no host has the policy on trial");
        }
        Ok(if is_untried || rows.iter().any(|it| it.result != fleet_status::ACCEPTED) {
            NO
        } else {
            YES
        })
    }
}
