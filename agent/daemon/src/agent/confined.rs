//! Keeps the list by which `pam_rbac.so` refuses confined users while the daemon is down.

use std::sync::Arc;

use anyhow::{Context, Result};
use rbac_host::confined::{self, Confined};
use rbac_model::policy::Policy;

use super::{Agent, Alarm};

impl Agent {
    /// Lists the users of the policy in force, and those of `next`.
    pub(super) fn list_confined(&self, next: Option<&Arc<Policy>>) -> Result<()> {
        let policies = next.into_iter().chain([self.engine.policy()]).map(|policy| &**policy);
        Confined::by(policies)
            .save(&self.state_directory.join(confined::FILE))
            .context("cannot write the list of confined users")
    }

    /// For a policy that takes effect whether or not its users can be listed.
    pub(super) fn list_confined_or_doubt(&mut self, next: Option<&Arc<Policy>>) {
        let listed = self.list_confined(next);
        if listed.is_err() {
            // An empty list is in doubt too, and unlike the mark it outlasts a reboot.
            let _ = std::fs::write(self.state_directory.join(confined::FILE), "");
        }
        let marked =
            confined::set_doubt(listed.is_err()).context("cannot mark the list of confined users");
        let fault = match (listed, marked) {
            (Ok(()), Ok(())) => return drop(self.alarms.remove(&Alarm::ConfinedList)),
            (Err(error), Ok(())) => format!("{error:#}; while rbacd is down, only root can log in"),
            (_, Err(error)) => format!("{error:#}"),
        };
        self.raise(Alarm::ConfinedList, fault);
        self.must_retry = true;
    }
}
