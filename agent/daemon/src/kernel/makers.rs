//! The hooks' list of who has made which file.

use std::os::fd::AsFd;

use anyhow::Result;
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Map, MapData};
use rbac_common::Maker;

use super::Plain;

pub struct Makers(MapData);

/// Its own descriptor of the list, for another thread.
pub struct Made(LpmTrie<MapData, [u32; 6], Plain<Maker>>);

impl Makers {
    pub fn new(map: MapData) -> Self {
        Self(map)
    }

    pub fn open(&self) -> Result<Made> {
        Ok(Made(
            Map::LpmTrie(MapData::from_fd(self.0.fd().as_fd().try_clone_to_owned()?)?)
                .try_into()?,
        ))
    }
}

impl Made {
    /// After a file that has just gone, the kernel begins again. So this may stop early.
    pub fn list(&self) -> Vec<(Key<[u32; 6]>, Maker)> {
        let mut last = None;
        let keys = self.0.keys().map_while(Result::ok).take_while(|key| {
            let bytes: [u8; 24] = bytemuck::cast(key.data());
            last.replace(bytes) < Some(bytes)
        });
        keys.filter_map(|key| Some((key, self.0.get(&key, 0).ok()?.0))).collect()
    }

    pub fn forget(&mut self, file: &Key<[u32; 6]>) {
        // The hooks may have been first.
        let _ = self.0.remove(file);
    }
}
