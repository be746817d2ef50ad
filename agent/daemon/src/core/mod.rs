//! The engine, the ledger and the kernel, kept in step. The core waits for nothing but its own
//! commit: whatever is slow is done elsewhere, and handed to it as a value.

mod alarms;
mod commit;
mod draft;
mod health;
mod services;
mod upkeep;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

pub use alarms::{Alarm, Alarms};
pub use commit::Change;
pub use draft::{Basis, Draft, NewPolicy};
pub use health::switch_hooks_on;
use rbac_engine::Engine;
use rbac_fleet::member::Turn;
use rbac_host::mounts::Mount;
use rbac_protocol::reports::Time;
use rbac_terms::names::SessionId;
use rbac_terms::time::Instant;
pub use services::open_services;
use tokio::sync::Notify;

use crate::audit::Audit;
use crate::clock::Clock;
use crate::kernel::{Kernel, Publisher};
use crate::ledger::Ledger;
use crate::policies::Policies;
use crate::survey::Survey;

/// `engine`, `policies` and `survey` change only by a commit.
pub struct Core {
    pub engine: Engine,
    pub clock: Clock,
    pub policies: Arc<Policies>,
    pub survey: Arc<Survey>,
    /// Newer than the survey's where that makes no difference to it.
    pub mounts: Vec<Mount>,
    pub slots: BTreeMap<u32, SessionId>,
    pub next_slot: u32,
    pub alarms: Alarms,
    /// No policy loads, so the engine has only their paths and no roles.
    pub is_shut: bool,
    /// A link may have crossed an object's edge unseen, so every tree must be searched again.
    pub doubts_links: bool,
    /// A policy path may lead elsewhere than the survey says.
    pub doubts_paths: bool,
    /// Something failed or is unfinished, and is tried again shortly.
    must_retry: bool,
    /// How many sweeps for services' tasks there have been in a row. Zero if no more is due.
    sweeps: u32,
    swept_at: std::time::Instant,
    /// With the fleet, for the request that holds the core. Its next change goes through etcd.
    pub turn: Option<Box<Turn>>,
    pub is_in_touch: bool,
    pub on_change: Option<Rc<Notify>>,

    pub kernel: Kernel,
    pub publisher: Publisher,
    pub audit: Audit,
    ledger: Ledger,
}

/// What a start has put in force.
pub struct Parts {
    pub engine: Engine,
    pub clock: Clock,
    pub policies: Arc<Policies>,
    pub survey: Survey,
    pub kernel: Kernel,
    pub publisher: Publisher,
    pub audit: Audit,
    pub ledger: Ledger,
}

impl Core {
    pub async fn resume(
        Parts { engine, clock, policies, survey, kernel, publisher, audit, ledger }: Parts,
    ) -> Self {
        let mut core = Self {
            slots: engine
                .state()
                .sessions
                .iter()
                .map(|(id, session)| (session.slot, *id))
                .collect(),
            mounts: survey.mounts.clone(),
            // One may have changed between the look and the first image that watches it.
            doubts_paths: survey.has_symlinks(),
            survey: Arc::new(survey),
            next_slot: 0,
            alarms: Alarms::default(),
            is_shut: false,
            doubts_links: false,
            must_retry: false,
            sweeps: 0,
            swept_at: std::time::Instant::now(),
            turn: None,
            is_in_touch: false,
            on_change: None,
            engine,
            clock,
            policies,
            kernel,
            publisher,
            audit,
            ledger,
        };
        // A session may have ended unnoticed, or its maps may have been unloaded.
        core.tick_with(core.slots.keys().copied().collect()).await;
        core.kill_pending();
        core.sweep_services();
        core
    }

    /// Enforcement carries on.
    pub async fn stop(&mut self) {
        self.tick().await;
        self.restore_pins();
        if !self.alarms.has(Alarm::Upkeep) {
            self.checkpoint()
                .await
                .unwrap_or_else(|error| log::warn!("cannot store the time: {error:#}"));
        }
        self.publisher.settle();
        self.publisher.collect_used();
        self.audit.note_use(self.publisher.take_used());
        self.audit.flush();
    }

    /// Whether a change to events or requests would hold wherever it must.
    pub fn can_share(&self) -> bool {
        self.engine.membership().is_none()
            || self.turn.as_ref().is_some_and(|it| !it.is_restoring())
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
