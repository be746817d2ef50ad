//! Finds out whether the hooks really run, and mends what can be mended.

use std::fs;

use rbac_host::readiness::{self, FTRACE_SWITCH};
use rbac_model::policy::Person;

use super::{Agent, Alarm};
use crate::kernel::Kernel;

pub(super) const SWITCHED_ON: &str = "kernel.ftrace_enabled was 0, so nothing was enforced, and rbacd has set it to 1; \
    take that setting out of /etc/sysctl.conf and /etc/sysctl.d, and reload";

/// Returns whether they were off.
pub(super) fn switch_hooks_on(kernel: &mut Kernel) -> bool {
    readiness::is_ftrace_off() && !kernel.do_hooks_run() && fs::write(FTRACE_SWITCH, "1").is_ok()
}

pub(super) fn hooks_do_not_run() -> String {
    format!("a trial open was not denied, so the hooks do not run; {}", readiness::hooks_fix())
}

impl Agent {
    /// Whether every hook that the policy needs is attached and runs.
    pub(super) fn check_hooks(&mut self) -> bool {
        self.restore_pins();
        if self.kernel.gap().is_some() {
            let provided = self.kernel.provide(self.survey.needs(self.engine.policy()));
            provided.unwrap_or_else(|error| log::warn!("cannot attach a hook: {error:#}"));
        }
        let was_switched_on =
            self.engine.policy().denies_anything() && switch_hooks_on(&mut self.kernel);
        if was_switched_on {
            self.raise(Alarm::Interrupted, SWITCHED_ON.into());
        }
        self.set_alarm(Alarm::OpenFlags, self.kernel.unmeasured.clone());
        let fault = if self.kernel.do_hooks_run() {
            self.kernel.gap().map(|gap| format!("THE POLICY IS ONLY PARTLY ENFORCED: {gap}"))
        } else {
            Some(format!("NOTHING IS ENFORCED: {}", hooks_do_not_run()))
        };
        if let Some(fault) = fault {
            self.raise(Alarm::Hooks, fault);
            return false;
        }
        // What the hooks remember was not kept up meanwhile, and links may have been made.
        if self.alarms.remove(&Alarm::Hooks).is_some() || was_switched_on {
            self.refresh_clock();
            self.survey_everything();
        }
        true
    }

    pub(super) fn restore_pins(&mut self) {
        match self.kernel.restore_pins() {
            Ok(were_missing) => {
                if were_missing {
                    log::warn!("pins had been removed from bpffs, and are back");
                }
                self.alarms.remove(&Alarm::Pins);
            }
            Err(error) => self
                .raise(Alarm::Pins, format!("{error:#}; enforcement will end with this process")),
        }
    }

    pub(super) fn refresh_clock(&mut self) {
        self.kernel.refresh_clock().unwrap_or_else(|error| log::error!("{error:#}"));
    }

    /// The first line of each alarm, if `person` is root or can become an administrator.
    pub(super) fn alarms_at_login(&mut self, person: &Person, uid: u32) -> Vec<String> {
        let admins = &self.engine.policy().admins;
        let has_admin_role = || {
            let activatable = self.engine.view().activatable(person);
            admins.iter().any(|role| activatable.contains_key(role))
        };
        let is_admin = rbac_host::accounts::can_become_root(uid, person)
            || (!admins.is_empty() && has_admin_role());
        if !is_admin {
            return Vec::new();
        }
        self.check_hooks();
        self.alarms.values().map(|alarm| alarm.lines().take(1).collect()).collect()
    }
}
