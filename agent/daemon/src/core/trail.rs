//! What goes to the audit trail, and what is asked of the history.

use std::path::Path;

use anyhow::Result;
use rbac_common::MoveReport;
use rbac_engine::{Engine, Note};
use rbac_protocol::observations::Observation;
use rbac_terms::{Fact, Instant};

use super::Core;
use crate::audit::decisions::{self, Legend};
use crate::audit::observations::observation;
use crate::audit::{Answer, Query, Record, notes};
use crate::survey::owner_of;

impl Core {
    pub fn log(&mut self, record: Record) {
        self.audit.write(record);
    }

    /// For a record that the user `uid` can cause at will.
    pub fn log_throttled(&mut self, uid: u32, record: Record) {
        if self.audit.admits(uid) {
            self.audit.write(record);
        }
    }

    /// For what only audit mode has let through just now.
    pub fn observe(&mut self, observation: Observation) {
        self.audit.observe(observation, self.engine.now());
    }

    /// So that what happens again is dated again.
    pub fn forget_observed(&mut self) {
        self.audit.forget_observed();
    }

    pub fn ask_history(&mut self, query: Query) -> Result<Answer> {
        self.audit.ask(query)
    }

    pub(super) fn log_decision(&mut self, engine: &mut Engine, entry: &MoveReport) {
        let (survey, event) = (self.survey.clone(), &entry.report.event);
        let object_at = &|path: &Path| owner_of(&survey.paths, path).map(|(object, _)| object);
        let leads_on = &|path: &Path| rbac_policy::paths::standing(&survey.paths, path).leads_on;
        let legend = Legend { labels: &survey.labels, mounts: &self.mounts, object_at, leads_on };
        if let Some(observation) = observation(entry, engine, &legend) {
            self.audit.observe(observation, Instant(event.wall));
        }
        let session = engine.state().sessions.get(&event.session);
        let uid = session.filter(|it| !it.is_service()).map_or(event.uid, |it| it.uid);
        if let Some(record) =
            self.audit.admits(uid).then(|| decisions::record(entry, engine, &legend))
        {
            self.write_notes(engine);
            self.audit.write(record);
        }
    }

    pub(super) fn write_notes(&mut self, engine: &mut Engine) {
        let mut used = self.publisher.take_used();
        for (at, note) in engine.take_notes() {
            self.audit.write(notes::record(&note).at(at));
            if let Note::Activated { user, role, .. } = note {
                used.push(Fact::Assigned { user, role });
            }
        }
        self.audit.note_use(used);
    }
}
