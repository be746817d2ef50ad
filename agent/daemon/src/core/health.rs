//! Finds out whether the hooks really run, mends what can be mended, and reports on it.

use std::fs;

use anyhow::Result;
use rbac_common::limits::SESSIONS;
use rbac_host::readiness::{self, FTRACE_SWITCH, hooks_do_not_run};
use rbac_protocol::reports::{InFleet, Status};
use rbac_terms::{Instant, Mode, RequestState, SECOND};

use super::{Alarm, Core};
use crate::kernel::{self, Kernel};

const SWITCHED_ON: &str = "kernel.ftrace_enabled was 0, so nothing was enforced, and rbacd has set it to 1; \
    take that setting out of /etc/sysctl.conf and /etc/sysctl.d, and reload";

/// Returns whether they were off.
pub fn switch_hooks_on(kernel: &mut Kernel) -> bool {
    readiness::is_ftrace_off() && !kernel.do_hooks_run() && fs::write(FTRACE_SWITCH, "1").is_ok()
}

impl Core {
    /// Whether every hook that the policy needs is attached and runs.
    pub(super) fn check_hooks(&mut self) -> bool {
        self.restore_pins();
        if self.kernel.gap().is_some() {
            let provided = self.kernel.provide(self.survey.needs());
            provided.unwrap_or_else(|error| log::warn!("cannot attach a hook: {error:#}"));
        }
        if self.engine.policy().denies_anything() {
            self.switch_hooks_on();
        }
        self.alarms.set(Alarm::OpenFlags, self.kernel.unmeasured.clone());
        let fault = if self.kernel.do_hooks_run() {
            self.kernel.gap().map(|gap| format!("THE POLICY IS ONLY PARTLY ENFORCED: {gap}"))
        } else {
            Some(format!("NOTHING IS ENFORCED: {}", hooks_do_not_run()))
        };
        if let Some(fault) = fault {
            self.alarms.raise(Alarm::Hooks, fault);
            return false;
        }
        if self.alarms.end(Alarm::Hooks) {
            self.recover_from_interruption();
        }
        true
    }

    pub(super) fn check_emergencies(&self) {
        let unreviewed = self.engine.state().requests.iter().filter(|(_, it)| it.is_unreviewed());
        let each: Vec<String> = unreviewed
            .map(|(id, it)| format!("\nrequest {id}: {} took {}", it.user, it.role))
            .collect();
        let message = format!(
            "an EMERGENCY is unreviewed until an approver runs `rbacctl approve` or `reject` on it{}",
            each.concat()
        );
        self.alarms.set(Alarm::Emergency, (!each.is_empty()).then_some(message));
    }

    /// The first line of each alarm, once the hooks have been checked.
    pub fn current_alarms(&mut self) -> Vec<String> {
        self.check_hooks();
        self.alarms.first_lines()
    }

    /// Returns whether they were off.
    pub fn switch_hooks_on(&mut self) -> bool {
        let were_off = switch_hooks_on(&mut self.kernel);
        if were_off {
            self.note_switched_on();
            self.recover_from_interruption();
        }
        were_off
    }

    pub(super) fn note_switched_on(&self) {
        self.alarms.raise(Alarm::Interrupted, SWITCHED_ON.into());
    }

    /// What the hooks remember was not kept up meanwhile, and links may have been made.
    fn recover_from_interruption(&mut self) {
        self.refresh_clock();
        self.doubts.links = true;
    }

    /// What a search for hard links found holds for as long as the hooks have run.
    pub fn have_searches_held(&mut self) -> bool {
        !self.doubts.links
            && !self.alarms.has(Alarm::Hooks)
            && !self.alarms.has(Alarm::Survey)
            && self.kernel.do_hooks_run()
    }

    /// Tells the next daemon, and `rbacd unload`, what not to go back behind.
    pub fn mark_lock(&self) {
        let signed = self.policies.settled().signed.unwrap_or(Instant(0));
        let marked = kernel::set_lock_mark(self.engine.policy().is_locked().then_some(signed.0));
        let fault = |error| {
            format!("the lock cannot be noted beside the pins, so root can unload: {error:#}")
        };
        self.alarms.set(Alarm::Lock, marked.err().map(fault));
    }

    pub fn restore_pins(&mut self) {
        let restored = self.kernel.restore_pins();
        if matches!(restored, Ok(true)) {
            log::warn!("pins had been removed from bpffs, and are back");
        }
        let fault = restored
            .err()
            .map(|error| format!("{error:#}; enforcement will end with this process"));
        self.alarms.set(Alarm::Pins, fault);
    }

    pub(super) fn refresh_clock(&mut self) {
        let fault = self.kernel.refresh_clock().err().map(|error| format!("{error:#}"));
        self.must_retry |= fault.is_some();
        self.alarms.set(Alarm::Clock, fault);
    }

    /// Only an administrator sees the alarms whole. `is_in_touch` is about the fleet, if there is one.
    pub fn status(&mut self, is_admin: bool, is_in_touch: bool) -> Result<Status> {
        let enforcing = self.check_hooks();
        let (policy, counters) = (self.engine.policy(), self.kernel.counters()?);
        let losses = self.audit.losses(counters.lost);
        let (image_bytes_used, image_bytes) = self.publisher.size();
        let requests = || self.engine.state().requests.values();
        Ok(Status {
            enforcing,
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            mode: policy.mode,
            revalidate: policy.revalidate,
            lock: policy.lock.as_ref().map(|lock| lock.mode),
            policy: self.policies.current.snapshot.main.clone(),
            loaded: self.time(self.policies.current.loaded),
            policy_sha256: String::new(),
            policy_differs: None,
            waiting_requests: requests().filter(|it| it.state == RequestState::Pending).count(),
            unreviewed_emergencies: requests().filter(|it| it.is_unreviewed()).count(),
            trial_ends: self.trial_ends().map(|end| self.time(end)),
            alarms: if is_admin { self.alarms.whole() } else { self.alarms.first_lines() },
            searching: self.survey.trees.count_awaiting(),
            objects: policy.objects.len(),
            audit_objects: policy
                .objects
                .iter()
                .filter(|(_, object)| object.mode == Mode::Audit)
                .count(),
            roles: policy.roles.len(),
            sessions: self.slots.len(),
            session_capacity: SESSIONS,
            allowed: counters.allowed,
            denied: counters.denied,
            would_deny: counters.would_deny,
            lost_events: losses.lost,
            suppressed_events: losses.suppressed,
            image_bytes,
            image_bytes_used,
            horizon: self.time(self.engine.horizon()),
            horizon_seconds: (self.engine.horizon().since(self.engine.now()).max(0) / SECOND)
                as u64,
            fleet: self.engine.membership().map(|membership| InFleet {
                prefix: membership.fleet.clone(),
                host: membership.host.clone(),
                in_touch: is_in_touch,
                policy: self.policies.current.digest.clone(),
            }),
        })
    }
}
