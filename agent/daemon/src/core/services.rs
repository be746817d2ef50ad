//! Keeps a session open for each entry of `[services]`, and the running tasks in the right ones.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use rbac_common::limits::SESSIONS;
use rbac_engine::{Engine, Session, State};

use super::{Alarm, Core};
use crate::kernel::{Kernel, Sweep};

/// Sweeps in a row that may find work before that raises an alarm.
const PATIENCE: u32 = 5;

/// Returns whether any was missing.
pub fn open_services(engine: &mut Engine, kernel: &Kernel) -> Result<bool> {
    let missing = engine.services_without_session();
    if missing.is_empty() {
        return Ok(false);
    }
    let taken: BTreeSet<u32> = engine.state().sessions.values().map(|it| it.slot).collect();
    // Tasks whose session has gone may still hold a slot.
    let is_empty = |slot: &u32| kernel.task_counts.of(*slot).is_ok_and(|it| it.tasks == 0);
    let mut free = (0..SESSIONS as u32).rev().filter(|it| !taken.contains(it) && is_empty(it));
    for entry in missing {
        engine
            .open_service(&entry, free.next().context("the kernel's table of sessions is full")?)?;
    }
    Ok(true)
}

/// Whether some task may belong in another session now, or have another ticket for its own.
pub(super) fn have_services_changed(old: &State, new: &State) -> bool {
    let traits = |it: &Session| it.is_standing().then_some(it.confined);
    new.sessions_changed_since(old)
        .any(|(_, old, new)| old.and_then(traits) != new.and_then(traits))
}

impl Core {
    /// A task that is forking just then has a child that no sweep sees yet. So they go on, a second
    /// apart, until one finds nothing to do.
    pub(super) fn sweep_services(&mut self) {
        let swept = self.kernel.sweep(&self.engine, Sweep::After);
        let is_done = self.sweeps > 0 && matches!(swept, Ok(0));
        self.sweeps = if is_done { 0 } else { self.sweeps.saturating_add(1) };
        self.must_retry |= !is_done;
        let fault = match swept {
            Err(error) => Some(format!("{error:#}")),
            Ok(_) => (self.sweeps > PATIENCE).then(|| "a debugger may be attached".into()),
        };
        let message = |fault| {
            format!("some processes of a service are not in its session: {fault}; restart the unit")
        };
        self.alarms.set(Alarm::Services, fault.map(message));
        self.swept_at = std::time::Instant::now();
    }

    pub(super) fn sweep_again(&mut self) {
        if self.sweeps > 0 && self.swept_at.elapsed().as_millis() >= 500 {
            self.sweep_services();
        }
        self.must_retry |= self.sweeps > 0;
    }
}
