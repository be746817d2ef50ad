//! The order of a commit: prepare the kernel's side, store, publish, adopt.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use rbac_engine::Engine;
use rbac_fleet::member::{Recorded, Turn};
use rbac_terms::{Person, Refusal};

use super::services::{have_services_changed, open_services};
use super::{Alarm, Core, Trail};
use crate::audit::Record;
use crate::failure::Failure;
use crate::kernel::{Image, Sweep};
use crate::ledger::Contents;
use crate::policies::Policies;
use crate::survey::Survey;

const IN_DOUBT: &str = "the change may have reached etcd all the same";
const POSTED: &str =
    "the change holds on the other hosts, and this one will take it in as soon as it can";

/// A state to move to. What is `None` stays as it is.
pub(super) struct Change {
    pub engine: Engine,
    pub policies: Option<Arc<Policies>>,
    pub surveyed: Option<Surveyed>,
    /// It takes effect even if it cannot be stored yet.
    pub is_due: bool,
    /// Those that come before the engine's own.
    pub records: Vec<Record>,
}

pub(super) struct Surveyed {
    pub survey: Arc<Survey>,
    /// Compiled from it already, for an engine that differs only in its sessions.
    pub image: Option<Image>,
    /// The filesystems that it has from the survey in force.
    pub inherited: BTreeSet<u32>,
}

impl From<Engine> for Change {
    fn from(engine: Engine) -> Self {
        Self { engine, policies: None, surveyed: None, is_due: false, records: Vec::new() }
    }
}

impl Core {
    /// Tries `act` on a copy of the engine, and commits it unless it is refused. With a turn, the change
    /// goes through etcd first.
    pub async fn change<T>(
        &mut self,
        mut turn: Option<Turn>,
        act: impl FnOnce(&mut Engine, &mut Trail) -> Result<T, Refusal>,
    ) -> Result<T, Failure> {
        let mut engine = self.copy_of_engine(turn.as_mut());
        let mut trail = Trail::default();
        let result = act(&mut engine, &mut trail)?;
        let count = trail.records.len() + engine.count_notes();
        if let Some(uid) = trail.payer.filter(|_| count > 0) {
            self.audit.check_room(uid)?;
            self.audit.charge(uid, count);
        }
        if let Some(turn) = &mut turn {
            let recorded = turn.record(&mut engine).await.context(IN_DOUBT);
            if recorded.map_err(Failure::Unrecorded)? == Recorded::Overtaken {
                return Err(Failure::Overtaken);
            }
        }
        let Trail { mut records, is_loss, comment, .. } = trail;
        // The other hosts have it by now, so a disk that is full here must not say otherwise.
        let is_posted = turn.as_ref().is_some_and(Turn::has_posted);
        records.iter_mut().for_each(|it| it.time = engine.now());
        records.extend(self.records_of_notes(&mut engine, &comment));
        match self.commit(Change { is_due: is_loss || is_posted, records, ..engine.into() }).await {
            Err(error) if is_posted => return Err(error.context(POSTED).into()),
            committed => committed?,
        }
        if let Some(turn) = turn {
            turn.settle();
        }
        Ok(result)
    }

    /// To try a change on. With a turn, it knows what the fleet has said.
    pub fn copy_of_engine(&self, turn: Option<&mut Turn>) -> Engine {
        let mut engine = self.engine.clone();
        if let Some(turn) = turn {
            turn.brief(&mut engine, self.clock.skew);
        }
        engine
    }

    pub async fn update_groups(&mut self, person: &Person) -> Result<(), Failure> {
        if self.engine.person(&person.name) == *person {
            return Ok(());
        }
        let mut engine = self.engine.clone();
        engine.update_groups(person);
        Ok(self.commit_engine(engine, true).await?)
    }

    pub async fn accept_loss(&mut self) -> Result<()> {
        let mut engine = self.engine.clone();
        engine.accept_loss();
        self.commit(engine.into()).await?;
        self.alarms.end(Alarm::StateLost);
        Ok(())
    }

    /// For a copy of the engine that was changed while the core was held. If it `is_due`, it takes
    /// effect even if it cannot be stored yet.
    pub async fn commit_engine(&mut self, engine: Engine, is_due: bool) -> Result<()> {
        self.commit(Change { is_due, ..engine.into() }).await
    }

    /// For a change that leaves the same policy in force.
    pub async fn commit_policies(
        &mut self,
        policies: Policies,
        records: Vec<Record>,
    ) -> Result<()> {
        self.commit(Change {
            policies: Some(Arc::new(policies)),
            records,
            ..self.engine.clone().into()
        })
        .await
    }

    /// For a state that differs from the stored one in nothing but its time.
    pub(super) async fn checkpoint(&mut self) -> Result<()> {
        self.ledger.checkpoint(self.contents(&self.engine, &self.policies)).await
    }

    /// On an error, nothing has changed.
    pub(super) async fn commit(&mut self, mut change: Change) -> Result<()> {
        let has_opened = open_services(&mut change.engine, &self.kernel)?;
        change.records.extend(self.records_of_notes(&mut change.engine, ""));
        let (engine, skew) = (&change.engine, self.clock.skew);
        let prepared = match &mut change.surveyed {
            Some(new) => {
                self.publisher.prepare_switch(new.image.take(), engine, &new.survey.layout, skew)?
            }
            None => self.publisher.prepare(engine, &self.survey.layout, skew)?,
        };
        let mut contents =
            self.contents(engine, change.policies.as_ref().unwrap_or(&self.policies));
        contents.outbox =
            self.audit.outbox_with(self.unwritten.records.iter().chain(&change.records));
        match self.ledger.commit(contents.clone()).await {
            Err(_) if change.is_due => {
                self.must_retry = true;
                let fault = self.ledger.reserve(&contents).await.err().map(|error| {
                    format!(
                        "the latest changes are in force, but a reboot would undo them: {error:#}"
                    )
                });
                self.alarms.set(Alarm::Unsaved, fault);
            }
            Err(error) => return Err(error),
            Ok(()) => _ = self.alarms.end(Alarm::Unsaved),
        }
        if has_opened {
            // The sweep after it raises the alarm.
            let _ = self.kernel.sweep(engine, Sweep::Before);
        }
        let published = match &change.surveyed {
            Some(new) => self.publisher.publish(prepared, new.inherited.iter().copied()),
            None => {
                self.publisher.publish(prepared, self.survey.layout.filesystems.keys().copied())
            }
        };
        if let Err(error) = published {
            let undone = self.ledger.commit(self.contents(&self.engine, &self.policies)).await;
            self.must_retry |= undone.is_err();
            if has_opened {
                self.sweep_services();
            }
            return Err(error);
        }
        self.adopt(change);
        Ok(())
    }

    fn contents(&self, engine: &Engine, policies: &Arc<Policies>) -> Contents {
        Contents {
            state: engine.state().clone(),
            clock: self.clock.clone(),
            policies: policies.clone(),
            outbox: self.audit.outbox_with([]),
        }
    }

    pub(super) fn adopt(
        &mut self,
        Change { mut engine, policies, surveyed, mut records, .. }: Change,
    ) {
        records.extend(self.records_of_notes(&mut engine, ""));
        self.write_records(records);
        let mut changed = Vec::new();
        let (mut must_kill, mut tied) = (false, std::mem::take(&mut self.newly_tied));
        for (id, old, new) in engine.state().sessions_changed_since(self.engine.state()) {
            match (old, new) {
                (_, Some(new)) => drop(self.slots.insert(new.slot, id)),
                (Some(old), None) => drop(self.slots.remove(&old.slot)),
                (None, None) => {}
            }
            tied.extend(new.or(old).map(|it| it.slot).filter(|slot| self.agenda.has(*slot)));
            changed.push(id);
            must_kill |= new.is_some_and(|session| session.is_kill_pending());
        }
        let must_sweep = have_services_changed(self.engine.state(), engine.state());
        self.have_events_changed |= engine.state().overrides != self.engine.state().overrides;
        let is_new_policy = !Arc::ptr_eq(self.engine.policy(), engine.policy());
        let before = std::mem::replace(&mut self.engine, engine);
        if before.revision() != self.engine.revision() {
            changed.extend(self.slots.values());
        }
        changed.into_iter().for_each(|id| self.reminders.review(&self.engine, id));
        if !before.state().requests.ptr_eq(&self.engine.state().requests) {
            self.check_emergencies();
        }
        // The survey's labels are for the policy in force.
        self.before_change = self.before_change.take().or(Some(before)).filter(|_| !is_new_policy);
        if must_sweep {
            self.sweeps = 0;
            self.sweep_services();
        }
        if let Some(new) = surveyed {
            self.survey = new.survey;
        }
        if let Some(policies) = policies {
            self.policies = policies;
        }
        if must_kill {
            self.kill_pending();
        }
        let generation = self.publisher.generation();
        if std::mem::replace(&mut self.looked_under, generation) != generation {
            tied.extend(self.agenda.slots());
        }
        if is_new_policy || must_sweep {
            self.look_at_every_process();
        } else {
            self.look_at_sessions(tied);
        }
        if let Some(listener) = &self.on_change {
            listener.notify_one();
        }
    }
}
