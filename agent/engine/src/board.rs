//! What the hosts of a fleet have posted, as one of them last read it. Any row may be a lie.

use std::collections::{BTreeMap, BTreeSet};

use imbl::{OrdMap, OrdSet};
use rbac_terms::{Instant, Name, Person};

use crate::orders::{Orders, Posted, Sighting, Sightings};
use crate::rows::{Change, differences};

/// What this host's directory says of the names in signed orders.
pub type People = BTreeMap<Name, Option<Person>>;

#[derive(Clone, Default)]
pub struct Board {
    /// By digest, and the host that has posted it.
    pub orders: OrdMap<(Name, Name), Posted>,
    pub sightings: Sightings,
    /// The hosts with a running sighting that have their lease, or may yet say so.
    pub present: OrdSet<Name>,
    pub is_restoring: bool,
    /// The rows of 0.2 by table and key, each with whether it is older than every newer host.
    pub old: OrdMap<(String, String), (String, bool)>,
}

/// A board and a host's orders that had nothing to tell each other, so that only changes are looked at.
#[derive(Clone, Default)]
pub struct Agreed {
    pub(crate) board: Board,
    pub(crate) orders: Orders,
    /// Those that the host could not take in, and tries again.
    pub(crate) waiting: BTreeSet<Name>,
}

/// An order that a host has not taken in.
pub struct News {
    pub digest: Name,
    /// With the end that any host has given it. If one says that it was cancelled, with that.
    pub posted: Posted,
    /// The earliest end that a host gives it, of those that say that it had begun.
    pub ran_until: Option<Instant>,
    pub signatures: BTreeSet<Name>,
    /// It needs none, since 0.2 stored it before any host was upgraded.
    pub is_vouched: bool,
}

/// What a host has to write. `None` deletes a row of its own.
#[derive(Default)]
pub struct Posts {
    pub orders: Vec<(Name, Option<Posted>)>,
    /// By role and user.
    pub sightings: Vec<((Name, Name), Option<Sighting>)>,
    /// For hosts of 0.2.
    pub old: Vec<Change>,
    /// Other hosts have the same to say, so one of them is enough.
    pub is_common: bool,
}

impl Board {
    /// Each with the host that has posted it.
    pub(crate) fn rows(&self, digest: &Name) -> impl Iterator<Item = (&Name, &Posted)> + Clone {
        let rows: Vec<_> = (self.orders.range((digest.clone(), Name::default())..))
            .map_while(|((found, host), posted)| (found == digest).then_some((host, posted)))
            .collect();
        rows.into_iter()
    }

    pub(crate) fn changed_since(&self, agreed: &Agreed, orders: &Orders) -> BTreeSet<Name> {
        let rows = differences(&agreed.board.orders, &self.orders).map(|(key, ..)| &key.0);
        let known = differences(&agreed.orders.orders, &orders.orders).map(|(digest, ..)| digest);
        rows.chain(known).chain(&agreed.waiting).cloned().collect()
    }
}

impl Posts {
    pub fn is_empty(&self) -> bool {
        self.orders.is_empty() && self.sightings.is_empty() && self.old.is_empty()
    }
}
