//! Starting: on a fresh boot, or beside programs that an earlier daemon left enforcing.
//!
//! Whatever is wrong with the state or the policy, a start goes on to shut the governed paths.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rbac_host::readiness;
use rbac_model::engine::{Engine, State};
use rbac_model::load::{Loaded, Report};

use super::health::{SWITCHED_ON, hooks_do_not_run, switch_hooks_on};
use super::origin::{Condition, Origin};
use super::{Agent, Alarm, Change, Failure};
use crate::audit::{Audit, decisions};
use crate::cli::Arguments;
use crate::clock::Clock;
use crate::kernel::{self, FirstImage, Kernel, Publisher};
use crate::layout::Survey;
use crate::store::{self, Opened, Policies, Version};

const STATE_WAS_RESET: &str = "the state database had gone, so usage, walls and overrides start from \
    nothing; restore it from a backup, or reload to accept that";

/// What the store, or else the spare copy of the policies, has from before this start.
struct Past {
    state: State,
    clock: Clock,
    this_boot: Clock,
    policies: Option<Arc<Policies>>,
    is_stand_in: bool,
}

/// A policy that is ready to be enforced.
struct Draft {
    engine: Engine,
    survey: Survey,
    report: Report,
    version: Version,
    condition: Condition,
}

impl Agent {
    /// Takes over with the last good policy, and only then loads the file as a reload would.
    pub fn start(arguments: &Arguments) -> Result<Self, Failure> {
        let claim = kernel::claim()?;
        let policy_path = std::path::absolute(&arguments.policy)
            .context("cannot find the policy")?
            .display()
            .to_string();
        let opened = store::open_or_stand_in(&arguments.state, readiness::do_hooks_run())?;
        let past = Past::of(&opened, arguments)?;
        let (now, skew) = (past.this_boot.now()?, past.clock().skew);
        let stored = past.policies.as_ref().map(|policies| &policies.current);
        let mut draft = Draft::of(Origin::at_start(stored, &policy_path, now)?, &past)?;

        let needs = draft.survey.needs(draft.engine.policy());
        let mut kernel = Kernel::load(claim, needs, arguments.trace)?;
        let mut was_switched_on = false;
        let mut enforce = || {
            was_switched_on = kernel.was_attached() && switch_hooks_on(&mut kernel);
            let image = draft.image(&mut kernel, skew).or_else(|error| {
                let shut = Origin::shut(Some(&draft.version), &policy_path, &error.into(), now);
                draft = Draft::of(shut, &past)?;
                draft.image(&mut kernel, skew)
            })?;
            let mut publisher = kernel.install(image)?;
            kernel.attach(draft.survey.needs(draft.engine.policy()))?;
            was_switched_on |= switch_hooks_on(&mut kernel);
            ensure!(kernel.do_hooks_run(), hooks_do_not_run());
            kernel.refresh_clock().unwrap_or_else(|error| log::error!("{error:#}"));
            draft.complete(&mut kernel, &mut publisher, skew)?;
            Ok(publisher)
        };
        let publisher = match enforce() {
            Ok(publisher) => publisher,
            Err(error) => {
                kernel.withdraw().unwrap_or_else(|error| {
                    log::error!("cannot detach the new programs: {error:#}")
                });
                return Err(error.into());
            }
        };
        kernel.take_over()?;

        let Draft { engine, survey, report, version, condition } = draft;
        let sessions = engine.state().sessions.iter();
        let mut agent = Self {
            labels: decisions::labels(engine.policy()),
            slots: sessions.map(|(id, session)| (session.slot, *id)).collect(),
            next_slot: 0,
            alarms: BTreeMap::new(),
            must_retry: false,
            survey_retry: Default::default(),
            is_shut: false,
            audit: Audit::start(&arguments.state)?,
            policies: past.policies_with(version),
            state_directory: arguments.state.clone(),
            harvested: engine.now(),
            max_user_sessions: arguments.max_user_sessions,
            clock: past.clock().clone(),
            sources: report.without_findings(),
            store: opened.store,
            engine,
            survey,
            kernel,
            publisher,
            policy_path,
        };
        agent.judge_policy(&condition);
        if was_switched_on {
            agent.raise(Alarm::Interrupted, SWITCHED_ON.into());
        }
        if let Some(loss) = opened.loss {
            agent.raise(Alarm::State, state_is_lost(&loss));
        } else if agent.store.saved().is_none() && past.policies.is_some() {
            agent.raise(Alarm::StateReset, STATE_WAS_RESET.into());
        }
        agent.resume(&report, past.policies.is_none());
        Ok(agent)
    }

    fn resume(&mut self, report: &Report, is_first: bool) {
        self.judge_survey(report);
        // A session may have ended unnoticed, or its maps may have been unloaded.
        let all = self.slots.keys().copied().collect();
        self.tick_with(all);
        let stored = Change { is_due: true, ..self.engine.clone().into() };
        self.commit(stored).unwrap_or_else(|error| log::error!("{error:#}"));
        self.keep_copies();
        self.kill_doomed();
        self.list_confined_or_doubt(None);
        self.announce_policy("start", "rbacd", &report.diagnostics());
        if !is_first && self.policies.trial_ends.is_none() {
            self.load_at_start();
        }
        self.check_hooks();
        crate::syscalls::release_freed_memory();
    }

    fn load_at_start(&mut self) {
        let current = &self.policies.current;
        let file = Origin::file(&self.policy_path, Some(current), self.engine.now());
        let outcome = file.and_then(|(loaded, version)| {
            if self.policies.abandoned.as_ref() == Some(&loaded.snapshot) {
                self.raise(Alarm::PolicyFile, self.rolled_back_message());
            } else if self.is_shut || loaded.snapshot != self.policies.current.snapshot {
                self.replace_policy(loaded, version, None, "rbacd")?;
            }
            Ok(())
        });
        if let Err(failure) = outcome {
            self.reject_policy_file(&failure, "rbacd");
        }
    }
}

fn state_is_lost(cause: &str) -> String {
    format!(
        "{cause}. Sessions, usage, walls and overrides such as `rbacctl disable` are unknown, so roles \
         with limits, walls, approvals or triggers are refused. Restore it from a backup, or move it \
         away to go on without them; then restart rbacd"
    )
}

impl Past {
    fn of(opened: &Opened, arguments: &Arguments) -> Result<Self> {
        let (this_boot, is_stand_in) = (Clock::read()?, opened.loss.is_some());
        if let Some(saved) = opened.store.saved().cloned() {
            let (state, clock, policies) = (saved.state, saved.clock, Some(saved.policies));
            return Ok(Self { state, clock, this_boot, policies, is_stand_in });
        }
        // Nothing says which boot a trial's deadline belongs to, so it is over.
        let spare = store::spare_policies(&arguments.state).map(end_trial_now);
        let now = this_boot.now()?;
        let is_loss = is_stand_in || spare.is_some();
        let state = if is_loss { State::standing_in(now) } else { State::starting(now) };
        let policies = spare.map(Arc::new);
        Ok(Self { state, clock: this_boot.clone(), this_boot, policies, is_stand_in })
    }

    fn has_rebooted(&self) -> bool {
        self.clock.boot_id != self.this_boot.boot_id
    }

    fn clock(&self) -> &Clock {
        if self.has_rebooted() { &self.this_boot } else { &self.clock }
    }

    /// The same `Arc` if nothing differs, which spares writing them again.
    fn policies_with(&self, current: Version) -> Arc<Policies> {
        let Some(known) = &self.policies else {
            return Arc::new(Policies {
                current,
                previous: None,
                trial_ends: None,
                abandoned: None,
            });
        };
        let policies = Policies { current, ..(**known).clone() };
        // A trial does not outlast its boot.
        let policies = if self.has_rebooted() { end_trial_now(policies) } else { policies };
        if policies == **known { known.clone() } else { Arc::new(policies) }
    }
}

fn end_trial_now(policies: Policies) -> Policies {
    Policies { trial_ends: policies.trial_ends.map(|_| 0), ..policies }
}

impl Draft {
    fn of(Origin { loaded, version, condition }: Origin, past: &Past) -> Result<Self> {
        let Loaded { policy, report, .. } = loaded;
        let survey = Survey::blind(&policy, &version.targets, &report)?;
        let mut engine = Engine::restore(Arc::new(policy), past.state.clone());
        if past.is_stand_in {
            engine.stand_in();
        }
        if past.has_rebooted() {
            carry_over_reboot(&mut engine, &past.this_boot)?;
        }
        Ok(Self { engine, survey, report, version, condition })
    }

    /// Looking at the paths can hang on a dead server, and finding hard links takes the hooks. So
    /// new programs start on a blind survey, while any older ones still have theirs. Programs that
    /// are attached already must never have less than a whole one.
    fn image(&mut self, kernel: &mut Kernel, skew: i64) -> Result<FirstImage> {
        if kernel.was_attached() {
            self.survey_whole(kernel)?;
        }
        FirstImage::of(&self.engine, &self.survey.layout, skew)
    }

    fn complete(
        &mut self,
        kernel: &mut Kernel,
        publisher: &mut Publisher,
        skew: i64,
    ) -> Result<()> {
        if kernel.was_attached() {
            return Ok(());
        }
        let blind = self.survey_whole(kernel)?;
        kernel.attach(self.survey.needs(self.engine.policy()))?;
        if self.survey.layout != blind.layout {
            let prepared = publisher.prepare(&self.engine, &self.survey.layout, skew, true)?;
            publisher.publish(prepared, &blind.layout)?;
        }
        Ok(())
    }

    /// Returns the survey that it replaces.
    fn survey_whole(&mut self, kernel: &mut Kernel) -> Result<Survey> {
        let policy = self.engine.policy();
        let mut survey = Survey::of(policy, &mut self.version.targets, &mut self.report)?;
        survey.bind_links(policy, &mut kernel.tasks, None, &mut self.report);
        Ok(std::mem::replace(&mut self.survey, survey))
    }
}

/// Nobody knows when the old boot's sessions ended, so they are charged up to this one's start.
fn carry_over_reboot(engine: &mut Engine, clock: &Clock) -> Result<()> {
    engine.catch_up(clock.at(0));
    engine.close_all_sessions();
    let step = clock.now()?.since(engine.now());
    if step < 0 {
        engine.set_clock(step);
    }
    engine.foresee();
    Ok(())
}
