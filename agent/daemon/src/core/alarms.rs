//! What `status` and an administrator's login warn of.

use std::cell::RefCell;
use std::collections::BTreeMap;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Alarm {
    /// They do not run, or some are not attached.
    Hooks,
    /// They were found switched off, and have been switched on.
    Interrupted,
    Pins,
    Clock,
    State,
    /// No administrator has accepted that yet.
    StateLost,
    /// It cannot be reached.
    Fleet,
    FleetPolicy,
    FleetClock,
    PolicyFile,
    /// The policy in force would no longer be accepted.
    StoredPolicy,
    Zones,
    Spellings,
    OpenFlags,
    /// A survey failed as a whole.
    Survey,
    /// The survey in force has faults.
    Mounts,
    /// Some running tasks cannot be put in their service's session.
    Services,
    /// The processes' mappings and connections cannot be looked at, or ended.
    Ties,
    /// No process waits to attach the check of `send`.
    Sentry,
    Directory,
    Spare,
    Upkeep,
    /// Not even the reserve can be written.
    Unsaved,
    ConfinedList,
}

/// The core and the jobs share them, so raising one waits for no commit.
#[derive(Default)]
pub struct Alarms(RefCell<BTreeMap<Alarm, String>>);

impl Alarms {
    pub fn raise(&self, alarm: Alarm, message: String) {
        if self.0.borrow_mut().insert(alarm, message.clone()).as_ref() != Some(&message) {
            log::error!("{message}");
        }
    }

    /// For a message that keeps changing. Only the first is logged.
    pub fn raise_once(&self, alarm: Alarm, message: String) {
        if self.0.borrow_mut().insert(alarm, message.clone()).is_none() {
            log::error!("{message}");
        }
    }

    /// Returns whether it was raised.
    pub fn end(&self, alarm: Alarm) -> bool {
        self.0.borrow_mut().remove(&alarm).is_some()
    }

    /// `None` ends the alarm.
    pub fn set(&self, alarm: Alarm, message: Option<String>) {
        match message {
            Some(message) => self.raise(alarm, message),
            None => _ = self.end(alarm),
        }
    }

    pub fn has(&self, alarm: Alarm) -> bool {
        self.0.borrow().contains_key(&alarm)
    }

    pub fn whole(&self) -> Vec<String> {
        self.0.borrow().values().cloned().collect()
    }

    /// Below its first line, an alarm quotes the policy.
    pub fn first_lines(&self) -> Vec<String> {
        self.0.borrow().values().map(|alarm| alarm.lines().take(1).collect()).collect()
    }
}
