//! Loading a policy, trying one out, and going back.

use std::sync::Arc;

use rbac_model::engine::{Reason, Refusal};
use rbac_model::load::{Diagnostic, Loaded};
use rbac_model::time::Duration;
use rbac_protocol::reports::Reloaded;

use super::caller::Caller;
use super::health::{SWITCHED_ON, switch_hooks_on};
use super::origin::{Condition, Origin};
use super::{Agent, Alarm, Change, Failure, Lookups};
use crate::audit::{Kind, Record, decisions};
use crate::layout::Survey;
use crate::store::{Policies, Version};

impl Agent {
    /// Also learns anew the groups of everyone in a session.
    pub fn reload(
        &mut self,
        trial: Option<Duration>,
        by: &str,
        accounts: &Lookups,
    ) -> Result<Reloaded, Failure> {
        let file = Origin::file(&self.policy_path, Some(&self.policies.current), self.engine.now());
        // These two tell of the past, and a reload that succeeds acknowledges them.
        let told = [Alarm::Interrupted, Alarm::StateReset].map(|it| self.alarms.remove_entry(&it));
        let reloaded =
            file.and_then(|(loaded, version)| self.replace_policy(loaded, version, trial, by));
        match &reloaded {
            Ok(_) => accounts.people_asked_for().try_for_each(|person| self.meet(&person))?,
            Err(failure) => {
                self.alarms.extend(told.into_iter().flatten());
                self.reject_policy_file(failure, by);
            }
        }
        crate::syscalls::release_freed_memory();
        reloaded
    }

    pub(super) fn replace_policy(
        &mut self,
        loaded: Loaded,
        current: Version,
        trial: Option<Duration>,
        by: &str,
    ) -> Result<Reloaded, Failure> {
        let old = &*self.policies;
        // An unconfirmed policy is nothing to go back to, and nor is the same one again.
        let keeps_previous = old.trial_ends.is_some()
            || (trial.is_none() && loaded.snapshot == old.current.snapshot);
        let policies = Policies {
            current,
            previous: if keeps_previous { old.previous.clone() } else { Some(old.current.clone()) },
            trial_ends: trial.map(|it| {
                it.after(self.engine.now(), &loaded.policy.zone).0.saturating_sub(self.clock.skew)
            }),
            abandoned: None,
        };
        let reloaded = self.install(loaded, policies, true)?;
        self.alarms.remove(&Alarm::PolicyFile);
        self.judge_policy(&Condition::Sound);
        self.announce_policy(if trial.is_some() { "try" } else { "load" }, by, &reloaded.warnings);
        Ok(reloaded)
    }

    pub(super) fn confirm(&mut self, caller: &Caller) -> Result<Reloaded, Failure> {
        caller.require_admin("confirm a policy")?;
        if self.policies.trial_ends.is_none() {
            return Err(Refusal::new(
                Reason::NotFound,
                "no policy is on trial",
                "start a trial with `rbacctl reload --try 2m`",
            )
            .into());
        }
        let policies = Arc::new(Policies { trial_ends: None, ..(*self.policies).clone() });
        self.commit(Change { policies: Some(policies), ..self.engine.clone().into() })?;
        self.announce_policy("confirm", caller.user(), &[]);
        Ok(self.reloaded(Vec::new()))
    }

    pub(super) fn rollback(&mut self, by: &str) -> Result<Reloaded, Failure> {
        let previous = self.policies.previous.clone().ok_or_else(|| {
            Refusal::new(
                Reason::NotFound,
                "there is no earlier policy to go back to",
                "edit the file and run `rbacctl reload`",
            )
        })?;
        let now = self.engine.now();
        let Origin { loaded, version: previous, condition } = Origin::stored(&previous, now)
            .unwrap_or_else(|failure| Origin::shut(Some(&previous), "", &failure, now));
        let abandoned =
            Some(self.policies.current.snapshot.clone()).filter(|it| *it != previous.snapshot);
        let is_stale = abandoned.is_some();
        let reloaded = self.install(
            loaded,
            Policies { current: previous, previous: None, trial_ends: None, abandoned },
            false,
        )?;
        self.judge_policy(&condition);
        if is_stale {
            self.raise(Alarm::PolicyFile, self.rolled_back_message());
        }
        self.announce_policy("rollback", by, &[]);
        Ok(reloaded)
    }

    pub(super) fn judge_policy(&mut self, condition: &Condition) {
        self.is_shut = condition.is_shut();
        self.set_alarm(Alarm::StoredPolicy, condition.alarm());
    }

    pub(super) fn end_trial(&mut self) {
        if let Err(failure) = self.rollback("timeout") {
            self.raise(
                Alarm::PolicyFile,
                format!(
                    "the policy on trial was not confirmed, but cannot be rolled back: {failure}"
                ),
            );
        }
    }

    /// The way back from a lockout must not be refused, so only a `strict` install is.
    fn install(
        &mut self,
        Loaded { policy, mut report, .. }: Loaded,
        mut policies: Policies,
        strict: bool,
    ) -> Result<Reloaded, Failure> {
        // The parser's small blocks are of no use for the image's large ones.
        crate::syscalls::release_freed_memory();
        let sources = report.without_findings();
        let was_switched_on = policy.denies_anything() && switch_hooks_on(&mut self.kernel);
        if was_switched_on {
            self.raise(Alarm::Interrupted, SWITCHED_ON.into());
            self.refresh_clock();
        }
        self.forget_gone_filesystems();
        let mut survey = Survey::of(&policy, &mut policies.current.targets, &mut report)?;
        survey.bind_links(&policy, &mut self.kernel.tasks, None, &mut report);
        if strict && report.has_errors() {
            return Err(report.diagnostics().into());
        }
        rbac_model::lint::lockout(&policy, &self.vital_files(), &mut report);
        let old_policy = self.engine.policy().clone();
        survey.keep_detached(&self.survey, |old| policy.objects.id(old_policy.objects.name(old)));
        let moves_paths = !survey.paths.keys().eq(self.survey.paths.keys());

        let mut engine = self.engine.clone();
        engine.reload(Arc::new(policy), strict)?;
        // Both policies' users, for as long as either may be the one in force.
        if strict {
            self.list_confined(Some(engine.policy()))?;
        } else {
            self.list_confined_or_doubt(Some(engine.policy()));
        }
        let committed = self.commit(Change {
            engine,
            survey: Some(survey),
            policies: Some(Arc::new(policies)),
            is_due: !strict,
        });
        self.list_confined_or_doubt(None);
        committed?;
        self.audit.forget_lessons();

        self.labels = decisions::labels(self.engine.policy());
        self.sources = sources;
        self.alarms.remove(&Alarm::Survey);
        self.survey_retry = Default::default();
        self.judge_survey(&report);
        let warnings = report.diagnostics();
        if moves_paths {
            // Until the switch, nothing stopped a new link out of the new objects.
            self.rescan_links(report);
        }
        self.check_hooks();
        Ok(self.reloaded(warnings))
    }

    fn vital_files(&self) -> rbac_model::lint::Vital {
        let real = |path: &std::path::Path| {
            rbac_host::paths::resolve(path)
                .unwrap_or_else(|_| path.to_owned())
                .display()
                .to_string()
        };
        let mut vital = rbac_model::lint::Vital::usual(&self.policy_path);
        if let Ok(agent) = std::env::current_exe() {
            vital.agent = agent.display().to_string();
            let beside = agent.with_file_name("rbacctl");
            if beside.exists() {
                vital.control = beside.display().to_string();
            }
        }
        vital.map_paths(|path| real(path.as_ref()))
    }

    fn reloaded(&self, warnings: Vec<Diagnostic>) -> Reloaded {
        let policy = self.engine.policy();
        Reloaded {
            objects: policy.objects.len(),
            roles: policy.roles.len(),
            trial_ends: self.trial_ends(),
            warnings,
        }
    }

    pub(super) fn trial_ends(&self) -> Option<String> {
        self.policies.trial_ends.map(|boot| self.time(self.clock.at(boot)))
    }

    pub(super) fn announce_policy(&mut self, op: &str, by: &str, warnings: &[Diagnostic]) {
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        let (policy, path) = (self.engine.policy(), &self.policies.current.snapshot.main);
        log::info!(
            "{op}: {path} is in force, with {} objects and {} roles",
            policy.objects.len(),
            policy.roles.len()
        );
        let record = Record::new(Kind::PolicyLoad, op).quoted("path", path).quoted("by", by);
        self.audit.write(record.result(true));
    }

    pub(super) fn reject_policy_file(&mut self, failure: &Failure, by: &str) {
        self.audit.write(
            Record::new(Kind::PolicyLoad, "load")
                .quoted("path", &self.policy_path)
                .quoted("by", by)
                .result(false),
        );
        let loaded = self.policies.current.loaded.display(&self.engine.policy().zone);
        let meanwhile = if self.is_shut {
            String::new()
        } else {
            format!(", and the last good policy, of {loaded}, is in force")
        };
        self.raise(
            Alarm::PolicyFile,
            format!("{} was NOT loaded{meanwhile}: {failure}", self.policy_path),
        );
    }

    pub(super) fn rolled_back_message(&self) -> String {
        format!(
            "{} was rolled back and is NOT in force; correct it and run `rbacctl reload`",
            self.policy_path
        )
    }
}
