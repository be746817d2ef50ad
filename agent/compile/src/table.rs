//! Builds the hash table by cuckoo hashing: a key whose buckets are full displaces another.

use bytemuck::Zeroable;
use rbac_common::limits::IMAGE_BYTES;
use rbac_common::{Bucket, Entry};

use crate::TooLarge;

const DISPLACEMENTS: u64 = 1000;

/// The seed and the buckets. Keys are distinct and values are not zero.
pub fn build(entries: Vec<Entry>) -> Result<(u64, Vec<Bucket>), TooLarge> {
    // Three quarters full. Two buckets of two can be filled to nearly nine tenths.
    let mut buckets = entries.len() * 2 / 3 + 16;
    let mut seed = 0;
    while buckets * size_of::<Bucket>() < IMAGE_BYTES {
        seed += 1;
        let mut table = vec![Bucket::zeroed(); buckets];
        if entries.iter().all(|entry| insert(&mut table, seed, *entry)) {
            return Ok((seed, table));
        }
        buckets += buckets / 8;
    }
    Err(TooLarge("paths and grants"))
}

fn insert(table: &mut [Bucket], seed: u64, mut entry: Entry) -> bool {
    let mut dice = seed;
    for _ in 0..DISPLACEMENTS {
        let choices = entry.key.buckets(seed, table.len() as u32).map(|bucket| bucket as usize);
        for bucket in choices {
            if let Some(free) = table[bucket].iter_mut().find(|slot| slot.value == 0) {
                *free = entry;
                return true;
            }
        }
        dice = dice.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        std::mem::swap(
            &mut entry,
            &mut table[choices[(dice >> 63) as usize]][(dice >> 62 & 1) as usize],
        );
    }
    false
}
