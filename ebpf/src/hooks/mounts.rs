//! Mounts on a policy path. The hooks place a new filesystem by themselves, but only the daemon can
//! take files that have a place already into an object. Without it, such a mount is refused.

use aya_ebpf::helpers::generated::bpf_get_current_pid_tgid;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::{Action, Image, Key, Row};

use super::guard::{Outcome, enforce};
use super::network::hold_back_mount;
use super::symlinks::unfollowed;
use crate::path::walk::place_of_name;
use crate::sys::abi::{MS_BIND, MS_MOVE, MS_REMOUNT};
use crate::sys::{
    Address, Current, argument, caches, current, is_attended, is_init, pointer_argument, table,
};

#[lsm(hook = "sb_mount")]
pub fn sb_mount(context: LsmContext) -> i32 {
    let point = pointer_argument::<1>(&context).address().follow(PathDentry);
    let flags = argument::<3>(&context);
    let answer = enforce(|image| {
        let is_unseen = flags & MS_REMOUNT == 0 && is_unseen(image, point);
        // SAFETY: the pointer is a live map value, and one store replaces the word.
        unsafe { mount_point().write_volatile(if is_unseen { point.0 } else { 0 }) };
        if is_unseen && flags & (MS_BIND | MS_MOVE) != 0 {
            return unfollowed(image, point, Action::Mount);
        }
        Ok(())
    });
    let kind = pointer_argument::<2>(&context).address();
    if answer == 0 { hold_back_mount(kind, point, flags) } else { answer }
}

/// Follows the hook above, once the filesystem is known. It may be mounted elsewhere already.
#[lsm(hook = "sb_kern_mount")]
pub fn sb_kern_mount(context: LsmContext) -> i32 {
    // SAFETY: as above.
    let point = Address(unsafe { mount_point().replace(0) });
    if point.is_null() || is_attended() {
        return 0;
    }
    enforce(|image| refuse_if_listed(image, pointer_argument::<0>(&context).address(), point))
}

/// Every kind of mount, by the newer system calls.
#[lsm(hook = "move_mount")]
pub fn move_mount(context: LsmContext) -> i32 {
    let top = pointer_argument::<0>(&context).address().follow(PathDentry);
    let point = pointer_argument::<1>(&context).address().follow(PathDentry);
    enforce(|image| match is_unseen(image, point) {
        true => refuse_if_listed(image, top.follow(DentrySuper), point),
        false => Ok(()),
    })
}

fn refuse_if_listed(image: &Current, filesystem: Address, point: Address) -> Outcome {
    match image.find(&Key::filesystem(filesystem.read(SuperDevice))) {
        Ok(0) => Ok(()),
        _ => unfollowed(image, point, Action::Mount),
    }
}

/// systemd is spared, with its mount units: at a soft reboot they come before the daemon.
fn is_unseen(image: &Current, point: Address) -> bool {
    let task = current().address();
    // SAFETY: the word is in a live map.
    let hosts = unsafe { (*caches()).mount_namespace };
    !is_attended()
        && task.follow(TaskNamespaces).follow(NamespacesMounts).0 == hosts
        && !is_init(task)
        && !(is_init(task.follow(TaskParent)) && task.read::<u64>(TaskName) << 16 == MOUNT)
        && image
            .row(place_of_name(image, point).row())
            .is_none_or(|it| it.has(Row::ENFORCED_WITHIN))
}

const MOUNT: u64 = u64::from_le_bytes(*b"\0\0mount\0");

/// Where the current thread's mount is noted, if no daemon will see it.
fn mount_point() -> *mut u64 {
    // SAFETY: the helper takes no arguments.
    table!(mounting, unsafe { bpf_get_current_pid_tgid() })
}
