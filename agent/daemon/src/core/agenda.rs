//! When to look at the ties of each session that has any.

use std::collections::{BTreeMap, BTreeSet};

use rbac_terms::Instant;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Look {
    /// Something may have been lost.
    First,
    /// A mapping that was allowed just before that is there by now.
    Second,
}

/// By slot.
#[derive(Default)]
pub struct Agenda {
    looks: BTreeMap<u32, Option<(Instant, Look)>>,
    in_order: BTreeSet<(Instant, u32)>,
}

impl Agenda {
    pub fn has(&self, slot: u32) -> bool {
        self.looks.contains_key(&slot)
    }

    pub fn slots(&self) -> impl Iterator<Item = u32> {
        self.looks.keys().copied()
    }

    pub fn set(&mut self, slot: u32, next: Option<(Instant, Look)>) {
        self.remove(slot);
        self.looks.insert(slot, next);
        self.in_order.extend(next.map(|(at, _)| (at, slot)));
    }

    pub fn remove(&mut self, slot: u32) {
        if let Some(Some((at, _))) = self.looks.remove(&slot) {
            self.in_order.remove(&(at, slot));
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.in_order.first().map(|(at, _)| *at)
    }

    pub fn due(&self, now: Instant) -> impl Iterator<Item = (u32, Look)> {
        let due = self.in_order.range(..=(now, u32::MAX));
        due.filter_map(|(_, slot)| Some((*slot, (*self.looks.get(slot)?)?.1)))
    }
}
