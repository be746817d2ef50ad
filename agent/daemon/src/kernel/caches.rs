//! The daemon's part in keeping the hooks' caches true. `verdicts.rs` and `places.rs` in
//! `ebpf/src/cache` give the reasons for each order.

use std::mem::offset_of;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::path::Path;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use anyhow::Result;
use aya::maps::{Array, IterableMap, MapData};
use rbac_common::Caches as Layout;
use rbac_common::kernel::ungoverned_index;
use rbac_common::limits::{CACHED_DIRECTORIES, UNGOVERNED_FILESYSTEMS};

use super::Plain;
use super::shared::{BPF_F_MMAPABLE, Shared};

pub struct Caches {
    map: MapData,
    memory: Shared,
    is_barred: AtomicBool,
}

impl Caches {
    /// Takes up the map at `pin`, or makes it.
    pub fn open(pin: Option<&Path>) -> Result<Self> {
        let map = match pin {
            Some(pin) if pin.try_exists()? => MapData::from_pin(pin)?,
            _ => {
                let array = Array::<_, Plain<Layout>>::create(1, BPF_F_MMAPABLE)?;
                pin.map(|pin| array.map().pin(pin)).transpose()?;
                MapData::from_fd(array.map().fd().as_fd().try_clone_to_owned()?)?
            }
        };
        Ok(Self {
            memory: Shared::map(map.fd().as_fd(), size_of::<Layout>())?,
            map,
            is_barred: false.into(),
        })
    }

    pub fn descriptor(&self) -> RawFd {
        self.map.fd().as_fd().as_raw_fd()
    }

    /// No verdict that began before `change` has ended is remembered after it.
    pub fn around(&self, change: impl FnOnce()) {
        self.epoch().fetch_or(Layout::STORING, SeqCst);
        change();
        self.forget_verdicts();
        self.epoch().fetch_and(!Layout::STORING, SeqCst);
    }

    pub fn forget_verdicts(&self) {
        self.epoch().fetch_add(Layout::STEP, SeqCst);
    }

    /// Before a switch of images.
    pub fn suspend(&self) {
        self.word(offset_of!(Layout, places_of)).store(0, SeqCst);
        self.epoch().fetch_or(Layout::SWITCHING, SeqCst);
    }

    /// While a program is missing that keeps the caches true. They resume with the next image after that.
    pub fn bar(&self, is_barred: bool) {
        self.is_barred.store(is_barred, SeqCst);
        if is_barred {
            self.suspend();
        }
    }

    /// Once every hook that began before the switch to this image has ended.
    pub fn resume(&self, generation: u32) {
        if self.is_barred.load(SeqCst) {
            return;
        }
        let places =
            &self.memory.words()[offset_of!(Layout, places) / 8..][..2 * CACHED_DIRECTORIES];
        places.iter().for_each(|word| word.store(0, Relaxed));
        self.word(offset_of!(Layout, places_of)).store(generation.into(), SeqCst);
        self.forget_verdicts();
        // A daemon that died may have left the other bit too.
        self.epoch().fetch_and(!(Layout::SWITCHING | Layout::STORING), SeqCst);
    }

    /// With `None`, every file concerns the hooks, also those in no object.
    pub fn list_ungoverned(&self, devices: Option<&[u32]>) {
        let mut list = [0; UNGOVERNED_FILESYSTEMS];
        devices.into_iter().flatten().for_each(|device| list[ungoverned_index(*device)] = *device);
        let entries: &[AtomicU32] = &self.memory.halves()[offset_of!(Layout, ungoverned) / 4..];
        entries.iter().zip(list).for_each(|(entry, device)| entry.store(device, SeqCst));
        self.word(offset_of!(Layout, is_outside_free)).store(devices.is_some().into(), SeqCst);
    }

    pub fn set_guards_servers(&self, is_so: bool) {
        self.word(offset_of!(Layout, guards_servers)).store(is_so.into(), SeqCst);
    }

    pub fn set_narrowed(&self, is_so: bool) {
        self.word(offset_of!(Layout, is_narrowed)).store(is_so.into(), SeqCst);
    }

    /// Whether a file has changed owners since the last call.
    pub fn take_owner_notice(&self) -> bool {
        self.word(offset_of!(Layout, told_of_owners)).swap(0, SeqCst) != 0
    }

    pub fn tai_offset(&self) -> i64 {
        self.word(offset_of!(Layout, tai_offset)).load(SeqCst).cast_signed()
    }

    fn epoch(&self) -> &AtomicU64 {
        self.word(offset_of!(Layout, epoch))
    }

    fn word(&self, offset: usize) -> &AtomicU64 {
        &self.memory.words()[offset / 8]
    }
}
