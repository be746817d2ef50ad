//! Finds out whether the hooks really run, and mends what can be mended.

use std::fs;

use rbac_host::readiness::{self, FTRACE_SWITCH, hooks_do_not_run};

use super::{Alarm, Core};
use crate::kernel::Kernel;

const SWITCHED_ON: &str = "kernel.ftrace_enabled was 0, so nothing was enforced, and rbacd has set it to 1; \
    take that setting out of /etc/sysctl.conf and /etc/sysctl.d, and reload";

/// Returns whether they were off.
pub fn switch_hooks_on(kernel: &mut Kernel) -> bool {
    readiness::is_ftrace_off() && !kernel.do_hooks_run() && fs::write(FTRACE_SWITCH, "1").is_ok()
}

impl Core {
    /// Whether every hook that the policy needs is attached and runs.
    pub fn check_hooks(&mut self) -> bool {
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

    /// Returns whether they were off.
    pub fn switch_hooks_on(&mut self) -> bool {
        let were_off = switch_hooks_on(&mut self.kernel);
        if were_off {
            self.note_switched_on();
            self.recover_from_interruption();
        }
        were_off
    }

    pub fn note_switched_on(&mut self) {
        self.alarms.raise(Alarm::Interrupted, SWITCHED_ON.into());
    }

    /// What the hooks remember was not kept up meanwhile, and links may have been made.
    fn recover_from_interruption(&mut self) {
        self.refresh_clock();
        self.doubts_links = true;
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

    pub fn refresh_clock(&mut self) {
        let fault = self.kernel.refresh_clock().err().map(|error| format!("{error:#}"));
        self.must_retry |= fault.is_some();
        self.alarms.set(Alarm::Clock, fault);
    }
}
