//! Puts a policy that has been loaded in force, whatever the reason.

use std::rc::Rc;
use std::sync::{Arc, Weak};

use rbac_analysis::lint;
use rbac_analysis::lint::Vital;
use rbac_policy::Policy;
use rbac_policy::load::Loaded;
use rbac_protocol::reports::Reloaded;
use rbac_terms::{Diagnostic, Duration, Report};

use super::copies;
use super::drafts::{Drafter, Search};
use crate::accounts::{Named, Replies};
use crate::audit::loads;
use crate::core::{Alarm, Core, NewPolicy};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::policies::{Origin, Policies, Version};
use crate::survey::Occasion;

/// Why a policy is put in force.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Load {
        trial: Option<Duration>,
    },
    /// A file that has changed while the daemon was away.
    LoadAtStart,
    /// The fleet's policy once more, which leaves its trial as it is.
    Refresh,
    Rollback,
    /// The same text, of which the host says something else now. The word is the audit record's.
    Revision(&'static str),
}

pub struct Installed {
    pub reloaded: Reloaded,
    pub searches: Vec<Search>,
}

/// `replies` are about the policy's users and groups. On an error, nothing has changed.
pub async fn install(
    daemon: &Rc<Daemon>,
    drafter: Drafter<'_>,
    Origin { loaded: Loaded { policy, mut report, .. }, mut version, condition }: Origin,
    replies: Replies,
    purpose: Purpose,
    by: &str,
) -> Result<Installed, Failure> {
    let (policy, is_strict) = (
        Arc::new(policy),
        matches!(purpose, Purpose::Load { .. } | Purpose::LoadAtStart | Purpose::Refresh),
    );
    // Both policies' confined users are listed, for as long as either may be the one in force.
    daemon.next_policy.replace(Arc::downgrade(&policy));
    // Some alarms tell of the past, and a reload that succeeds acknowledges them.
    let were_off = policy.denies_anything() && daemon.core.lock().await.switch_hooks_on();
    let acknowledges = matches!(purpose, Purpose::Load { .. } | Purpose::Refresh) && !were_off;
    let (path, drafted, directory) =
        (daemon.policy_path.clone(), policy.clone(), daemon.accounts.directory.clone());
    let occasion = if is_strict { Occasion::Load } else { Occasion::Restoration };
    let by = by.to_owned();
    let drafted = drafter.work(move |basis, worker| {
        // The parser's small blocks are of no use for the image's large ones.
        crate::syscalls::release_freed_memory();
        let survey = basis.survey().next(
            drafted.clone(),
            &mut version.targets,
            occasion,
            worker,
            &mut report,
        )?;
        report_aliases(&drafted, &mut report);
        if is_strict && report.has_errors() {
            return Err(report.diagnostics().into());
        }
        lint::lockout(&drafted, &vital_files(&path), &mut report);
        let draft = basis.draft(Arc::new(survey), true)?;
        directory.note_policies(&[basis.policy(), &drafted], &replies);
        let unknown: Vec<Named> = Named::written_in(&drafted, &version.spellings)
            .into_iter()
            .filter(|it| !replies.knows(it))
            .collect();
        let records = loads::of_change(
            purpose.word(),
            [&basis.policies.current.snapshot, &version.snapshot],
            &by,
        );
        Ok((draft, version, report.diagnostics(), unknown, records))
    });
    let (draft, version, warnings, unknown, mut records) = drafted.await?;

    let attempt = async {
        if is_strict {
            copies::write(daemon).await?;
        } else {
            copies::write_or_doubt(daemon).await;
        }
        let new_policy = |core: &Core| {
            records.iter_mut().for_each(|it| it.time = core.engine().now());
            Some(NewPolicy {
                policies: purpose.apply(core, version, &policy.zone),
                is_strict,
                records,
            })
        };
        let adopted = |core: &mut Core| {
            daemon.accounts.set_unknown(unknown.into_iter());
            if acknowledges {
                for alarm in [Alarm::Interrupted, Alarm::Unrecorded, Alarm::Notify] {
                    daemon.alarms.end(alarm);
                }
            }
            if is_strict {
                daemon.alarms.end(Alarm::PolicyFile);
            } else if purpose == Purpose::Rollback && core.policies().abandoned.is_some() {
                daemon.alarms.raise(Alarm::PolicyFile, rolled_back(&daemon.policy_path));
            }
            daemon.have_mounts_changed.update(|it| it || daemon.alarms.has(Alarm::Survey));
            core.begin_policy(&condition);
            announce(core, purpose.word(), if is_strict { &warnings } else { &[] });
        };
        drafter.adopt(draft, new_policy, adopted).await
    };
    let searches = attempt.await;
    daemon.next_policy.replace(Weak::new());
    copies::note_policy(daemon, Replies::default()).await;
    let searches = searches?;
    let reloaded = reloaded(&*daemon.core.lock().await, warnings);
    drafter.end().await;
    Ok(Installed { reloaded, searches })
}

impl Purpose {
    fn apply(self, core: &Core, version: Version, zone: &jiff::tz::TimeZone) -> Policies {
        match self {
            Self::Load { trial } => {
                let end = trial
                    .map(|it| it.after(core.engine().now(), zone).0.saturating_sub(core.skew()));
                core.policies().after_load(version, end)
            }
            Self::LoadAtStart => core.policies().after_load(version, None),
            Self::Rollback => core.policies().after_rollback(version),
            Self::Revision(_) | Self::Refresh => core.policies().revised(version),
        }
    }

    fn word(self) -> &'static str {
        match self {
            Self::Load { trial: None } | Self::LoadAtStart | Self::Refresh => "load",
            Self::Load { trial: Some(_) } => "try",
            Self::Rollback => "rollback",
            Self::Revision(word) => word,
        }
    }
}

fn report_aliases(policy: &Policy, report: &mut Report) {
    for (name, entry) in &policy.services {
        if let Some(unit) = rbac_host::units::behind_alias(name) {
            let message = format!("{name} is an alias on this host, so its entry gives no roles");
            match entry.confined {
                true => report.misleading(
                    entry.at,
                    message + " and confines nothing",
                    format!("write {unit}"),
                ),
                false => report.warn(entry.at, message, format!("write {unit}")),
            }
        }
    }
}

fn vital_files(policy_path: &str) -> Vital {
    let real = |path: &std::path::Path| {
        rbac_host::paths::resolve(path).unwrap_or_else(|_| path.to_owned()).display().to_string()
    };
    let mut vital = lint::Vital::usual(policy_path, rbac_host::c_library());
    if let Ok(agent) = std::env::current_exe() {
        vital.agent = agent.display().to_string();
        let beside = agent.with_file_name("rbacctl");
        if beside.exists() {
            vital.control = beside.display().to_string();
        }
    }
    vital.map_paths(|path| real(path.as_ref()))
}

pub fn reloaded(core: &Core, warnings: Vec<Diagnostic>) -> Reloaded {
    let (policy, trial_ends) = (core.policy(), core.trial_ends().map(|end| core.time(end)));
    Reloaded {
        objects: policy.objects.len(),
        roles: policy.roles.len(),
        trial_ends,
        warnings,
        from_fleet: core.policies().current.digest.is_some(),
        unconfirmed: core.policies().current.lacking_confirmations(policy),
    }
}

pub fn announce(core: &Core, op: &str, warnings: &[Diagnostic]) {
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    let (policy, path) = (core.policy(), &core.policies().current.snapshot.main);
    log::info!(
        "{op}: {path} is in force, with {} objects and {} roles",
        policy.objects.len(),
        policy.roles.len()
    );
}

pub fn rolled_back(path: &str) -> String {
    format!("{path} was rolled back and is NOT in force; correct it and run `rbacctl reload`")
}
