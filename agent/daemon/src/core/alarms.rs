//! What `status` and an administrator's login warn of.

use std::cell::RefCell;
use std::collections::BTreeMap;

use rbac_protocol::reports::Notice;
use tokio::sync::mpsc;

const NOTICES: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Alarm {
    /// They do not run, or some are not attached.
    Hooks,
    /// They were found switched off, and have been switched on.
    Interrupted,
    Pins,
    Lock,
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
    /// It cannot be written.
    History,
    /// Accesses have been denied for want of room for their records.
    Unrecorded,
    Notify,
    /// One is unreviewed.
    Emergency,
}

/// The core and the jobs share them, so raising one waits for no commit.
pub struct Alarms(RefCell<BTreeMap<Alarm, String>>, mpsc::Sender<Notice>);

impl Alarms {
    /// Also returns what there is for the policy's `notify`.
    pub fn new() -> (Self, mpsc::Receiver<Notice>) {
        let (sender, notices) = mpsc::channel(NOTICES);
        (Self(RefCell::default(), sender), notices)
    }

    pub fn raise(&self, alarm: Alarm, message: String) {
        if self.replace(alarm, &message).as_ref() != Some(&message) {
            log::error!("{message}");
        }
    }

    /// For a message that keeps changing. Only the first is logged.
    pub fn raise_once(&self, alarm: Alarm, message: String) {
        if self.replace(alarm, &message).is_none() {
            log::error!("{message}");
        }
    }

    fn replace(&self, alarm: Alarm, message: &str) -> Option<String> {
        let before = self.0.borrow_mut().insert(alarm, message.into());
        // An emergency has a notice of its own.
        if before.is_none() && ![Alarm::Notify, Alarm::Emergency].contains(&alarm) {
            let text = format!("ALARM: {}", message.lines().next().unwrap_or_default());
            self.announce(Notice { event: "alarm".into(), text, ..Notice::default() });
        }
        before
    }

    pub fn announce(&self, notice: Notice) {
        // Any user can cause the others at will.
        let has_room =
            ["emergency", "alarm"].contains(&&*notice.event) || self.1.capacity() > NOTICES / 2;
        if !has_room || matches!(self.1.try_send(notice), Err(mpsc::error::TrySendError::Full(_))) {
            self.raise(
                Alarm::Notify,
                "`notify` cannot keep up, so someone has not been told; reload to end this alarm"
                    .into(),
            );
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
