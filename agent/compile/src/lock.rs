//! What the hooks of a lock look up.

use std::collections::BTreeSet;

use rbac_common::{
    BuiltIn, Entry, FREE_DISK, GUARDED_DISK, Key, OWN_MAPS, Place, SHARED_MAPS, UNNAMED_MAP,
    words_of,
};
use rbac_policy::Policy;

use crate::row_of;

/// Under a lock. A disk that is not listed is guarded, except that the hooks judge a loop device by its file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Disks {
    /// Both by their sequence numbers.
    pub free: BTreeSet<u64>,
    pub guarded: BTreeSet<u64>,
    /// The device numbers of the free ones, and of their partitions.
    pub free_devices: BTreeSet<u32>,
    /// Where the kernel's struct for a loop device has its file.
    pub loop_file: Option<u32>,
}

pub fn compile(policy: &Policy, disks: &Disks, entries: &mut Vec<Entry>) {
    if policy.lock.is_none() {
        return;
    }
    let objects = BuiltIn::ALL.into_iter().filter_map(|it| {
        Some((Key::built_in(it as u32), Place::new(row_of(policy.built_in(it)?), 0).0))
    });
    let maps = OWN_MAPS.into_iter().chain(SHARED_MAPS).chain([UNNAMED_MAP]);
    let all = (objects.chain(maps.map(|name| (Key::own_map(words_of(name)), 1))))
        .chain(disks.free.iter().map(|it| (Key::disk(*it), FREE_DISK)))
        .chain(disks.guarded.iter().map(|it| (Key::disk(*it), GUARDED_DISK)))
        .chain(disks.free_devices.iter().map(|it| (Key::free_device(*it), 1)))
        .chain(disks.loop_file.map(|offset| (Key::loop_file(), offset)));
    entries.extend(all.map(|(key, value)| Entry { key, value: value.into() }));
}
