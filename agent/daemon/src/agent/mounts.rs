//! Keeps the survey of the policy's paths up to date, and tries again after one that failed.

use anyhow::Result;
use rbac_model::load::Report;
use rbac_model::time::{HOUR, Instant, SECOND};

use super::{Agent, Alarm, Change};
use crate::layout::Survey;

/// When everything is next surveyed.
#[derive(Default)]
pub(super) struct Retry {
    /// On the boot clock.
    due: Option<i64>,
    /// It doubles, since a fault may last and each try searches all the governed trees.
    wait: i64,
}

impl Agent {
    /// After a mount or an unmount.
    pub fn resurvey(&mut self) {
        self.restore_pins();
        if self.alarms.contains_key(&Alarm::Survey) {
            return self.survey_everything();
        }
        let mut report = self.sources.clone();
        let followed = self.follow_mounts(&mut report);
        self.judge(followed, &report, "cannot follow a change of mounts");
    }

    /// `report` is that of the survey in force.
    pub(super) fn rescan_links(&mut self, mut report: Report) {
        self.forget_gone_filesystems();
        let mut survey = self.survey.clone();
        survey.bind_links(self.engine.policy(), &mut self.kernel.tasks, None, &mut report);
        let scanned = self.update_survey(survey);
        self.judge(scanned, &report, "cannot look for hard links");
    }

    /// Looks at every path and searches every tree again, and installs a new image.
    pub(super) fn survey_everything(&mut self) {
        self.survey_retry.due = None;
        let mut report = self.sources.clone();
        let surveyed = self.take_whole_survey(&mut report);
        if surveyed.is_ok() {
            self.alarms.remove(&Alarm::Survey);
        }
        self.judge(surveyed, &report, "cannot survey the policy's paths");
    }

    pub(super) fn next_survey(&self) -> Option<Instant> {
        self.survey_retry.due.map(|due| self.clock.at(due))
    }

    /// At the next tick.
    pub(super) fn ask_for_survey(&mut self) {
        self.survey_retry.due = Some(0);
    }

    fn take_whole_survey(&mut self, report: &mut Report) -> Result<()> {
        self.forget_gone_filesystems();
        let policy = self.engine.policy();
        let mut survey = if self.survey.has_unresolved() {
            Survey::of(policy, &mut self.policies.current.targets.clone(), report)?
        } else {
            self.survey.again(policy, report)?
        };
        survey.keep_detached(&self.survey, Some);
        survey.bind_links(policy, &mut self.kernel.tasks, None, report);
        let mut old = self.survey.clone();
        old.forget_failed_searches();
        survey.keep_links(&old);
        self.commit(Change { survey: Some(survey), is_due: true, ..self.engine.clone().into() })
    }

    fn follow_mounts(&mut self, report: &mut Report) -> Result<()> {
        self.forget_gone_filesystems();
        let policy = self.engine.policy();
        let mut survey = self.survey.again(policy, report)?;
        survey.keep_detached(&self.survey, Some);
        survey.bind_links(policy, &mut self.kernel.tasks, Some(&self.survey), report);
        if survey.leaves_out_more_than(&self.survey) {
            report.diagnostics().iter().for_each(|warning| log::warn!("{}", warning.message));
        }
        self.update_survey(survey)
    }

    fn update_survey(&mut self, mut survey: Survey) -> Result<()> {
        survey.keep_links(&self.survey);
        if survey.layout == self.survey.layout {
            self.kernel.provide(survey.needs(self.engine.policy()))?;
            self.survey = survey;
            return Ok(());
        }
        self.commit(Change { survey: Some(survey), is_due: true, ..self.engine.clone().into() })
    }

    fn judge(&mut self, outcome: Result<()>, report: &Report, failure: &str) {
        match outcome {
            Ok(()) => self.judge_survey(report),
            Err(error) => {
                self.raise(Alarm::Survey, format!("{failure}: {error:#}; rbacd keeps trying"));
                self.plan_retry();
            }
        }
    }

    pub(super) fn judge_survey(&mut self, report: &Report) {
        self.set_alarm(Alarm::Mounts, self.survey.fault(report));
        self.plan_retry();
    }

    fn plan_retry(&mut self) {
        let retry = &mut self.survey_retry;
        if !self.alarms.contains_key(&Alarm::Survey) && !self.survey.is_in_doubt() {
            retry.wait = 0;
        } else if retry.due.is_none() {
            retry.wait = (retry.wait * 2).clamp(SECOND, HOUR);
            retry.due = Some(crate::clock::boot().unwrap_or(0) + retry.wait);
        }
    }
}
