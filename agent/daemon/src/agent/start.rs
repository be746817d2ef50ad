//! Starting: on a fresh boot, or beside programs that an earlier daemon left enforcing.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context;
use rbac_host::policy_files::{self, Writers};
use rbac_model::engine::{Engine, State};
use rbac_model::load::{Loaded, Report};

use super::{Agent, Alarm, Change, Failure};
use crate::audit::{Audit, decisions};
use crate::cli::Arguments;
use crate::clock::Clock;
use crate::kernel::{self, Kernel};
use crate::layout::Survey;
use crate::store::{Contents, Policies, Store, Version};

impl Agent {
    /// Takes over with the last good policy, which is what any old programs enforce, and only
    /// then loads the file as a reload would.
    pub fn start(arguments: &Arguments) -> Result<Self, Failure> {
        let claim = kernel::claim()?;
        let policy_path = std::path::absolute(&arguments.policy)
            .context("cannot find the policy")?
            .display()
            .to_string();
        let store = Store::open(&arguments.state)?;
        let this_boot = Clock::read()?;
        let is_first = store.saved().is_none();
        let (Loaded { policy, mut report, .. }, mut saved) =
            starting_point(store.saved(), &policy_path, &this_boot)?;

        let sources = report.without_findings();
        let mut targets = saved.policies.current.targets.clone();
        let mut survey = Survey::of(&policy, &mut targets, &mut report)?;
        if targets != saved.policies.current.targets {
            Arc::make_mut(&mut saved.policies).current.targets = targets;
        }
        if is_first && report.has_errors() {
            return Err(report.diagnostics().into());
        }
        let rebooted = saved.clock.boot_id != this_boot.boot_id;
        let mut engine = Engine::restore(Arc::new(policy), saved.state);
        let clock = if rebooted { this_boot } else { saved.clock };
        if rebooted {
            carry_over_reboot(&mut engine, &clock)?;
            // A trial does not outlast its boot.
            if saved.policies.trial_ends.is_some() {
                saved.policies =
                    Arc::new(Policies { trial_ends: Some(0), ..(*saved.policies).clone() });
            }
        }

        let mut kernel = Kernel::load(claim, arguments.trace)?;
        let publisher = match kernel.enforce(&engine, &mut survey, clock.skew, &mut report) {
            Ok(publisher) => publisher,
            Err(error) => {
                kernel.withdraw().unwrap_or_else(|error| {
                    log::error!("cannot detach the new programs: {error:#}")
                });
                return Err(error.into());
            }
        };
        kernel.take_over()?;

        let mut agent = Self {
            labels: decisions::labels(engine.policy()),
            slots: engine
                .state()
                .sessions
                .iter()
                .map(|(id, session)| (session.slot, *id))
                .collect(),
            next_slot: 0,
            alarms: BTreeMap::new(),
            must_retry: false,
            audit: Audit::start(&arguments.state)?,
            policies: saved.policies,
            confined_list: arguments.state.join(rbac_host::confined::FILE),
            harvested: engine.now(),
            max_user_sessions: arguments.max_user_sessions,
            engine,
            clock,
            survey,
            sources,
            store,
            kernel,
            publisher,
            policy_path,
        };
        agent.resume(&report, is_first)?;
        Ok(agent)
    }

    fn resume(&mut self, report: &Report, is_first: bool) -> Result<(), Failure> {
        self.judge_survey(report);
        // A session may have ended unnoticed, or its maps may have been unloaded.
        let all = self.slots.keys().copied().collect();
        self.tick_with(all);
        if is_first {
            self.commit(Change::from(self.engine.clone()))?;
        }
        self.kill_doomed();
        self.list_confined_or_doubt(None);
        self.announce_policy("start", "rbacd", &report.diagnostics());
        if !is_first && self.policies.trial_ends.is_none() {
            self.load_at_start();
        }
        crate::syscalls::release_freed_memory();
        Ok(())
    }

    fn load_at_start(&mut self) {
        let outcome = policy_files::load(&self.policy_path, Writers::OnlyRoot, self.engine.now())
            .map_err(Failure::from)
            .and_then(|loaded| {
                if self.policies.abandoned.as_ref() == Some(&loaded.snapshot) {
                    self.raise(Alarm::PolicyFile, self.rolled_back_message());
                } else if loaded.snapshot != self.policies.current.snapshot {
                    self.replace_policy(loaded, None, "rbacd")?;
                }
                Ok(())
            });
        if let Err(failure) = outcome {
            self.reject_policy_file(&failure, "rbacd");
        }
    }
}

/// The last good policy and the stored state; on the first start, the file and no state.
fn starting_point(
    saved: Option<&Contents>,
    path: &str,
    clock: &Clock,
) -> Result<(Loaded, Contents), Failure> {
    let now = clock.now()?;
    if let Some(saved) = saved {
        match saved.policies.current.snapshot.load(&rbac_host::zone(), now) {
            Ok(loaded) => return Ok((loaded, saved.clone())),
            Err(faults) => {
                log::error!("the last good policy no longer loads: {}", Failure::from(faults))
            }
        }
    }
    let loaded = policy_files::load(path, Writers::OnlyRoot, now)?;
    let current = Version::new(loaded.snapshot.clone(), now);
    let policies =
        Arc::new(Policies { current, previous: None, trial_ends: None, abandoned: None });
    let (state, clock) = saved.map_or_else(
        || (State::starting(now), clock.clone()),
        |it| (it.state.clone(), it.clock.clone()),
    );
    Ok((loaded, Contents { state, clock, policies }))
}

/// Nobody knows when the old boot's sessions ended, so they are charged up to this one's start.
fn carry_over_reboot(engine: &mut Engine, clock: &Clock) -> anyhow::Result<()> {
    engine.catch_up(clock.at(0));
    engine.close_all_sessions();
    let step = clock.now()?.since(engine.now());
    if step < 0 {
        engine.set_clock(step);
    }
    engine.foresee();
    Ok(())
}
