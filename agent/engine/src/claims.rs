//! What the hosts of a fleet tell each other they have used and hold.
//!
//! The JSON of these types is a stored format: add fields only with `#[serde(default)]`.

use imbl::OrdMap;
use rbac_terms::{Instant, Name};
use serde::{Deserialize, Serialize};

use crate::rows::{shift, tables};

/// A role, and the user whose share of its limits is meant; none for what all users draw on.
pub type Pool = (Name, Option<Name>);

/// Two hosts can break a constraint together only by activations that have a topic in common.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Topic {
    User(Name),
    /// The limits that all of a role's users draw on.
    Role(Name),
}

impl Topic {
    pub(crate) fn of((role, user): &Pool) -> Self {
        user.clone().map_or_else(|| Self::Role(role.clone()), Self::User)
    }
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
    /// Whose word it is. The reader fills it in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Name>,
    pub role: Name,
    /// The serial of their first activation, if the role was in a wall then.
    pub(crate) walled: Option<u64>,
    pub(crate) last: Option<LastHeld>,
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
    pub fn shifted(mut self, step: i64) -> Self {
        if let Some(LastHeld { ended, on_clock }) = &mut self.last {
            shift([ended, on_clock], step);
        }
        self
    }
}

impl Claim {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn last_serial(&self) -> u64 {
        let walled = self.sides.iter().filter_map(|side| side.walled);
        self.holds.iter().map(|held| held.serial).chain(walled).max().unwrap_or_default()
    }
}

/// When a user last had a role in force.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LastHeld {
    /// It moves when the clock is set, and is [`Instant::MAX`] while they have the role.
    pub ended: Instant,
    /// The latest time that the clock showed for it. [`Instant::MAX`] leaves it to `ended`.
    pub on_clock: Instant,
}

/// What the other hosts claimed when they were last asked.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Elsewhere {
    elsewhere: OrdMap<Topic, Claim>,
}

tables!(Elsewhere: elsewhere);

impl Elsewhere {
    pub fn of(claims: impl IntoIterator<Item = (Topic, Claim)>) -> Self {
        Self { elsewhere: claims.into_iter().collect() }
    }

    /// Returns whether another claim was known.
    pub fn learn(&mut self, topic: Topic, claim: Claim) -> bool {
        self.elsewhere.insert(topic, claim.clone()).is_some_and(|known| known != claim)
    }

    pub fn forget(&mut self, topic: &Topic) {
        self.elsewhere.remove(topic);
    }

    pub fn users(&self) -> impl Iterator<Item = &Name> {
        self.elsewhere.keys().filter_map(|topic| match topic {
            Topic::User(user) => Some(user),
            Topic::Role(_) => None,
        })
    }

    /// Those whose period is not over.
    pub fn meters(&self, pool: &Pool, now: Instant) -> impl Iterator<Item = &Meter> {
        let meters = self.under(Topic::of(pool)).flat_map(|claim| &claim.meters);
        meters.filter(move |meter| meter.role == pool.0 && now < meter.renews)
    }

    pub fn running(&self, pool: &Pool) -> impl Iterator<Item = &Held> {
        let holds = self.under(Topic::of(pool)).flat_map(|claim| &claim.holds);
        holds.filter(|held| held.role == pool.0)
    }

    pub fn held_by(&self, user: &Name) -> impl Iterator<Item = &Held> + use<'_> {
        self.under(Topic::User(user.clone())).flat_map(|claim| &claim.holds)
    }

    pub fn sides_of(&self, user: &Name) -> impl Iterator<Item = &Side> + use<'_> {
        self.under(Topic::User(user.clone())).flat_map(|claim| &claim.sides)
    }

    fn under(&self, topic: Topic) -> impl Iterator<Item = &Claim> {
        self.elsewhere.get(&topic).into_iter()
    }
}
