//! What goes to the audit trail.

use std::collections::HashMap;
use std::path::Path;

use anyhow::Result;
use rbac_common::{Cause, MoveReport, Report};
use rbac_engine::{Engine, Note, Started};
use rbac_protocol::observations::Observation;
use rbac_terms::{Fact, Instant, Refusal};
use tokio::sync::oneshot;

use super::{Alarm, Core};
use crate::audit::decisions::{self, Legend, Via};
use crate::audit::observations::observation;
use crate::audit::{Record, notes};
use crate::kernel::Release;
use crate::survey::owner_of;

const UNRECORDED: &str = "accesses to an object with `audit = \"all\"` have been denied, since they could not \
    be recorded; see `rbacctl log --denied`, and reload to end this alarm";

/// What a change says of itself.
#[derive(Default)]
pub struct Trail {
    /// They stand or fall with the change, and come before the engine's own.
    pub records: Vec<Record>,
    /// It is in force even if it cannot be stored yet.
    pub is_loss: bool,
    /// Whose allowance the records take.
    pub payer: Option<u32>,
    /// The reason given for the event that it raises.
    pub comment: String,
}

/// The records that the next commit takes, in their order.
#[derive(Default)]
pub struct Unwritten {
    pub records: Vec<Record>,
    pub release: Option<Release>,
}

/// By session, its last activation and their number, and the object's label with the operations.
pub type Vias = HashMap<(u64, u64, usize, u64, u32), Via>;

impl Core {
    /// For what changes no state.
    pub fn log(&mut self, record: Record) {
        self.audit.write(vec![record], None);
    }

    /// For a refusal that the user `uid` can cause at will.
    pub fn log_throttled(&mut self, uid: u32, record: Record) {
        if self.audit.admits_refusal(uid) {
            self.log(record);
        }
    }

    /// Refuses a user who has caused too many records.
    pub fn check_room(&mut self, uid: u32) -> Result<(), Refusal> {
        self.audit.check_room(uid)
    }

    /// For what only audit mode has let through just now.
    pub fn observe(&mut self, observation: Observation) {
        self.audit.observe(observation, self.engine.now());
    }

    /// So that what happens again is dated again.
    pub fn forget_observed(&mut self) {
        self.audit.forget_observed();
    }

    /// Answered once the history has all records so far, with when an observation was last lost.
    pub fn catch_up_history(&mut self) -> Result<oneshot::Receiver<Option<Instant>>> {
        self.audit.catch_up()
    }

    pub(super) fn record_of_denial(
        &mut self,
        engine: &Engine,
        entry: &MoveReport,
    ) -> Option<Record> {
        let (survey, event) = (self.survey.clone(), &entry.report.event);
        let object_at = &|path: &Path| owner_of(&survey.paths, path).map(|(object, _)| object);
        let leads_on = &|path: &Path| rbac_policy::paths::standing(&survey.paths, path).leads_on;
        let legend = Legend { labels: &survey.labels, mounts: &self.mounts, object_at, leads_on };
        if let Some(observation) = observation(entry, engine, &legend) {
            self.audit.observe(observation, Instant(event.wall));
        }
        if event.cause == Cause::Unrecorded as u32 {
            self.alarms.raise(Alarm::Unrecorded, UNRECORDED.into());
        }
        let session = engine.state().sessions.get(&event.session);
        let uid = session.filter(|it| !it.is_service()).map_or(event.uid, |it| it.uid);
        let new_name = Some(&entry.new_name).filter(|it| it.length != 0);
        let record = || {
            decisions::record(&entry.report, new_name, None, engine, legend.labels, legend.mounts)
        };
        self.audit.admits_refusal(uid).then(record)
    }

    /// One that was allowed just as its role ended is judged by the state before that.
    pub(super) fn record_of_access(
        &self,
        engine: &Engine,
        report: &Report,
        known: &mut Vias,
    ) -> Record {
        let (event, labels) = (&report.event, &self.survey.labels);
        let active = engine.state().sessions.get(&event.session).map(|it| &it.activations);
        let last = active.and_then(|it| it.iter().next_back()).map_or(0, |it| it.serial);
        let key =
            (event.session, last, active.map_or(0, |it| it.iter().count()), event.label, event.ops);
        let via = known.entry(key).or_insert_with(|| {
            let roles = decisions::roles_behind(event, engine, labels);
            match self.before_change.as_ref().filter(|_| roles.is_empty()) {
                Some(before) => {
                    Via { roles: decisions::roles_behind(event, before, labels), is_late: true }
                }
                None => Via { roles, is_late: false },
            }
        });
        let engine = self
            .before_change
            .as_ref()
            .filter(|_| via.is_late && !via.roles.is_empty())
            .unwrap_or(engine);
        decisions::record(report, None, Some(via), engine, labels, &self.mounts)
    }

    /// Of what the engine has done since it was last asked.
    pub(super) fn records_of_notes(&mut self, engine: &mut Engine, comment: &str) -> Vec<Record> {
        let notes = engine.take_notes();
        let used = notes.iter().filter_map(|(_, note)| match note {
            Note::Activated(Started { user, role, .. }) => {
                Some(Fact::Assigned { user: user.clone(), role: role.clone() })
            }
            _ => None,
        });
        self.used.extend(used);
        notes::records(notes, engine, comment)
    }

    /// `records` are those of the commit that has just been adopted.
    pub(super) fn write_records(&mut self, records: Vec<Record>) {
        let Unwritten { records: mut all, release } = std::mem::take(&mut self.unwritten);
        all.extend(records);
        self.audit.write(all, release);
        let mut used = self.publisher.take_used();
        used.append(&mut self.used);
        self.audit.note_use(used);
    }

    pub(super) fn check_history(&mut self) {
        let fault =
            self.audit.fault().map(|cause| format!("the history cannot be written: {cause}"));
        self.alarms.set(Alarm::History, fault);
        if self.kernel.accesses.is_full() {
            self.alarms.raise(Alarm::Unrecorded, UNRECORDED.into());
        }
    }
}
