//! The current task's systemd unit, for a record. The task may be gone when the daemon reads that.

use aya_ebpf::helpers::generated::bpf_probe_read_kernel_str;
use rbac_common::Origin;
use rbac_common::kernel::Field::*;
use rbac_common::limits::NAME_BYTES;

use crate::sys::{Address, current, has_login_uid, repeat};
use crate::task::units::cgroup_of;

/// How many cgroups may lie above a task's.
const DEPTH: u32 = 64;
const SLICE: u64 = u64::from_le_bytes(*b".slice\0\0");

/// The directory of the task's cgroup.
pub fn cgroup() -> Address {
    cgroup_of(current().address()).follow(CgroupNode)
}

pub fn is_login() -> u64 {
    u64::from(has_login_uid(current()))
}

/// Climbs as [`crate::task::units::Unit::around`] does, which needs more stack than a report has left.
pub fn fill(origin: &mut Origin) {
    origin.is_login = is_login();
    let name = &raw mut origin.unit;
    let mut climb = (name, cgroup(), Address::NULL);
    repeat(DEPTH, &mut climb, |(name, node, unit)| {
        let parent = node.follow(NodeParent);
        if parent.is_null() {
            return 1;
        }
        let end = node.follow(NodeName).plus(copy_name(*name, *node));
        // The last eight bytes of a slice's name are one of its own, the suffix and the NUL.
        if end.plus(8u64.wrapping_neg()).load::<u64>() >> 8 != SLICE {
            *unit = *node;
        }
        *node = parent;
        0
    });
    if climb.2.is_null() {
        // A copy that faults would clear all of the name, byte by byte.
        origin.unit[0] = 0;
    } else {
        copy_name(name, climb.2);
    }
}

/// Returns the length with the NUL.
fn copy_name(name: *mut [u8; NAME_BYTES], node: Address) -> u64 {
    let source = node.follow(NodeName).raw();
    // SAFETY: `name` is in a record that is reserved for this program, and has this size.
    unsafe { bpf_probe_read_kernel_str(name.cast(), NAME_BYTES as u32, source) as u64 }
}
