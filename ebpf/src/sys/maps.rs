//! The maps. `TASKS`, `CENSUS`, `NOTICES`, `EVENTS`, `ACCESSES`, `COUNTERS` and `MISSED` outlive these
//! programs, as do those in [`crate::task`]; the rest belong to them.

use core::arch::asm;
use core::ffi::c_void;
use core::ptr;

use aya_ebpf::bindings::{
    BPF_F_INNER_MAP, BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, BPF_LOCAL_STORAGE_GET_F_CREATE,
};
use aya_ebpf::btf_maps::{Array, ArrayOfMaps, PerCpuArray, RingBuf};
use aya_ebpf::helpers::generated::bpf_task_storage_get;
use aya_ebpf::macros::btf_map;
use rbac_common::limits::{
    ACCESS_RING_BYTES, EVENT_RING_BYTES, NOTICE_RING_BYTES, PAGE_BYTES, SESSIONS,
};
use rbac_common::{Caches, Counters, Report, Task, TaskCount};

use crate::sys::memory::Typed;

pub type Pages = Array<[u64; PAGE_BYTES / 8], 1, { (BPF_F_INNER_MAP | BPF_F_MMAPABLE) as usize }>;

/// The image in force, and then the one that hooks which began before a swap are still using.
#[btf_map]
pub static IMAGE: ArrayOfMaps<Pages, 2> = ArrayOfMaps::new();

/// The daemon makes this map itself, since aya's own kind of global cannot be mapped into it and is
/// wiped at each start.
pub fn caches() -> *mut Caches {
    in_caches::<0, _>()
}

/// A member that begins `OFFSET` bytes in, for the price of the whole.
pub fn in_caches<const OFFSET: usize, T>() -> *mut T {
    let address;
    // Not `pure`: loading it again is cheaper than keeping it on the stack.
    // SAFETY: the daemon turns this constant into an address in the map's value.
    unsafe {
        asm!("{} = {} ll", out(reg) address, const Caches::PLACEHOLDER + OFFSET as u64, options(nomem, nostack));
    }
    address
}

/// The word of one of the caches' tables that `key` falls on, given as `table!(name, key)`.
macro_rules! table {
    ($name:ident, $key:expr) => {{
        use rbac_common::Caches;
        const WORDS: usize = $crate::sys::length(|caches: &Caches| &caches.$name);
        let first: *mut u64 =
            $crate::sys::in_caches::<{ core::mem::offset_of!(Caches, $name) }, _>();
        first.wrapping_add($crate::sys::opaque($key) as usize % WORDS)
    }};
}
pub(crate) use table;

pub const fn length<const WORDS: usize>(_: fn(&Caches) -> &[u64; WORDS]) -> usize {
    WORDS
}

/// TAI less UTC, in nanoseconds.
pub fn tai_offset() -> i64 {
    // SAFETY: the word is in a live map.
    unsafe { (&raw const (*caches()).tai_offset).read_volatile() }
}

/// See [`Caches::attendant`].
pub fn attendant() -> *mut u64 {
    in_caches::<{ core::mem::offset_of!(Caches, attendant) }, _>()
}

pub fn is_narrowed() -> bool {
    // SAFETY: the word is in a live map.
    unsafe {
        in_caches::<{ core::mem::offset_of!(Caches, is_narrowed) }, u64>().read_volatile() != 0
    }
}

pub fn is_attended() -> bool {
    // SAFETY: the word is in a live map.
    unsafe { attendant().read_volatile() != 0 }
}

#[btf_map]
pub static TASKS: TaskStorage<Task> = TaskStorage::new();

#[btf_map]
pub static CENSUS: Array<TaskCount, SESSIONS> = Array::new();

/// The least and the most that `openat2` keeps its flags above its lookup on the stack; zero until
/// that is measured.
#[btf_map]
pub static FLAGS_DISTANCE: Array<[u64; 2], 1> = Array::new();

/// Slots whose last task has left, and requests for a survey.
#[btf_map]
pub static NOTICES: RingBuf<u64, NOTICE_RING_BYTES> = RingBuf::new();

#[btf_map]
pub static EVENTS: RingBuf<Report, EVENT_RING_BYTES> = RingBuf::new();

#[btf_map]
pub static ACCESSES: RingBuf<Report, ACCESS_RING_BYTES> = RingBuf::new();

#[btf_map]
pub static COUNTERS: PerCpuArray<Counters, 1> = PerCpuArray::new();

/// Set when a would-be denial finds the ring full, with none of its kind in it. The daemon clears it.
#[btf_map]
pub static MISSED: Array<u64, 1> = Array::new();

const BPF_MAP_TYPE_TASK_STORAGE: usize = 29;

/// A BTF map definition, for a map type that aya lacks. The loader reads only its type.
#[repr(C)]
pub struct TaskStorage<T> {
    r#type: *const [i32; BPF_MAP_TYPE_TASK_STORAGE],
    key: *const i32,
    value: *const T,
    max_entries: *const [i32; 0],
    map_flags: *const [i32; BPF_F_NO_PREALLOC as usize],
}

// SAFETY: the pointers are null and never read.
unsafe impl<T> Sync for TaskStorage<T> {}

impl<T> TaskStorage<T> {
    pub const fn new() -> Self {
        Self {
            r#type: ptr::null(),
            key: ptr::null(),
            value: ptr::null(),
            max_entries: ptr::null(),
            map_flags: ptr::null(),
        }
    }

    pub fn get(&self, task: Typed) -> Option<&'static mut T> {
        self.lookup(task, 0)
    }

    /// `None` only on failure.
    pub fn get_or_create(&self, task: Typed) -> Option<&'static mut T> {
        self.lookup(task, BPF_LOCAL_STORAGE_GET_F_CREATE.into())
    }

    fn lookup(&self, task: Typed, flags: u64) -> Option<&'static mut T> {
        let map = ptr::from_ref(self).cast_mut().cast::<c_void>();
        // SAFETY: the verifier checks that `task` is one. The value lasts until the program
        // returns, and the tickets are single words.
        unsafe {
            bpf_task_storage_get(map, task.0.cast(), ptr::null_mut(), flags).cast::<T>().as_mut()
        }
    }
}
