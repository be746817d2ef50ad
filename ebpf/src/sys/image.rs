//! The image in force, as the hooks see it, and the clocks.
//!
//! The daemon writes an image before it installs it, a record before the slot that leads to it, and a
//! slot before any ticket for it. A hook finds each through the value of the one before, and every
//! processor keeps such loads in order.

use aya_ebpf::helpers::generated::{bpf_ktime_get_boot_ns, bpf_ktime_get_tai_ns};
use bytemuck::Pod;
use rbac_common::limits::{PAGE_BYTES, SESSIONS};
use rbac_common::{Clock, Entry, Front, Header, Image, Key, Malformed, Repeat, Slot};

use crate::sys::abi::SECOND;
use crate::sys::loops::rounds;
use crate::sys::maps::{IMAGE, Pages, tai_offset};
use crate::sys::runtime::{opaque, swap};

/// One hook keeps to one image, even if the daemon swaps it meanwhile.
pub struct Current {
    pages: &'static Pages,
    front: *mut Front,
}

impl Current {
    /// The daemon installs an image before it attaches anything, so `None` is a fault.
    pub fn get() -> Option<Self> {
        Self::at(0)
    }

    /// The image that a hook began with, for a global function, which cannot be handed a map.
    pub fn of(generation: u32) -> Option<Self> {
        for index in rounds(2) {
            if let Some(image) = Self::at(index)
                && image.generation() == generation
            {
                return Some(image);
            }
        }
        None
    }

    fn at(index: u32) -> Option<Self> {
        let pages = IMAGE.get(index)?;
        Some(Self { pages, front: pages.get_ptr_mut(0)?.cast() })
    }

    pub fn generation(&self) -> u32 {
        self.header().generation
    }

    pub fn staleness(&self) -> u32 {
        // SAFETY: the header is inside the front page.
        unsafe { (&raw const (*self.front).header.directories_stale).read_volatile() }
    }

    /// Stops remembering places for as long as this image is in force. `more` are further bits to
    /// set beside [`Header::MOVED`].
    pub fn mark_stale(&self, more: u32) {
        let bits = (self.staleness() & (Header::NOTIFIED | Header::TORN)) | Header::MOVED | more;
        // SAFETY: the header is inside the front page. Whoever wins a race, `MOVED` stays set.
        unsafe { (&raw mut (*self.front).header.directories_stale).write_volatile(bits) };
    }

    /// True from the second call on, until the daemon has taken the notice.
    pub fn was_told_of_paths(&self) -> bool {
        // SAFETY: the header is inside the front page, and the word changes only atomically.
        let word = unsafe { &mut (*self.front).header.told_of_paths };
        let told = *word;
        let since = if told == 0 { KernelClock.wall() as u64 / SECOND } else { told };
        swap(word, since | Header::UNTAKEN) & Header::UNTAKEN != 0
    }

    pub fn erase(&self, key: &Key) {
        if let Ok(Some((at, _))) = self.entry(key)
            && let Some(entry) = self.element::<Entry>(at)
        {
            // SAFETY: the entry is inside a page, and one store empties it.
            unsafe { (&raw mut (*entry).value).write_volatile(0) };
        }
    }

    fn element<T>(&self, index: u32) -> Option<*mut T> {
        let per_page = (PAGE_BYTES / size_of::<T>()) as u64;
        let page = self.pages.get_ptr_mut((u64::from(index) / per_page) as u32)?;
        // SAFETY: the remainder keeps the element inside the page.
        Some(unsafe { page.cast::<T>().add((opaque(index.into()) % per_page) as usize) })
    }
}

impl Image for Current {
    fn header(&self) -> &Header {
        // SAFETY: `front` points at a whole page, which lasts until the program returns.
        unsafe { &(*self.front).header }
    }

    fn get<T: Pod>(&self, index: u32) -> Option<&T> {
        // SAFETY: the element is inside a page, aligned to its size, and any bytes suit it.
        self.element(index).map(|element| unsafe { &*element })
    }

    fn slot(&self, slot: u32) -> Slot {
        let index = opaque(slot.into()) as usize % SESSIONS;
        // SAFETY: the index is in range. The daemon may store to it, so it is read once.
        unsafe { (&raw const (*self.front).slots[index]).read_volatile() }
    }

    fn mark_used(&self, entry: u32, op: u32) {
        if let Some(entry) = self.element::<Entry>(entry) {
            // SAFETY: the field is inside the entry. Only this bit of it ever changes.
            unsafe {
                let field =
                    (&raw mut (*entry).value).cast::<u16>().add(opaque(op.into()) as usize % 4);
                field.write_volatile(field.read_volatile() | rbac_common::USED);
            }
        }
    }

    fn find(&self, key: &Key) -> Result<u32, Malformed> {
        Generation(self.generation()).find(key)
    }

    fn entry(&self, key: &Key) -> Result<Option<(u32, &Entry)>, Malformed> {
        match (Generation(self.generation()).search_table(key)? >> 32) as u32 {
            0 => Ok(None),
            index => Ok(Some((index, self.get(index).ok_or(Malformed)?))),
        }
    }
}

impl<S> Repeat<S> for Current
where
    Generation: Repeat<S>,
{
    fn repeat(&self, state: &mut S) {
        Generation(self.generation()).repeat(state);
    }
}

/// An image by its number alone, for a function that only searches it. That saves finding it.
#[derive(Clone, Copy)]
pub struct Generation(pub u32);

impl Generation {
    pub fn find(self, key: &Key) -> Result<u32, Malformed> {
        self.search_table(key).map(|found| found as u32)
    }

    fn search_table(self, key: &Key) -> Result<u64, Malformed> {
        let [kind, first, second] = bytemuck::cast(*key);
        match rbac_find(self.0, kind, first, second) {
            u64::MAX => Err(Malformed),
            found => Ok(found),
        }
    }
}

/// The entry's index in the high half, and the low half of its value. Zero if there is no entry, and
/// all ones after a fault.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_find(generation: u32, kind: u64, first: u64, second: u64) -> u64 {
    let Some(image) = Current::of(generation) else { return u64::MAX };
    match image.search_table(&bytemuck::cast([kind, first, second])) {
        Ok(Some((index, entry))) => u64::from(index) << 32 | u64::from(entry.value as u32),
        Ok(None) => 0,
        Err(Malformed) => u64::MAX,
    }
}

pub struct KernelClock;

impl KernelClock {
    pub fn tai() -> i64 {
        // SAFETY: the helper takes no arguments.
        unsafe { bpf_ktime_get_tai_ns() as i64 }
    }
}

impl Clock for KernelClock {
    fn wall(&self) -> i64 {
        Self::tai().wrapping_sub(tai_offset())
    }

    fn boot(&self) -> i64 {
        // SAFETY: the helper takes no arguments.
        unsafe { bpf_ktime_get_boot_ns() as i64 }
    }
}
