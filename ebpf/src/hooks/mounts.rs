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
use crate::sys::abi::{MS_BIND, MS_MOVE, MS_PROPAGATION, MS_REMOUNT};
use crate::sys::{
    Address, Current, argument, caches, current, exists, is_attended, is_init, pointer_argument,
    swap_if, table,
};

#[lsm(hook = "sb_mount")]
pub fn sb_mount(context: LsmContext) -> i32 {
    let (target, flags) = (pointer_argument::<1>(&context).address(), argument::<3>(&context));
    let point = target.follow(PathDentry);
    let answer = enforce(|image| {
        let is_unseen = flags & MS_REMOUNT == 0 && is_unseen(image, target);
        let is_new = flags & (MS_BIND | MS_MOVE | MS_PROPAGATION) == 0;
        let is_noted = note(if is_unseen && is_new { point } else { Address::NULL });
        if !is_noted || (is_unseen && flags & (MS_BIND | MS_MOVE) != 0) {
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
    let point = take_note();
    if point.is_null() || is_attended() {
        return 0;
    }
    let filesystem = pointer_argument::<0>(&context).address();
    // Since Linux 6.18 the new mount is made before this hook.
    let unattached = u32::from(!exists(MountInstance));
    enforce(|image| refuse_if_placed(image, filesystem, unattached, point))
}

/// Every kind of mount, by the newer system calls.
#[lsm(hook = "move_mount")]
pub fn move_mount(context: LsmContext) -> i32 {
    let moved = mount_of(pointer_argument::<0>(&context).address());
    let target = pointer_argument::<1>(&context).address();
    let (filesystem, point) = (moved.follow(MountSuper), target.follow(PathDentry));
    let unattached = u32::from(moved.follow(MountParent) == moved);
    enforce(|image| match is_unseen(image, target) {
        true => refuse_if_placed(image, filesystem, unattached, point),
        false => Ok(()),
    })
}

/// `unattached` of its mounts give it no place yet.
fn refuse_if_placed(
    image: &Current,
    filesystem: Address,
    unattached: u32,
    point: Address,
) -> Outcome {
    match image.find(&Key::filesystem(filesystem.read(SuperDevice))) {
        Ok(0) if count_mounts(filesystem) <= unattached => Ok(()),
        _ => unfollowed(image, point, Action::Mount),
    }
}

/// Up to two. Until Linux 6.18 they are a ring, and then a chain.
fn count_mounts(filesystem: Address) -> u32 {
    let list = filesystem.member(SuperMounts);
    let first: Address = list.load();
    let is_mount = |it: Address| u32::from(!it.is_null() && it != list);
    let second = if exists(MountInstance) { first.load() } else { first.follow(MountOlder) };
    is_mount(first) + is_mount(second)
}

pub fn mount_of(path: Address) -> Address {
    path.follow(PathMount).container(MountVisible)
}

/// Whether the host would get a mount on a policy path, and no daemon see it. systemd is spared,
/// with its mount units: at a soft reboot they come before the daemon.
fn is_unseen(image: &Current, target: Address) -> bool {
    let task = current().address();
    // SAFETY: the word is in a live map.
    let hosts = unsafe { (*caches()).mount_namespace };
    let may_propagate = mount_of(target).read::<u32>(MountPeers) != 0;
    let place = || place_of_name(image, target.follow(PathDentry));
    !is_attended()
        && (task.follow(TaskNamespaces).follow(NamespacesMounts).0 == hosts || may_propagate)
        && !is_init(task)
        && !(is_init(task.follow(TaskParent)) && task.read::<u64>(TaskName) << 16 == MOUNT)
        && image.row(place().row()).is_none_or(|it| it.has(Row::ENFORCED_WITHIN))
}

const MOUNT: u64 = u64::from_le_bytes(*b"\0\0mount\0");

/// Notes where the current thread is mounting. False if another thread has its place in the table.
fn note(point: Address) -> bool {
    take_note();
    if point.is_null() {
        return true;
    }
    let thread = thread();
    // SAFETY: the words are in a live map, and only the thread that holds the first writes the second.
    unsafe {
        let is_free = swap_if(&mut *table!(mounters, thread), 0, thread);
        if is_free {
            table!(mounting, thread).write_volatile(point.0);
        }
        is_free
    }
}

/// Null if the current thread has none.
fn take_note() -> Address {
    let thread = thread();
    // SAFETY: as above.
    unsafe {
        let point = Address(table!(mounting, thread).read_volatile());
        if swap_if(&mut *table!(mounters, thread), thread, 0) { point } else { Address::NULL }
    }
}

fn thread() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_get_current_pid_tgid() }
}
