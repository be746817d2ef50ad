//! Starting: on a fresh boot, or beside programs that an earlier daemon left enforcing.
//!
//! Whatever is wrong with the state or the policy, a start goes on to shut the governed paths.

use std::fs;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rbac_engine::{Engine, Lost, Membership, Revocations, State};
use rbac_host::{readiness, spare};
use rbac_policy::load::Loaded;
use rbac_terms::Report;
use tokio::task::spawn_local;

use crate::accounts::{Accounts, Named, Replies};
use crate::audit::{Audit, HISTORY, Record, loads};
use crate::background;
use crate::cli::Arguments;
use crate::clock::Clock;
use crate::core::{Alarm, Alarms, Core, Parts, open_services, switch_hooks_on};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::fleet::{Fleet, Settings};
use crate::jobs::{
    copies, drafts, install, lock, members, names, notifier, reload, sentry, surveys,
};
use crate::kernel::{self, Image, Kernel, Publisher, Sweep};
use crate::ledger::{self, Contents, Opened};
use crate::policies::{Condition, HOST, Origin, Policies, Version};
use crate::survey::{Occasion, Survey, Worker};

/// A search that takes longer goes on after the start.
const SEARCH_PATIENCE: Duration = Duration::from_secs(1);

/// What the ledger, or else the spare copy of the policies, has from before this start.
struct Past {
    state: State,
    clock: Clock,
    this_boot: Clock,
    policies: Option<Arc<Policies>>,
    is_stand_in: bool,
    /// What the last searches for hard links found.
    links: Vec<u8>,
    membership: Option<Membership>,
}

/// A policy that is ready to be enforced.
struct Candidate {
    engine: Engine,
    survey: Survey,
    report: Report,
    version: Version,
    condition: Condition,
}

/// Takes over with the last good policy, and only then loads the file as a reload would.
pub async fn start(arguments: &Arguments) -> Result<(Rc<Daemon>, Option<Rc<Fleet>>), Failure> {
    let lock_mark = lock::check_start(arguments)?;
    let claim = kernel::claim()?;
    let policy_path = std::path::absolute(&arguments.policy)
        .context("cannot find the policy")?
        .display()
        .to_string();
    let was_enforced = readiness::do_hooks_run();
    let opened =
        ledger::open_or_stand_in(&arguments.state, arguments.socket.parent(), was_enforced)?;
    let host = rbac_host::name()?;
    let stored = opened.latest.as_ref().and_then(|it| it.state.fleet());
    let fleet = Settings::read(&arguments.fleet, &arguments.state, stored, &host);
    let membership = fleet.as_ref().and_then(|settings| settings.membership.clone());
    HOST.get_or_init(|| membership.as_ref().map_or(host, |it| it.host.clone()));
    let past = Past::of(&opened, &arguments.state, membership)?;
    let has_database = opened.latest.is_some() && opened.loss.is_none();
    lock::check_stored(lock_mark, past.policies.as_deref().filter(|_| has_database))?;
    let stored = past.policies.as_ref().map(|policies| &policies.current);
    let mut candidate =
        Candidate::of(Origin::at_start(stored, &policy_path, past.this_boot.now()?)?, &past)?;

    let mut kernel = Kernel::load(claim, candidate.survey.needs(), arguments.trace)?;
    let (publisher, was_switched_on) = match candidate.enforce(&mut kernel, &past, &policy_path) {
        Ok(enforced) => enforced,
        Err(error) => {
            kernel
                .withdraw()
                .unwrap_or_else(|error| log::error!("cannot detach the new programs: {error:#}"));
            return Err(error.into());
        }
    };
    kernel.take_over()?;

    let Candidate { engine, survey, report, version, condition } = candidate;
    let outbox = opened.latest.as_ref().map(|it| it.outbox.clone()).unwrap_or_default();
    let (exemption, audit) = (kernel.tasks.exemption()?, Audit::start(&arguments.state, outbox)?);
    let record = past.record_of_start(&version, was_enforced);
    let (clock, policies) = (past.clock().clone(), past.policies_with(version));
    let (alarms, notices) = Alarms::new();
    let alarms = Rc::new(alarms);
    alarms.set(Alarm::State, opened.loss.as_deref().map(is_stood_in_for));
    alarms.set(Alarm::StateLost, engine.state().lost().map(|lost| is_lost(lost, past.is_stand_in)));
    let member = fleet.as_ref().and_then(|settings| settings.member.as_ref().ok());
    let core = Core::resume(Parts {
        engine,
        clock,
        policies,
        condition,
        survey,
        kernel,
        was_switched_on,
        publisher,
        audit,
        record,
        ledger: opened.ledger,
        alarms: alarms.clone(),
        on_change: member.map(|member| member.changed.clone()),
    })
    .await;
    install::announce(&core, "start", &report.diagnostics());

    let (accounts, late_answers) = Accounts::open(&arguments.state);
    accounts.set_unknown(
        Named::written_in(core.policy(), &core.policies().current.spellings).into_iter(),
    );
    let has_own_policy = core.policies().current.digest.is_none();
    if !has_own_policy && fleet.is_none() {
        let message = format!(
            "this host has left its fleet, and keeps that one's last policy; `rbacctl reload` replaces it with {policy_path}"
        );
        alarms.raise(Alarm::PolicyFile, message);
    }
    let loads_file = past.policies.is_some() && core.trial_ends().is_none() && has_own_policy;
    let daemon = Rc::new(Daemon::new(
        core,
        accounts,
        alarms,
        fleet.is_some(),
        exemption,
        policy_path,
        arguments,
    ));
    spawn_local(notifier::keep_up(daemon.clone(), notices));
    spawn_local(sentry::keep(daemon.clone()));
    spawn_local(members::apply_late_answers(daemon.clone(), late_answers));
    drop((past, report));
    let searches = resume(&daemon, loads_file).await;
    let fleet = fleet.map(|settings| Fleet::join(&daemon, settings));
    let _ = tokio::time::timeout(SEARCH_PATIENCE, drafts::wait_for(searches, |_| {})).await;
    background::discard(()).await;
    Ok((daemon, fleet))
}

/// Returns the searches that it has started.
async fn resume(daemon: &Rc<Daemon>, loads_file: bool) -> Vec<drafts::Search> {
    let mut searches = drafts::start_searches(daemon, daemon.core.lock().await.survey());
    copies::note_policy(daemon, Replies::default()).await;
    reload::end_trial(daemon).await;
    let is_wanted = |core: &Core, file: &Origin| {
        let is_abandoned = core.policies().abandoned.as_ref() == Some(&file.version.snapshot);
        if is_abandoned {
            daemon.alarms.raise(Alarm::PolicyFile, install::rolled_back(&daemon.policy_path));
        }
        !is_abandoned
            && (core.is_shut() || file.version.snapshot != core.policies().current.snapshot)
    };
    daemon.was_switched_off.set(lock::report_switched_off(daemon).await);
    let loaded = if loads_file || (daemon.was_switched_off.get() && !daemon.is_in_fleet) {
        reload::load(daemon, install::Purpose::LoadAtStart, "rbacd", is_wanted).await
    } else {
        Ok(None)
    };
    daemon.was_switched_off.set(false);
    match loaded {
        Ok(Some(installed)) => searches.extend(installed.searches),
        _ => drop(spawn_local(names::ask_about_all(daemon.clone()))),
    }
    spawn_local(members::keep_up(daemon.clone()));
    spawn_local(surveys::keep_up(daemon.clone()));
    spawn_local(surveys::each_day(daemon.clone()));
    spawn_local(crate::jobs::makers::keep_tidy(daemon.clone()));
    spawn_local(copies::keep_up(daemon.clone()));
    searches
}

fn has_had_state(directory: &Path) -> bool {
    spare::is_there(directory)
        || [copies::LINKS, HISTORY].iter().any(|it| directory.join(it).exists())
}

fn is_stood_in_for(cause: &str) -> String {
    format!(
        "{cause}. Roles with limits, walls, approvals or triggers are refused. Restore it from a backup, or \
         move it away to go on without it; then restart rbacd"
    )
}

fn is_lost(lost: Lost, is_stand_in: bool) -> String {
    let event = if is_stand_in { "cannot be read" } else { "had gone" };
    let effect = match lost {
        Lost::AllButRevocations => {
            "usage, walls and approvals are unknown, and roles that depend on them are refused"
        }
        Lost::All => "it is unknown whose roles were taken away, and only services get any",
    };
    format!(
        "the state database {event}, so {effect}; restore it, or run `rbacctl reload` to accept the loss"
    )
}

impl Past {
    fn of(opened: &Opened, directory: &Path, membership: Option<Membership>) -> Result<Self> {
        let (this_boot, is_stand_in) = (Clock::read()?, opened.loss.is_some());
        let links = fs::read(directory.join(copies::LINKS)).unwrap_or_default();
        let revocations: Option<Revocations> = spare::read(directory, spare::REVOCATIONS);
        let (mut state, clock, policies) = match opened.latest.clone() {
            Some(Contents { state, clock, policies, .. }) => (state, clock, Some(policies)),
            None => {
                // Nothing says which boot a trial's deadline belongs to, so it is over.
                let spare = spare::read(directory, spare::POLICIES).map(Policies::with_trial_over);
                let lost = if revocations.is_some() { Lost::AllButRevocations } else { Lost::All };
                let state = match is_stand_in || has_had_state(directory) {
                    true => State::standing_in(this_boot.now()?, lost),
                    false => State::starting(this_boot.now()?),
                };
                (state, this_boot.clone(), spare.map(Arc::new))
            }
        };
        state.restore(revocations.unwrap_or_default());
        Ok(Self { state, clock, this_boot, policies, is_stand_in, links, membership })
    }

    /// After a crash, the gap is counted from when the time was last stored.
    fn record_of_start(&self, version: &Version, was_enforced: bool) -> Record {
        let record = loads::load("start", &version.snapshot, "rbacd");
        if self.policies.is_none() {
            return record.result(true);
        }
        let gap = record.time.since(self.state.now()).max(0) / rbac_terms::SECOND;
        let record = record.instant("from", Some(self.state.now())).number("gap", gap as u64);
        record.number("enforced", was_enforced).number("rebooted", self.has_rebooted()).result(true)
    }

    fn has_rebooted(&self) -> bool {
        self.clock.boot_id != self.this_boot.boot_id
    }

    fn clock(&self) -> &Clock {
        if self.has_rebooted() { &self.this_boot } else { &self.clock }
    }

    /// The same `Arc` if nothing differs, which spares writing them again.
    fn policies_with(&self, current: Version) -> Arc<Policies> {
        let Some(known) = &self.policies else { return Arc::new(Policies::first(current)) };
        let policies = known.revised(current);
        // A trial does not outlast its boot.
        let policies = if self.has_rebooted() { policies.with_trial_over() } else { policies };
        if policies == **known { known.clone() } else { Arc::new(policies) }
    }
}

impl Candidate {
    fn of(Origin { loaded, version, condition }: Origin, past: &Past) -> Result<Self> {
        let Loaded { policy, report, .. } = loaded;
        let survey = Survey::blind(Arc::new(policy), &version.targets, &past.links, &report)?;
        let mut engine =
            Engine::restore_in(survey.policy.clone(), past.state.clone(), past.membership.clone());
        if past.is_stand_in {
            engine.stand_in();
        }
        if past.has_rebooted() {
            carry_over_reboot(&mut engine, &past.this_boot)?;
        }
        Ok(Self { engine, survey, report, version, condition })
    }

    /// Also returns whether the hooks had to be switched on.
    fn enforce(
        &mut self,
        kernel: &mut Kernel,
        past: &Past,
        policy_path: &str,
    ) -> Result<(Publisher, bool)> {
        let skew = past.clock().skew;
        let mut was_switched_on = kernel.was_attached() && switch_hooks_on(kernel);
        let image = self.image(kernel, skew).or_else(|error| {
            let shut = Origin::shut(
                Some(&self.version),
                policy_path,
                &error.into(),
                past.this_boot.now()?,
            );
            *self = Self::of(shut, past)?;
            self.image(kernel, skew)
        })?;
        // Otherwise the hooks would end the ties of services that are still in their old sessions. The core
        // tries again, and raises the alarm.
        let _ = kernel.was_attached().then(|| kernel.tasks.attend());
        let mut publisher = kernel.install(image)?;
        kernel.attach_for_tasks(self.survey.needs())?;
        let _ = kernel.tasks.attend();
        if !self.engine.policy().services.is_empty() {
            // Services that run have their roles before anything is denied. The core sweeps again,
            // and raises the alarm.
            let _ = kernel.sweep(&self.engine, Sweep::Before);
        }
        kernel.attach(self.survey.needs())?;
        was_switched_on |= switch_hooks_on(kernel);
        ensure!(kernel.do_hooks_run(), readiness::hooks_do_not_run());
        // The core tries again, and raises the alarm.
        let _ = kernel.refresh_clock();
        if !kernel.was_attached() {
            let blind = self.look(kernel)?;
            kernel.attach(self.survey.needs())?;
            if self.survey.layout != blind.layout {
                let prepared =
                    publisher.prepare_switch(None, &self.engine, &self.survey.layout, skew)?;
                publisher.publish(prepared, blind.layout.filesystems.keys().copied())?;
                publisher.settle();
            }
        }
        Ok((publisher, was_switched_on))
    }

    /// Looking at the paths can take seconds on a dead server, and needs the hooks. So new programs
    /// start on a blind survey, while any older ones still have theirs. Programs that are attached
    /// already must never have less than a whole one.
    fn image(&mut self, kernel: &Kernel, skew: i64) -> Result<Image> {
        if kernel.was_attached() {
            self.look(kernel)?;
        }
        open_services(&mut self.engine, kernel)?;
        Image::of(&self.engine, &self.survey.layout, skew)
    }

    /// Returns the survey that it replaces.
    fn look(&mut self, kernel: &Kernel) -> Result<Survey> {
        let (policy, mut worker) =
            (self.survey.policy.clone(), Worker::new(kernel.tasks.exemption()?));
        self.survey.trees.doubt_restored(&mut worker)?;
        let survey = self.survey.next(
            policy,
            &mut self.version.targets,
            Occasion::Restoration,
            &mut worker,
            &mut self.report,
        )?;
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
    Ok(())
}

#[cfg(test)]
mod tests;
