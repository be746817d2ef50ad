//! The engine, the ledger and the kernel, kept in step. The core waits for nothing but its own
//! commit: whatever is slow is done elsewhere, and handed to it as a value.

mod agenda;
mod alarms;
mod commit;
mod draft;
mod health;
mod reminders;
mod services;
mod tasks;
mod ties;
mod trail;
mod upkeep;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use agenda::Agenda;
pub use alarms::{Alarm, Alarms};
pub use draft::{Basis, Doubts, Draft, NewPolicy};
pub use health::switch_hooks_on;
use rbac_engine::Engine;
use rbac_host::mounts::Mount;
use rbac_policy::Policy;
use rbac_protocol::reports::{Notice, Time};
use rbac_terms::{Fact, Instant, SessionId};
use reminders::Reminders;
pub use services::open_services;
use tokio::sync::Notify;
pub use trail::Trail;
use trail::Unwritten;

use crate::audit::{Audit, Kind, Record};
use crate::clock::Clock;
use crate::kernel::{Kernel, Publisher};
use crate::ledger::Ledger;
use crate::policies::{Condition, Policies};
use crate::survey::Survey;

/// `engine`, `policies` and `survey` change only by a commit.
pub struct Core {
    engine: Engine,
    clock: Clock,
    policies: Arc<Policies>,
    survey: Arc<Survey>,
    /// Newer than the survey's where that makes no difference to it.
    mounts: Vec<Mount>,
    slots: BTreeMap<u32, SessionId>,
    next_slot: u32,
    agenda: Agenda,
    /// The slots whose first tie the hooks have told of, and the image under which ties were last looked at.
    newly_tied: Vec<u32>,
    looked_under: u32,
    alarms: Rc<Alarms>,
    is_shut: bool,
    doubts: Doubts,
    /// The kernel's count from before a new policy, until its searches have ended.
    links_unseen: Option<u64>,
    /// Something failed or is unfinished, and is tried again shortly.
    must_retry: bool,
    have_events_changed: bool,
    /// How many sweeps for services' tasks there have been in a row. Zero if no more is due.
    sweeps: u32,
    swept_at: std::time::Instant,
    on_change: Option<Rc<Notify>>,
    unwritten: Unwritten,
    /// The assignments that the next commit's activations use.
    used: Vec<Fact>,
    /// The engine before the changes since the hooks' records were last read.
    before_change: Option<Engine>,
    reminders: Reminders,

    kernel: Kernel,
    publisher: Publisher,
    audit: Audit,
    ledger: Ledger,
}

/// What a start has put in force.
pub struct Parts {
    pub engine: Engine,
    pub clock: Clock,
    pub policies: Arc<Policies>,
    pub condition: Condition,
    pub survey: Survey,
    pub kernel: Kernel,
    /// The hooks were found switched off.
    pub was_switched_on: bool,
    pub publisher: Publisher,
    pub audit: Audit,
    /// That of the start.
    pub record: Record,
    pub ledger: Ledger,
    pub alarms: Rc<Alarms>,
    /// Is told of each commit.
    pub on_change: Option<Rc<Notify>>,
}

impl Core {
    pub async fn resume(parts: Parts) -> Self {
        let sessions = parts.engine.state().sessions.iter();
        let mut core = Self {
            slots: sessions.map(|(id, session)| (session.slot, *id)).collect(),
            next_slot: 0,
            agenda: Agenda::default(),
            newly_tied: Vec::new(),
            looked_under: parts.publisher.generation(),
            mounts: parts.survey.mounts.clone(),
            // A symlink may have changed between the look and the first image that watches it.
            doubts: Doubts { links: false, paths: parts.survey.has_symlinks() },
            links_unseen: None,
            is_shut: false,
            must_retry: false,
            have_events_changed: false,
            sweeps: 0,
            swept_at: std::time::Instant::now(),
            engine: parts.engine,
            clock: parts.clock,
            policies: parts.policies,
            survey: Arc::new(parts.survey),
            alarms: parts.alarms,
            on_change: parts.on_change,
            unwritten: Unwritten { records: vec![parts.record], release: None },
            used: Vec::new(),
            before_change: None,
            reminders: Reminders::default(),
            kernel: parts.kernel,
            publisher: parts.publisher,
            audit: parts.audit,
            ledger: parts.ledger,
        };
        // A session may have ended unnoticed, or its maps may have been unloaded.
        core.sweep_services();
        core.newly_tied.extend(core.kernel.tied.slots().into_iter().flatten());
        core.tick_with(core.slots.keys().copied().collect()).await;
        core.audit.note_sessions(core.slots.values().copied().collect());
        core.slots.values().for_each(|id| core.reminders.review(&core.engine, *id));
        core.check_emergencies();
        core.kill_pending();
        core.look_at_every_process();
        core.kernel.tasks.attend().unwrap_or_else(|error| core.raise_ties(&error));
        core.alarms.set(Alarm::Mounts, core.survey.fault());
        if parts.was_switched_on {
            core.note_switched_on();
        }
        core.refresh_clock();
        core.begin_policy(&parts.condition);
        core
    }

    /// Enforcement carries on.
    pub async fn stop(&mut self) {
        self.tick().await;
        self.restore_pins();
        self.publisher.settle();
        self.publisher.collect_used();
        self.audit.note_use(self.publisher.take_used());
        self.log(Record::new(Kind::PolicyLoad, "stop").result(true));
        self.audit.flush();
        if !self.alarms.has(Alarm::Upkeep) {
            self.checkpoint()
                .await
                .unwrap_or_else(|error| log::warn!("cannot store the time: {error:#}"));
        }
    }

    /// To the policy's `notify`.
    pub fn announce(&self, notice: Notice) {
        self.alarms.announce(notice);
    }

    /// What the terminals of these sessions are to be told now.
    pub fn take_reminders(&mut self) -> BTreeMap<SessionId, Vec<String>> {
        self.reminders.take_due(&self.engine)
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// Since the last call.
    pub fn have_events_changed(&mut self) -> bool {
        std::mem::take(&mut self.have_events_changed)
    }

    pub fn policy(&self) -> &Arc<Policy> {
        self.engine.policy()
    }

    pub fn policies(&self) -> &Arc<Policies> {
        &self.policies
    }

    pub fn survey(&self) -> &Arc<Survey> {
        &self.survey
    }

    /// The engine's time less the boot clock.
    pub fn skew(&self) -> i64 {
        self.clock.skew
    }

    /// No policy loads, so the engine has only their paths and no roles.
    pub fn is_shut(&self) -> bool {
        self.is_shut
    }

    pub fn time(&self, instant: Instant) -> Time {
        instant.rfc3339(&self.engine.policy().zone)
    }

    pub fn finite_time(&self, instant: Instant) -> Option<Time> {
        instant.finite().filter(|it| *it != self.engine.horizon()).map(|it| self.time(it))
    }

    pub fn trial_ends(&self) -> Option<Instant> {
        self.policies.trial_ends.map(|boot| self.clock.at(boot))
    }

    pub fn is_trial_over(&self) -> bool {
        self.trial_ends().is_some_and(|end| end <= self.engine.now())
    }
}
