//! Keeps the survey of the policy's paths up to date.

use anyhow::Result;
use rbac_model::load::Report;

use super::{Agent, Alarm, Change};
use crate::layout::Survey;

impl Agent {
    /// After a mount or an unmount.
    pub fn resurvey(&mut self) {
        let mut report = self.sources.clone();
        let followed = self.follow_mounts(&mut report);
        self.judge(followed, &report, "cannot follow a change of mounts");
    }

    /// `report` is that of the survey in force.
    pub(super) fn rescan_links(&mut self, mut report: Report) {
        self.forget_gone_filesystems();
        let mut survey = self.survey.clone();
        let scanned = survey
            .bind_links(self.engine.policy(), &mut self.kernel.tasks, None, &mut report)
            .and_then(|()| self.update_survey(survey));
        self.judge(scanned, &report, "cannot look for hard links");
    }

    fn follow_mounts(&mut self, report: &mut Report) -> Result<()> {
        self.forget_gone_filesystems();
        let mut survey = self.survey.again(self.engine.policy(), report)?;
        survey.keep_detached(&self.survey, Some);
        survey.bind_links(
            self.engine.policy(),
            &mut self.kernel.tasks,
            Some(&self.survey),
            report,
        )?;
        if survey.leaves_out_more_than(&self.survey) {
            report.diagnostics().iter().for_each(|warning| log::warn!("{}", warning.message));
        }
        self.update_survey(survey)
    }

    fn update_survey(&mut self, mut survey: Survey) -> Result<()> {
        survey.keep_links(&self.survey);
        if survey.layout == self.survey.layout {
            self.survey = survey;
            return Ok(());
        }
        self.commit(Change { survey: Some(survey), ..self.engine.clone().into() })
    }

    fn judge(&mut self, outcome: Result<()>, report: &Report, failure: &str) {
        match outcome {
            Ok(()) => self.judge_survey(report),
            Err(error) => {
                self.raise(Alarm::Mounts, format!("{failure}: {error:#}; run `rbacctl reload`"))
            }
        }
    }

    pub(super) fn judge_survey(&mut self, report: &Report) {
        match self.survey.fault(report) {
            Some(fault) => self.raise(Alarm::Mounts, fault),
            None => drop(self.alarms.remove(&Alarm::Mounts)),
        }
    }
}
