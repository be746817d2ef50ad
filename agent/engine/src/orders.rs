//! What people have told a fleet to do, as far as this host has taken it in.
//!
//! An order is known by the digest of its text. What it has taken away stays until it ends or a signed
//! order names it. What it has given, any host can end. The JSON of these types is a stored format.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use imbl::OrdMap;
use rbac_terms::{Challenge, DAY, Deed, Event, Instant, Name, Raising, Scope};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::rows::tables;

/// An order's id comes from its digest, so it is the same on every host. Lower ones are a host's own.
pub const FIRST_ID: u64 = 100_000_000;
/// How long a loss that is over still reaches a host that has missed it.
pub const ONCE_KEPT: i64 = 30 * DAY;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Order {
    pub host: Name,
    pub user: Name,
    pub deed: Deed,
    pub nonce: String,
    pub scope: Scope,
}

/// An order as hosts pass it on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Posted {
    pub order: Arc<Order>,
    pub signature: Option<Name>,
    /// What it gave or asked for is over.
    pub end: Option<End>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum End {
    /// A delayed gain, before it fell due.
    Cancelled,
    /// A gain that had begun, and when that was by the fleet's clock.
    Ran(Instant),
    Dropped,
    Used,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Signer {
    /// Its fingerprint.
    pub key: Name,
    /// The order's user, as this host spells them.
    pub user: Name,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Known {
    pub posted: Posted,
    pub id: u64,
    /// If this host's policy trusted its key.
    pub signer: Option<Signer>,
    /// What it gives or asks for is in force here.
    pub is_standing: bool,
    pub is_unsent: bool,
    /// For a loss from another host, those of this host's users that it has been applied to.
    pub users: Vec<Name>,
}

/// A user's activations of a role on one host, if a trigger looks at them.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sighting {
    /// When one last began and ended, by the fleet's clock.
    pub began: Instant,
    pub ended: Instant,
    pub is_running: bool,
}

/// By host, role and user.
pub type Sightings = OrdMap<(Name, Name, Name), Sighting>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Orders {
    pub(crate) orders: OrdMap<Name, Known>,
    /// The losses that signed orders have lifted, and until when that matters.
    pub(crate) lifted: OrdMap<Name, Instant>,
    pub(crate) sightings: Sightings,
}

tables!(Orders: orders, lifted, sightings);

impl Order {
    pub fn challenge(&self) -> Challenge {
        let Self { host, user, deed, nonce, scope } = self.clone();
        Challenge { host: host.to_string(), user, deed, nonce, order: Some(scope) }
    }

    pub fn digest(&self) -> Name {
        digest(self.challenge().to_string().as_bytes()).into()
    }

    pub(crate) fn raising(&self) -> Option<&Raising> {
        if let Deed::Raise(raising) = &self.deed { Some(raising) } else { None }
    }

    pub(crate) fn event(&self) -> Option<&Event> {
        Some(&self.raising()?.event)
    }

    /// When it takes effect.
    pub(crate) fn start(&self) -> Instant {
        self.raising().map_or(self.scope.at, |it| it.from)
    }

    pub(crate) fn is_delayed(&self) -> bool {
        self.start() > self.scope.at
    }

    pub(crate) fn is_gain(&self) -> bool {
        matches!(self.event(), Some(Event::Set(_, true)))
    }

    /// Whether another host may say that it is over.
    pub(crate) fn can_end(&self) -> bool {
        self.is_gain() || matches!(self.deed, Deed::Request(_))
    }
}

impl Known {
    pub(crate) fn of(posted: Posted, id: u64, signer: Option<Signer>) -> Self {
        let is_standing = posted.order.can_end() && posted.end.is_none();
        Self { posted, id, signer, is_standing, is_unsent: false, users: Vec::new() }
    }

    pub(crate) fn order(&self) -> &Order {
        &self.posted.order
    }
}

impl End {
    pub(crate) fn ran_until(self) -> Option<Instant> {
        match self {
            Self::Cancelled => None,
            Self::Ran(until) => Some(until),
            Self::Dropped | Self::Used => Some(Instant::MIN),
        }
    }

    /// Hosts that disagree on whether a gain had begun each say so.
    pub(crate) fn is_told_by(self, row: &Posted) -> bool {
        row.end.is_some_and(|it| (it == Self::Cancelled) == (self == Self::Cancelled))
    }
}

impl Sighting {
    pub(crate) const NONE: Self =
        Self { began: Instant::MIN, ended: Instant::MIN, is_running: false };
}

impl Orders {
    pub(crate) fn edit(&mut self, digest: &Name, change: impl FnOnce(&mut Known)) {
        self.orders.get_mut(digest).into_iter().next().map(change);
    }

    /// `is_own` if this host has brought that about, so that it must tell the others at once.
    pub(crate) fn end(&mut self, digest: &Name, end: End, is_own: bool) {
        self.edit(digest, |known| {
            (known.posted.end, known.is_standing) = (Some(end), false);
            known.is_unsent |= is_own;
        });
    }

    /// Tells the orders that can do nothing any more. Of a named event the latest stays, so that a
    /// host which joins loses what its triggers take away.
    pub(crate) fn spent(&self, now: Instant) -> impl Fn(&Name, &Order) -> bool + use<'_> {
        let latest = LazyCell::new(move || {
            let mut latest = BTreeMap::new();
            let lasting =
                self.orders.values().map(Known::order).filter(|it| it.scope.kept == Instant::MAX);
            for order in lasting.filter(|it| it.start() <= now) {
                if let Some(Event::Named(name)) = order.event() {
                    let known = latest.entry(name).or_insert(Instant::MIN);
                    *known = order.start().max(*known);
                }
            }
            latest
        });
        move |digest, order| {
            let is_old = order.start().plus(ONCE_KEPT) <= now && order.scope.names.is_empty();
            let is_repeated = |name| latest.get(name).is_some_and(|at| *at > order.start());
            order.scope.kept <= now
                || self.lifted.contains_key(digest)
                || matches!(order.event(), Some(Event::Named(name)) if is_old && is_repeated(name))
        }
    }

    /// Those that are `in_use` stay, whatever the clock says.
    pub(crate) fn forget_spent(&mut self, now: Instant, in_use: &BTreeSet<Name>) {
        let before = self.clone();
        let is_spent = before.spent(now);
        for (digest, _) in
            before.orders.iter().filter(|it| is_spent(it.0, it.1.order()) && !in_use.contains(it.0))
        {
            self.orders.remove(digest);
        }
        for (digest, _) in before.lifted.iter().filter(|(_, kept)| **kept <= now) {
            self.lifted.remove(digest);
        }
    }

    /// A signed order has named the loss.
    pub(crate) fn lift(&mut self, loss: &Name, by: &Name) {
        let kept = self.orders.get(by).map_or(Instant::MAX, |it| it.order().scope.kept);
        self.lifted.insert(loss.clone(), kept);
        self.orders.remove(loss);
    }
}

pub fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The digest's own, unless that is taken.
pub fn id_of(digest: &str, is_taken: impl Fn(u64) -> bool) -> u64 {
    let number = digest.get(..15).and_then(|it| u64::from_str_radix(it, 16).ok());
    let mut id = FIRST_ID + number.unwrap_or_default() % (9 * FIRST_ID);
    while is_taken(id) {
        id += 1;
    }
    id
}
