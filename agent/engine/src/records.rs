//! The parts of the state that the hosts of a fleet tell each other, or keep about each other.
//!
//! The JSON of these types is a stored format: add fields only with `#[serde(default)]`.

use imbl::OrdMap;
use rbac_terms::names::Name;
use rbac_terms::time::Instant;
use serde::{Deserialize, Serialize};

/// Two hosts can break a constraint together only by activations that have a topic in common.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Topic {
    User(Name),
    /// The limits that all of a role's users draw on.
    Role(Name),
}

/// One host's, or those of several one after another.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub meters: Vec<Meter>,
    pub sides: Vec<Side>,
    pub holds: Vec<Held>,
}

/// What has been used of a limit in one period.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Meter {
    pub host: Name,
    pub role: Name,
    /// Its period and its window.
    pub of: String,
    /// Nanoseconds.
    pub time: i64,
    /// What the running activations can use on top of that before their leases end.
    pub reserved: i64,
    pub activations: u32,
    pub renews: Instant,
    /// Still to come, if it is only what leases reach into the next period.
    pub begins: Instant,
    /// Of its period, in nanoseconds.
    pub length: i64,
}

/// A user's past with a role of a wall, or of a DSD with a period.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Side {
    pub role: Name,
    /// The serial of their first activation, if the role was in a wall then.
    pub(super) walled: Option<u64>,
    pub(super) last: Option<LastHeld>,
}

/// A running activation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Held {
    pub host: Name,
    pub role: Name,
    pub serial: u64,
}

impl Side {
    /// As a clock that is `step` nanoseconds ahead has it.
    #[must_use]
    pub fn shifted(self, step: i64) -> Self {
        let shift = |it: LastHeld| LastHeld {
            ended: it.ended.plus(step),
            on_clock: it.on_clock.plus(step),
        };
        Self { last: self.last.map(shift), ..self }
    }
}

impl Claim {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn last_serial(&self) -> u64 {
        let walled = self.sides.iter().filter_map(|it| it.walled);
        self.holds.iter().map(|it| it.serial).chain(walled).max().unwrap_or_default()
    }
}

/// When a user last had a role in force.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct LastHeld {
    /// It moves when the clock is set, and is [`Instant::MAX`] while they have the role.
    pub ended: Instant,
    /// The latest time that the clock showed for it. [`Instant::MAX`] leaves it to `ended`.
    pub on_clock: Instant,
}

/// For each host and serial of an activation that a trigger looks at: its role and its user.
pub(super) type Holding = OrdMap<(Name, u64), (Name, Name)>;

/// What is stored of a host's dealings with its fleet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Contact {
    /// The [version](crate::Stamp::version) that this host's events and requests follow from.
    pub version: i64,
    /// The fleet has fired its triggers up to here.
    pub fired_until: Instant,
    /// This host's clock less the fleet's, when it took that version. `None` once it has been set.
    pub lead: Option<i64>,
    /// It had other triggers before this, or was in no fleet.
    pub reloaded: Instant,
    pub last: Instant,
}
