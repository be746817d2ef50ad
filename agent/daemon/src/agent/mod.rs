//! The engine, the store and the kernel, kept in step.

mod administration;
mod caller;
mod confined;
mod health;
mod history;
mod mounts;
mod origin;
mod policies;
mod reports;
mod requests;
mod sessions;
mod start;
mod upkeep;
mod zones;

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
pub use caller::{Lookups, Peer};
use rbac_host::required;
use rbac_model::engine::{Engine, Note, Refusal, SessionId};
use rbac_model::event::Fact;
use rbac_model::load::{Diagnostic, Report};
use rbac_model::time::Instant;
pub use requests::Handled;

use crate::audit::decisions::Labels;
use crate::audit::{Audit, notes};
use crate::clock::Clock;
use crate::kernel::{Kernel, Publisher};
use crate::layout::Survey;
use crate::store::{self, Contents, Policies, Store};

pub struct Agent {
    engine: Engine,
    clock: Clock,
    policies: Arc<Policies>,
    survey: Survey,
    /// The files of the policy in force, for messages that point into them.
    sources: Report,
    labels: Labels,
    slots: BTreeMap<u32, SessionId>,
    next_slot: u32,
    alarms: BTreeMap<Alarm, String>,
    /// Something failed or is unfinished, and is tried again shortly.
    must_retry: bool,
    survey_retry: mounts::Retry,
    /// No policy loads, so the engine has only their paths and no roles.
    is_shut: bool,

    store: Store,
    kernel: Kernel,
    publisher: Publisher,
    audit: Audit,
    policy_path: String,
    state_directory: PathBuf,
    /// When the marks on used grants were last cleared.
    harvested: Instant,
    max_user_sessions: usize,
}

/// What `status` shouts about.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Alarm {
    /// They do not run, or some are not attached.
    Hooks,
    /// They were found switched off, and have been switched on.
    Interrupted,
    Pins,
    State,
    /// The state database had gone, and a new one has been made.
    StateReset,
    PolicyFile,
    /// The policy in force would no longer be accepted.
    StoredPolicy,
    Zones,
    OpenFlags,
    /// A survey failed as a whole.
    Survey,
    /// The survey in force has faults.
    Mounts,
    Copies,
    Upkeep,
    ConfinedList,
}

pub enum Failure {
    Refused(Refusal),
    Invalid(Vec<Diagnostic>),
    Broken(anyhow::Error),
}

/// A state to move to. What is `None` stays as it is.
struct Change {
    engine: Engine,
    survey: Option<Survey>,
    policies: Option<Arc<Policies>>,
    /// It takes effect even if it cannot be stored yet.
    is_due: bool,
}

impl From<Engine> for Change {
    fn from(engine: Engine) -> Self {
        Self { engine, survey: None, policies: None, is_due: false }
    }
}

impl Agent {
    /// Tries `act` on a copy of the engine, and commits it unless it is refused.
    fn change<T>(
        &mut self,
        act: impl FnOnce(&mut Engine) -> Result<T, Refusal>,
    ) -> Result<T, Failure> {
        let mut engine = self.engine.clone();
        let result = act(&mut engine)?;
        self.commit(engine.into())?;
        Ok(result)
    }

    /// On disk before it is in force, and in force before this returns. On an error, nothing has
    /// changed.
    fn commit(&mut self, change: Change) -> anyhow::Result<()> {
        let Some(survey) = &change.survey else {
            // A new survey is taken after this has been done.
            self.forget_gone_filesystems();
            return self.store_and_publish(change);
        };
        // The hooks of both, for as long as either may be the one in force.
        let needs =
            survey.needs(change.engine.policy()).or(self.survey.needs(self.engine.policy()));
        let was_complete = self.kernel.gap().is_none();
        self.kernel.provide(needs)?;
        let committed = match self.kernel.gap() {
            Some(gap) if was_complete && !change.is_due => Err(anyhow::anyhow!(gap)),
            _ => self.store_and_publish(change),
        };
        self.kernel
            .provide(self.survey.needs(self.engine.policy()))
            .unwrap_or_else(|error| log::warn!("cannot detach a hook: {error:#}"));
        committed
    }

    fn store_and_publish(&mut self, change: Change) -> anyhow::Result<()> {
        let layout = &change.survey.as_ref().unwrap_or(&self.survey).layout;
        let prepared = self.publisher.prepare(
            &change.engine,
            layout,
            self.clock.skew,
            change.survey.is_some(),
        )?;
        let policies = change.policies.as_ref().unwrap_or(&self.policies).clone();
        match self.save(&change.engine, policies) {
            Err(_) if change.is_due => self.must_retry = true,
            saved => saved?,
        }
        if let Err(error) = self.publisher.publish(prepared, &self.survey.layout) {
            self.must_retry |= self.save(&self.engine.clone(), self.policies.clone()).is_err();
            return Err(error);
        }
        self.adopt(change);
        Ok(())
    }

    fn save(&mut self, engine: &Engine, policies: Arc<Policies>) -> anyhow::Result<()> {
        let contents =
            Contents { state: engine.state().clone(), clock: self.clock.clone(), policies };
        self.store.save(contents).context("cannot write the state database")
    }

    fn adopt(&mut self, Change { mut engine, survey, policies, .. }: Change) {
        self.write_notes(&mut engine);
        let mut is_any_doomed = false;
        for (id, old, new) in engine.state().sessions_changed_since(self.engine.state()) {
            match (old, new) {
                (_, Some(new)) => drop(self.slots.insert(new.slot, id)),
                (Some(old), None) => drop(self.slots.remove(&old.slot)),
                (None, None) => {}
            }
            is_any_doomed |= new.is_some_and(|session| session.doomed);
        }
        self.engine = engine;
        if let Some(survey) = survey {
            self.survey = survey;
        }
        if let Some(policies) = policies {
            self.policies = policies;
            self.keep_copies();
        }
        if is_any_doomed {
            self.kill_doomed();
        }
    }

    /// What a start needs to know of the policy if the state database cannot be used.
    fn keep_copies(&mut self) {
        let marked = required::mark(&self.state_directory, self.engine.policy().required)
            .context("cannot note whether the policy is required");
        let kept = store::keep_spare_policies(&self.state_directory, &self.policies).and(marked);
        self.set_alarm(
            Alarm::Copies,
            kept.err().map(|it| format!("{it:#}; mend that, and reload")),
        );
    }

    fn write_notes(&mut self, engine: &mut Engine) {
        let mut used = self.publisher.take_used();
        for (at, note) in engine.take_notes() {
            self.audit.write(notes::record(&note).at(at));
            if let Note::Activated { user, role, .. } = note {
                used.push(Fact::Assigned { user, role });
            }
        }
        self.audit.note_use(used);
    }

    /// Their device numbers may be given out again, and a rebuilt image must not list them.
    fn forget_gone_filesystems(&mut self) {
        self.survey.layout.filesystems.retain(|device, _| self.publisher.lists_filesystem(*device));
    }

    fn raise(&mut self, alarm: Alarm, message: String) {
        if self.alarms.get(&alarm) != Some(&message) {
            log::error!("{message}");
            self.alarms.insert(alarm, message);
        }
    }

    /// `None` ends the alarm.
    fn set_alarm(&mut self, alarm: Alarm, message: Option<String>) {
        match message {
            Some(message) => self.raise(alarm, message),
            None => drop(self.alarms.remove(&alarm)),
        }
    }

    pub fn descriptors(&self) -> std::io::Result<Vec<std::os::fd::OwnedFd>> {
        self.kernel.descriptors()
    }

    /// Enforcement carries on.
    pub fn stop(mut self) {
        self.tick();
        self.restore_pins();
        if !self.alarms.contains_key(&Alarm::Upkeep) {
            self.store
                .save_time(self.engine.state())
                .unwrap_or_else(|error| log::warn!("cannot store the time: {error:#}"));
        }
        self.publisher.harvest();
        self.audit.note_use(self.publisher.take_used());
        self.audit.finish();
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Broken(error)
    }
}

impl From<Vec<Diagnostic>> for Failure {
    fn from(diagnostics: Vec<Diagnostic>) -> Self {
        Self::Invalid(diagnostics)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Refused(refusal) => write!(out, "{refusal}"),
            Self::Invalid(diagnostics) => {
                write!(out, "the policy is invalid")?;
                diagnostics.iter().try_for_each(|diagnostic| write!(out, "\n{diagnostic}"))
            }
            Self::Broken(error) => write!(out, "{error:#}"),
        }
    }
}
