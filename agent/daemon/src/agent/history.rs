//! Requests that the history answers.

use anyhow::Result;
use rbac_model::engine::{Reason, Refusal};
use rbac_model::time::{DAY, Instant};
use rbac_protocol::LogFilter;

use super::caller::Caller;
use super::{Agent, Change, Failure};
use crate::audit::{Answer, Question};

impl Agent {
    pub(super) fn log(&mut self, caller: &Caller, filter: LogFilter) -> Result<Answer, Failure> {
        if filter.user.as_ref().is_some_and(|user| !caller.may_see(user)) {
            caller.require_admin("read another user's entries")?;
        }
        let (since, zone) =
            (self.since(filter.since.as_deref())?, self.engine.policy().zone.clone());
        Ok(self.audit.ask(Question::Log {
            filter,
            since,
            zone,
            only_uid: (!caller.is_admin).then_some(caller.uid),
        })?)
    }

    pub(super) fn lessons(
        &mut self,
        caller: &Caller,
        since: Option<&str>,
    ) -> Result<Answer, Failure> {
        caller.require_admin("learn from the log")?;
        self.audit.forget_lessons();
        Ok(self.audit.ask(Question::Lessons { since: self.since(since)? })?)
    }

    pub(super) fn uses(&mut self, caller: &Caller) -> Result<Answer, Failure> {
        caller.require_admin("see what has been used")?;
        self.harvest()?;
        Ok(self.audit.ask(Question::Uses)?)
    }

    /// Daily, which is how exactly the last use of a grant is known.
    pub(super) fn next_harvest(&self) -> Instant {
        if self.engine.policy().objects.is_empty() {
            Instant::MAX
        } else {
            self.harvested.min(self.engine.now()).plus(DAY)
        }
    }

    /// A new image has no marks, and makes every task search and mark again.
    pub(super) fn harvest(&mut self) -> Result<()> {
        self.harvested = self.engine.now();
        self.audit.forget_lessons();
        self.forget_gone_filesystems();
        self.commit(Change {
            survey: Some(self.survey.clone()),
            is_due: true,
            ..self.engine.clone().into()
        })
    }

    fn since(&self, text: Option<&str>) -> Result<Instant, Refusal> {
        let parsed = text.map_or(Ok(Instant::MIN), |text| {
            Instant::parse_past(text, self.engine.now(), &self.engine.policy().zone)
        });
        parsed.map_err(|message| Refusal::new(Reason::Invalid, message, "correct --since"))
    }
}
