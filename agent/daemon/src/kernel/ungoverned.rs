//! The list of filesystems on which the hooks return at once. An entry that is missing only costs
//! time, so the list is emptied before a change takes effect and filled after it.

use std::sync::atomic::{Ordering, fence};

use anyhow::{Context, Result};
use aya::maps::{Array, MapData};
use rbac_common::kernel::ungoverned_index;
use rbac_common::limits::UNGOVERNED_FILESYSTEMS;

use super::pins;

pub struct Ungoverned {
    map: Array<MapData, [u32; UNGOVERNED_FILESYSTEMS]>,
    /// A confined task may be alive, and every filesystem concerns it.
    is_closed: bool,
}

impl Ungoverned {
    pub fn new(map: Array<MapData, [u32; UNGOVERNED_FILESYSTEMS]>) -> Result<Self> {
        Ok(Self { map, is_closed: pins::has_confined_anyone()? })
    }

    pub fn clear(&mut self) -> Result<()> {
        self.write(&[])
    }

    /// Until the next unload: a confined task can outlive every record of its session.
    pub fn close(&mut self) -> Result<()> {
        if !self.is_closed {
            self.clear()?;
            pins::mark_confinement()?;
            self.is_closed = true;
        }
        Ok(())
    }

    /// `exists` is asked again afterwards: the write may undo a hook's removal of a dead filesystem.
    pub fn fill(&mut self, mut devices: Vec<u32>, exists: impl Fn(&u32) -> bool) -> Result<()> {
        while !self.is_closed {
            devices.retain(&exists);
            self.write(&devices)?;
            fence(Ordering::SeqCst);
            if devices.iter().all(&exists) {
                break;
            }
        }
        Ok(())
    }

    fn write(&mut self, devices: &[u32]) -> Result<()> {
        let mut list = [0; UNGOVERNED_FILESYSTEMS];
        devices.iter().for_each(|device| list[ungoverned_index(*device)] = *device);
        self.map.set(0, list, 0).context("cannot list the filesystems that have no object")
    }
}
