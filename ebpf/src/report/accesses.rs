//! Allowed accesses to objects with `audit = "all"`. They have a ring of their own, and none is left out.

use aya_ebpf::bindings::BPF_RB_AVAIL_DATA;
use aya_ebpf::helpers::generated::{bpf_get_current_pid_tgid, bpf_ringbuf_query};
use rbac_common::kernel::Field::*;
use rbac_common::limits::ACCESS_RING_BYTES;
use rbac_common::{Action, Clock, Report, mix};

use super::send::is_transfer;
use crate::sys::{ACCESSES, Address, KernelClock, caches, repeat, table};
use crate::task::session::own_ticket;

const RING: u64 = ACCESS_RING_BYTES as u64;
/// A file that is used again is recorded again after about a minute.
const REPEAT_BITS: u32 = 36;

/// False if there is no room for it. `send` gives zero on success.
pub fn record_access(dentry: u64, ops: u32, action: u32, send: impl FnOnce() -> u32) -> bool {
    let mark = rbac_mark_of_access(dentry, ops, action);
    if is_recorded(mark) {
        return true;
    }
    rbac_give_way();
    let is_sent = send() == 0;
    note_recorded(if is_sent { mark } else { 0 });
    is_sent
}

/// What stands for this access among the recent ones. Zero if each of its kind is recorded.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_mark_of_access(dentry: u64, ops: u32, action: u32) -> u64 {
    const REPEATED: u64 =
        1 << Action::Open as u32 | 1 << Action::Map as u32 | 1 << Action::Ioctl as u32;
    // An open stands for the reads and writes that follow it.
    let action = if is_transfer(action) { Action::Open as u32 } else { action };
    if REPEATED.wrapping_shr(action) & 1 == 0 {
        return 0;
    }
    let (dentry, inode) = (Address(dentry), Address(dentry).follow(DentryInode));
    // SAFETY: the helper takes no arguments, and the word is in a live map.
    let (process, epoch) = unsafe { (bpf_get_current_pid_tgid() >> 32, (*caches()).epoch) };
    let session = own_ticket().map_or(0, |ticket| ticket.session());
    // Each activation moves the epoch.
    let who =
        mix(mix(session << 1 | u64::from(session == 0)) ^ if session == 0 { process } else { 0 });
    let when = mix(epoch ^ (KernelClock.boot() as u64 >> REPEAT_BITS) << 40);
    let name = mix(dentry.follow(DentryParent).0) ^ u64::from(dentry.read::<u32>(DentryNameHash));
    let version =
        u64::from(inode.read::<u32>(InodeGeneration)) << 32 | u64::from(ops << 8 | action);
    mix(mix(mix(mix(mix(who ^ when) ^ name) ^ inode.0) ^ inode.read::<u64>(InodeNumber)) ^ version)
        | 1
}

/// A mark has two places, or two busy files that shared one would be recorded at every turn.
fn is_recorded(mark: u64) -> bool {
    // SAFETY: the words are in a live map.
    let is_at = |place: u64| unsafe { table!(recorded, place).read_volatile() } == mark;
    mark != 0 && (is_at(mark >> 1) || is_at(mark >> 33))
}

fn note_recorded(mark: u64) {
    let place = mark >> (mix(KernelClock.boot() as u64) & 32 | 1);
    // SAFETY: the word is in a live map, and one store replaces it.
    unsafe { table!(recorded, place).write_volatile(mark) };
}

/// No hook may sleep. So from half full, each access spins for longer, which gives the daemon the time,
/// and the processor, to catch up before any must be denied.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_give_way() -> u32 {
    let taken = used();
    if taken >= RING / 2 && taken + (size_of::<Report>() as u64 + 8) < RING {
        let rounds = 1 << (12 + (taken - RING / 2) * 16 / RING % 8);
        repeat(rounds, &mut 0u64, |_| (used() < RING / 2).into());
    }
    0
}

fn used() -> u64 {
    // SAFETY: the pointer is the ring's, and the helper only reads its positions.
    unsafe {
        bpf_ringbuf_query(
            core::ptr::from_ref(&ACCESSES).cast_mut().cast(),
            BPF_RB_AVAIL_DATA.into(),
        )
    }
}
