//! The ring of allowed accesses that must be recorded. An entry keeps its place until its record is on
//! disk, so a crash loses none, and the hooks deny what there is no room for.

use std::num::NonZeroUsize;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use anyhow::{Context, Result};
use aya::maps::MapData;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use rbac_common::Report;
use rbac_common::limits::ACCESS_RING_BYTES;

use super::shared::Shared;
use crate::syscalls::is_readable;

/// Each entry begins with its length, which has these bits too.
const HEADER_BYTES: u64 = 8;
const BUSY: u32 = 1 << 31;
const DISCARDED: u32 = 1 << 30;

pub struct Accesses {
    map: MapData,
    /// Only once there is something in it, so that other hosts do not pay for its memory.
    mapped: Option<Arc<Ring>>,
    read: u64,
}

/// The page with the reader's position; and that with the writers', which the entries follow twice over.
struct Ring {
    reader: Shared,
    writers: NonNull<u8>,
    page: usize,
}

// SAFETY: the mapping belongs to this value alone. Its positions and lengths are read atomically, and
// an entry only while the kernel leaves it alone.
unsafe impl Send for Ring {}
// SAFETY: as above.
unsafe impl Sync for Ring {}

/// Some entries, which are the holder's until it gives them back.
pub struct Release {
    ring: Arc<Ring>,
    from: u64,
    until: u64,
}

impl Accesses {
    pub fn new(map: MapData) -> Self {
        Self { map, mapped: None, read: 0 }
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.map.fd().as_fd()
    }

    /// Those that have not been taken before.
    pub fn take(&mut self) -> Result<Option<Release>> {
        let ring = match &self.mapped {
            Some(ring) => ring.clone(),
            None if !is_readable(self.descriptor()) => return Ok(None),
            None => {
                let ring = Ring::map(self.descriptor()).context("cannot read the accesses")?;
                self.read = ring.released().load(Ordering::Acquire);
                self.mapped.insert(ring.into()).clone()
            }
        };
        let (from, end) = (self.read, ring.end());
        while self.read < end && ring.length_at(self.read) & BUSY == 0 {
            self.read = ring.after(self.read);
        }
        Ok((self.read != from).then(|| Release { ring, from, until: self.read }))
    }

    pub fn is_full(&self) -> bool {
        let used = self.mapped.as_ref().map_or(0, |it| {
            let released = it.released().load(Ordering::Acquire);
            it.end() - released
        });
        used as usize + 2 * size_of::<Report>() > ACCESS_RING_BYTES
    }
}

impl Release {
    pub fn reports(&self) -> impl Iterator<Item = &Report> {
        let places = std::iter::successors(Some(self.from), |at| {
            Some(self.ring.after(*at)).filter(|next| *next < self.until)
        });
        let whole = places.filter(|at| self.ring.length_at(*at) as usize == size_of::<Report>());
        // SAFETY: the entry is complete, aligned and this long, and any bytes suit a report. The kernel
        // writes there again only after `carry_out`, which the releases are given to in their order.
        whole.map(|at| unsafe { &*self.ring.at(at).add(HEADER_BYTES as usize).cast::<Report>() })
    }

    pub fn carry_out(self) {
        self.ring.released().fetch_max(self.until, Ordering::Release);
    }
}

impl Ring {
    fn map(map: BorrowedFd) -> Result<Self> {
        let page = rustix::param::page_size();
        let reader = Shared::map(map, page)?;
        let length = NonZeroUsize::MIN.saturating_add(page + 2 * ACCESS_RING_BYTES - 1);
        // SAFETY: this makes a new mapping, at an address that the kernel chooses.
        let writers = unsafe {
            mmap(None, length, ProtFlags::PROT_READ, MapFlags::MAP_SHARED, map, page as i64)
        }?;
        Ok(Self { reader, writers: writers.cast(), page })
    }

    fn released(&self) -> &AtomicU64 {
        &self.reader.words()[0]
    }

    fn end(&self) -> u64 {
        // SAFETY: the word is at the start of the mapping, and the kernel stores it whole.
        unsafe { self.writers.cast::<AtomicU64>().as_ref() }.load(Ordering::Acquire)
    }

    fn at(&self, position: u64) -> *const u8 {
        self.writers.as_ptr().wrapping_add(self.page + position as usize % ACCESS_RING_BYTES)
    }

    fn length_at(&self, position: u64) -> u32 {
        // SAFETY: each position is aligned and within the mapping, and the kernel stores a length whole.
        unsafe { &*self.at(position).cast::<AtomicU32>() }.load(Ordering::Acquire)
    }

    fn after(&self, position: u64) -> u64 {
        let length = u64::from(self.length_at(position) & !(BUSY | DISCARDED));
        position + (HEADER_BYTES + length).next_multiple_of(8)
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: nothing borrows the mapping any more.
        let _ = unsafe { munmap(self.writers.cast(), self.page + 2 * ACCESS_RING_BYTES) };
    }
}
