//! Keeps a flood of would-be denials from hiding a rarer one. Once the ring is half full, the rest
//! of it takes only one record of each kind.

use aya_ebpf::bindings::{BPF_RB_AVAIL_DATA, BPF_RB_CONS_POS};
use aya_ebpf::helpers::generated::{
    bpf_get_current_pid_tgid, bpf_get_current_uid_gid, bpf_ringbuf_query,
};
use rbac_common::kernel::Field::*;
use rbac_common::limits::EVENT_RING_BYTES;
use rbac_common::mix;

use crate::report::origin;
use crate::sys::{Address, EVENTS, MISSED, table};

const HALF: u64 = EVENT_RING_BYTES as u64 / 2;

/// Nonzero if the ring is crowded and has a record that tells `learn` the same. `first` and
/// `second` are the dentries whose names matter, or null.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_is_waiting(
    label: u64,
    session: u64,
    what: u64,
    first: u64,
    second: u64,
) -> u32 {
    if query(BPF_RB_AVAIL_DATA) < HALF {
        return 0;
    }
    // A record that entered behind half a ring is not read before this number has changed.
    let mut kind = mix(query(BPF_RB_CONS_POS) / HALF);
    kind = mix(mix(mix(kind ^ label) ^ session) ^ what);
    kind = with_name(with_name(kind, Address(first)), Address(second));
    // SAFETY: the helpers take no arguments.
    let (uid, pid) =
        unsafe { (bpf_get_current_uid_gid() as u32, bpf_get_current_pid_tgid() >> 32) };
    kind = mix(kind ^ u64::from(uid) << 2 ^ u64::from(pid == 1) << 1 ^ origin::is_login());
    kind = mix(kind ^ origin::cgroup().0);
    // SAFETY: the pointer is a live map value. A race only reports once more.
    u32::from(unsafe { table!(waiting, kind).replace(kind) } == kind)
}

pub fn note_missed() {
    if let Some(missed) = MISSED.get_ptr_mut(0) {
        // SAFETY: the pointer is a live map value, and one store replaces the word.
        unsafe { missed.write_volatile(1) };
    }
}

/// The dentry's own address would not do, since the next name often gets the same.
fn with_name(kind: u64, dentry: Address) -> u64 {
    mix(mix(kind ^ dentry.follow(DentryParent).0) ^ u64::from(dentry.read::<u32>(DentryNameHash)))
}

fn query(what: u32) -> u64 {
    // SAFETY: the pointer is the ring's, and the helper only reads its positions.
    unsafe { bpf_ringbuf_query(core::ptr::from_ref(&EVENTS).cast_mut().cast(), what.into()) }
}
