//! The hooks' list of the processes that have ties.

use std::collections::BTreeSet;
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use aya::maps::MapData;
use rbac_common::{LISTING_BITS, listing};

use super::bpf;

type Key = [u32; 4];

pub struct Tied(pub MapData);

impl Tied {
    pub fn slots(&self) -> Result<BTreeSet<u32>> {
        Ok(self.keys_after([0; 4], |_| true)?.iter().map(|[_, slot, ..]| *slot).collect())
    }

    /// Their addresses. It reads no other session's.
    pub fn tasks_in(&self, slot: u32) -> Result<Vec<u64>> {
        let keys = self.keys_after(key(slot, 0), |[_, of, ..]| *of == slot)?;
        Ok(keys.iter().map(|[.., low, high]| u64::from(*high) << 32 | u64::from(*low)).collect())
    }

    /// For a session that has gone. The hooks tell of the next one to have a tie in its slot.
    pub fn forget(&self, slot: u32) -> Result<()> {
        for task in self.tasks_in(slot)?.into_iter().chain([0]) {
            // The hooks may have been first.
            let _ = bpf::delete(self.0.fd().as_fd(), &key(slot, task));
        }
        Ok(())
    }

    fn keys_after(&self, first: Key, is_wanted: impl Fn(&Key) -> bool) -> Result<Vec<Key>> {
        let mut keys: Vec<Key> = Vec::new();
        loop {
            let last = keys.last().unwrap_or(&first);
            match bpf::next_key(self.0.fd().as_fd(), last).context("cannot list the ties")? {
                // After a key that has just gone, the kernel begins again.
                Some(next) if bytemuck::bytes_of(&next) <= bytemuck::bytes_of(last) => {
                    if keys.pop().is_none() {
                        return Ok(keys);
                    }
                }
                Some(next) if is_wanted(&next) => keys.push(next),
                _ => return Ok(keys),
            }
        }
    }
}

fn key(slot: u32, task: u64) -> Key {
    let [slot, low, high] = listing(slot, task);
    [LISTING_BITS, slot, low, high]
}
