//! The TCP ports of objects.

use std::collections::{BTreeMap, BTreeSet};

use rbac_common::{Entry, Key, Place};
use rbac_policy::{Network, Policy, Port};

use crate::row_of;

pub fn compile(policy: &Policy, entries: &mut Vec<Entry>) {
    let mut by_number: BTreeMap<u16, (Place, BTreeSet<u32>)> = BTreeMap::new();
    for (Port { number, network }, object) in BTreeMap::from_iter(policy.ports()) {
        let (own, lengths) = by_number.entry(number).or_insert((Place::OUTSIDE, BTreeSet::new()));
        let place = Place::new(row_of(object), 0);
        let Some(Network { length, address }) = network else {
            *own = place;
            continue;
        };
        lengths.insert(length);
        let key = Key::network(number, length, [(address >> 64) as u64, address as u64]);
        entries.push(Entry { key, value: place.0.into() });
    }
    for (number, (own, lengths)) in by_number {
        entries.push(Entry { key: Key::port(number), value: own.0.into() });
        entries.extend((0..).zip(lengths.iter().rev()).map(|(index, length)| Entry {
            key: Key::prefix_length(number, index),
            value: (length + 1).into(),
        }));
    }
}
