//! The image in force, as the hooks see it, and the clocks.
//!
//! The daemon writes an image before it installs it, a record before the slot that leads to it, and a
//! slot before any ticket for it. A hook finds each through the value of the one before, and every
//! processor keeps such loads in order.

use core::ops::ControlFlow;

use aya_ebpf::helpers::generated::{bpf_ktime_get_boot_ns, bpf_ktime_get_tai_ns};
use bytemuck::Pod;
use rbac_common::image::{Front, Header, Image, Slot};
use rbac_common::limits::{PAGE_BYTES, SESSIONS, STEPS};
use rbac_common::table::{self, Entry, Key};
use rbac_common::verdict::Clock;

use crate::sys::loops::repeat;
use crate::sys::maps::{IMAGE, Pages, TAI_OFFSET};
use crate::sys::runtime::{opaque, swap};

/// One hook keeps to one image, even if the daemon swaps it meanwhile.
pub struct Current {
    pages: &'static Pages,
    front: *mut Front,
}

impl Current {
    /// The daemon installs an image before it attaches anything, so `None` is a fault.
    #[inline(always)]
    pub fn get() -> Option<Self> {
        Self::at(0)
    }

    /// The image that a hook began with, for a global function, which cannot be handed a map.
    #[inline(always)]
    pub fn of(generation: u32) -> Option<Self> {
        let is_meant = |image: &Self| image.generation() == generation;
        Self::at(0).filter(is_meant).or_else(|| Self::at(1).filter(is_meant))
    }

    #[inline(always)]
    fn at(index: u32) -> Option<Self> {
        let pages = IMAGE.get(index)?;
        Some(Self { pages, front: pages.get_ptr_mut(0)?.cast() })
    }

    #[inline(always)]
    pub fn generation(&self) -> u32 {
        self.header().generation
    }

    #[inline(always)]
    pub fn staleness(&self) -> u32 {
        // SAFETY: the header is inside the front page.
        unsafe { (&raw const (*self.front).header.directories_stale).read_volatile() }
    }

    /// Stops remembering places for as long as this image is in force. `more` are further bits to
    /// set beside [`Header::MOVED`].
    #[inline(always)]
    pub fn mark_stale(&self, more: u32) {
        let bits = (self.staleness() & Header::NOTIFIED) | Header::MOVED | more;
        // SAFETY: the header is inside the front page. Whoever wins a race, `MOVED` stays set.
        unsafe { (&raw mut (*self.front).header.directories_stale).write_volatile(bits) };
    }

    /// True from the second call on, until the daemon has taken the notice.
    #[inline(always)]
    pub fn was_told_of_paths(&self) -> bool {
        // SAFETY: the header is inside the front page, and the word changes only atomically.
        swap(unsafe { &mut (*self.front).header.is_told_of_paths }, 1) != 0
    }

    #[inline(always)]
    pub fn erase(&self, key: &Key) {
        if let Ok(Some((at, _))) = table::entry(self, key)
            && let Some(entry) = self.element::<Entry>(at)
        {
            // SAFETY: the entry is inside a page, and one store empties it.
            unsafe { (&raw mut (*entry).value).write_volatile(0) };
        }
    }

    #[inline(always)]
    fn element<T>(&self, index: u32) -> Option<*mut T> {
        let per_page = (PAGE_BYTES / size_of::<T>()) as u64;
        let page = self.pages.get_ptr_mut((u64::from(index) / per_page) as u32)?;
        // SAFETY: the remainder keeps the element inside the page.
        Some(unsafe { page.cast::<T>().add((opaque(index.into()) % per_page) as usize) })
    }
}

impl Image for Current {
    #[inline(always)]
    fn header(&self) -> &Header {
        // SAFETY: `front` points at a whole page, which lasts until the program returns.
        unsafe { &(*self.front).header }
    }

    #[inline(always)]
    fn get<T: Pod>(&self, index: u32) -> Option<&T> {
        // SAFETY: the element is inside a page, aligned to its size, and any bytes suit it.
        self.element(index).map(|element| unsafe { &*element })
    }

    #[inline(always)]
    fn slot(&self, slot: u32) -> Slot {
        let index = opaque(slot.into()) as usize % SESSIONS;
        // SAFETY: the index is in range. The daemon may store to it, so it is read once.
        unsafe { (&raw const (*self.front).slots[index]).read_volatile() }
    }

    #[inline(always)]
    fn mark_used(&self, entry: u32, op: u32) {
        if let Some(entry) = self.element::<Entry>(entry) {
            // SAFETY: the field is inside the entry. Only this bit of it ever changes.
            unsafe {
                let field =
                    (&raw mut (*entry).value).cast::<u16>().add(opaque(op.into()) as usize % 4);
                field.write_volatile(field.read_volatile() | table::USED);
            }
        }
    }

    #[inline(always)]
    fn repeat<S: Pod>(&self, state: &mut S, step: impl Fn(&Self, &mut S) -> ControlFlow<()>) {
        repeat(STEPS, self, state, move |image, state| u64::from(step(image, state).is_break()));
    }
}

pub struct KernelClock;

impl KernelClock {
    #[inline(always)]
    pub fn tai() -> i64 {
        // SAFETY: the helper takes no arguments.
        unsafe { bpf_ktime_get_tai_ns() as i64 }
    }
}

impl Clock for KernelClock {
    #[inline(always)]
    fn wall(&self) -> i64 {
        // No window holds the last instant, so a failed lookup denies.
        let Some(offset) = TAI_OFFSET.get(0) else { return i64::MAX };
        Self::tai().wrapping_sub(*offset)
    }

    #[inline(always)]
    fn boot(&self) -> i64 {
        // SAFETY: the helper takes no arguments.
        unsafe { bpf_ktime_get_boot_ns() as i64 }
    }
}
