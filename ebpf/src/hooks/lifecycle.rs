//! Keeps what the programs remember true: addresses, device numbers and the TAI offset.

use aya_ebpf::macros::{fexit, lsm};
use aya_ebpf::programs::{FExitContext, LsmContext};
use aya_log_ebpf::debug;
use rbac_common::kernel::Field::{SuperDevice, TimexModes, TimexTai};
use rbac_common::{Key, Ticket};

use crate::cache::filesystems::ungoverned_entry;
use crate::cache::places::Table;
use crate::cache::{places, verdicts};
use crate::sys::{Current, argument, caches, fence, pointer_argument, tracing};
use crate::task::session::own_ticket;

/// A new inode may have the address of one that is remembered. Forgetting it when the
/// old one is freed would be too early: a walk may still be about to remember it.
#[lsm(hook = "inode_alloc_security")]
pub fn inode_alloc_security(context: LsmContext) -> i32 {
    let inode = pointer_argument::<0>(&context).address();
    fence();
    places::forget(Table::Directories, inode);
    places::forget(Table::Files, inode);
    0
}

/// The next filesystem to be mounted may get this one's device number.
#[lsm(hook = "sb_delete")]
pub fn sb_delete(context: LsmContext) -> i32 {
    let device: u32 = pointer_argument::<0>(&context).read(SuperDevice);
    if let Some(image) = Current::get() {
        image.erase(&Key::filesystem(device));
    }
    fence();
    // The entry is emptied whichever device it holds, because the daemon may be writing this device
    // to it right now.
    // SAFETY: the entry is inside the list, and one store empties it.
    unsafe { ungoverned_entry(device).write_volatile(0) };
    if tracing() {
        debug!(&context, "filesystem {}:{} is gone", device >> 20, device & 0xf_ffff);
    }
    0
}

/// BPF can read TAI but not UTC, and NTP daemons change the offset while `rbacd` may be dead.
#[fexit(function = "do_adjtimex")]
pub fn do_adjtimex(context: FExitContext) -> i32 {
    let timex = pointer_argument::<0>(&context).address();
    // Other tasks' queries are ignored, because one could finish after a change and put the old
    // offset back.
    let is_agent = own_ticket().is_ok_and(|ticket| ticket == Ticket::AGENT);
    let counts = is_agent || timex.read::<u32>(TimexModes) != 0;
    // After a refusal, `tai` holds whatever the caller put there.
    let succeeded = argument::<1>(&context) as i32 >= 0;
    if counts && succeeded {
        let offset = i64::from(timex.read::<i32>(TimexTai)) * 1_000_000_000;
        // SAFETY: the pointer is a live map value, and one store replaces the word.
        if unsafe { (&raw mut (*caches()).tai_offset).replace(offset) } != offset {
            verdicts::forget_all();
        }
    }
    0
}
