//! When the engine must next look at what.

use imbl::{OrdMap, OrdSet};
use rbac_terms::{Instant, Name};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Item {
    /// A watched fact changes or an override ends.
    Facts,
    /// One of the user's activations ends, or a limit of theirs renews.
    Plan(Name),
    /// A role that the user keeps may come back.
    Resume(Name),
}

#[derive(Clone, Default)]
pub struct Agenda {
    times: OrdMap<Item, Instant>,
    in_order: OrdSet<(Instant, Item)>,
}

impl Agenda {
    /// [`Instant::MAX`] takes the item off.
    pub fn set(&mut self, item: Item, at: Instant) {
        if let Some(old) = self.times.remove(&item) {
            self.in_order.remove(&(old, item.clone()));
        }
        if at != Instant::MAX {
            self.times.insert(item.clone(), at);
            self.in_order.insert((at, item));
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.in_order.get_min().map(|(at, _)| *at)
    }

    pub fn take_due(&mut self, now: Instant) -> Option<Item> {
        let (_, item) = self.in_order.get_min().filter(|(at, _)| *at <= now)?.clone();
        self.set(item.clone(), Instant::MAX);
        Some(item)
    }
}
