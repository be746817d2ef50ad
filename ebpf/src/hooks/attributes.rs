//! Attributes and watches.

use aya_ebpf::Global;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::kernel::Shifted;
use rbac_common::{Action, Image, OWNER_NOTICE, Ops};

use crate::hooks::guard::{enforce, guard, guard_argument, guard_dentry};
use crate::path::locate::place_of;
use crate::sys::abi::*;
use crate::sys::{
    NOTICES, Typed, argument_after_dentry, caches, dentry_argument, is_capable, pointer_argument,
    swap,
};

const SECURITY: u64 = u64::from_ne_bytes(*b"security");

/// chmod, chown, times and every way of truncating.
#[lsm(hook = "inode_setattr")]
pub fn inode_setattr(context: LsmContext) -> i32 {
    guard_change(dentry_argument(&context, Shifted::SetAttr), Action::SetAttr)
}

/// Where a grant goes by owners, no such grant may change one, and nobody who could gain by it.
#[lsm(hook = "inode_setattr")]
pub fn guard_owner(context: LsmContext) -> i32 {
    let dentry = dentry_argument(&context, Shifted::SetAttr).address();
    let change = argument_after_dentry(&context, Shifted::SetAttr);
    if change.read::<u32>(ChangeKinds) & ATTR_UID == 0
        || change.read::<u32>(ChangeOwner) == dentry.follow(DentryInode).read::<u32>(InodeOwner)
    {
        return 0;
    }
    enforce(|image| {
        let place = place_of(image, dentry);
        if image
            .row(place.row())
            .is_some_and(|row| !Ops(row.narrowed.into()).intersects(Ops::OWNED))
        {
            return Ok(());
        }
        guard(image, place, dentry, Ops::READ | Ops::WRITE | Ops::BEYOND_FILE, Action::SetAttr)?;
        // One at a time is enough, and more could displace those of sessions. The daemon clears the word.
        // SAFETY: the word is in a live map, and changes only atomically.
        if swap(unsafe { &mut (*caches()).told_of_owners }, 1) == 0 {
            let _ = NOTICES.output(u64::from(OWNER_NOTICE), 0);
        }
        Ok(())
    })
}

#[lsm(hook = "inode_setxattr")]
pub fn inode_setxattr(context: LsmContext) -> i32 {
    guard_xattr(&context, Shifted::SetXattr)
}

#[lsm(hook = "inode_removexattr")]
pub fn inode_removexattr(context: LsmContext) -> i32 {
    guard_xattr(&context, Shifted::RemoveXattr)
}

/// Set where the kernel takes an answer of 0 to mean that this module has checked the capability
/// that `security.*` attributes need. There, an answer of 1 has the kernel check it.
#[unsafe(no_mangle)]
static XATTR_CHECK_IS_SKIPPED: Global<u32> = Global::new(0);

fn guard_xattr(context: &LsmContext, hook: Shifted) -> i32 {
    let answer = guard_change(dentry_argument(context, hook), Action::SetXattr);
    if answer != 0 || XATTR_CHECK_IS_SKIPPED.load() == 0 {
        return answer;
    }
    // Returning 1 also skips the BPF programs after this one, so it is returned only where the
    // kernel's capability check may refuse.
    let is_special = argument_after_dentry(context, hook).load::<u64>() == SECURITY;
    i32::from(is_special && !is_capable(CAP_SYS_ADMIN | CAP_SETFCAP))
}

/// Before 6.2, ACLs go through the xattr hooks.
#[lsm(hook = "inode_set_acl")]
pub fn inode_set_acl(context: LsmContext) -> i32 {
    guard_change(pointer_argument::<1>(&context), Action::SetXattr)
}

#[lsm(hook = "inode_remove_acl")]
pub fn inode_remove_acl(context: LsmContext) -> i32 {
    guard_change(pointer_argument::<1>(&context), Action::SetXattr)
}

/// From 6.17, `file_setattr` does what the attribute ioctls do without opening the file.
#[lsm(hook = "inode_file_setattr")]
pub fn inode_file_setattr(context: LsmContext) -> i32 {
    guard_change(pointer_argument::<0>(&context), Action::SetAttr)
}

fn guard_change(dentry: Typed, action: Action) -> i32 {
    // A confined session may size a memfd.
    if dentry.untrusted(DentrySuper).follow(DentrySuper).read::<u64>(SuperFlags) & SB_NOUSER != 0 {
        return 0;
    }
    enforce(
        // The shortcut is slow to load, so hooks that seldom run go without it.
        |image| match action {
            Action::SetXattr => guard_dentry(image, dentry.address(), Ops::WRITE, action),
            _ => guard_argument(image, dentry, Ops::WRITE, action),
        },
    )
}

/// `user.*` attributes hold content. The others are metadata, as `stat` gives.
#[lsm(hook = "inode_getxattr")]
pub fn inode_getxattr(context: LsmContext) -> i32 {
    if pointer_argument::<1>(&context).address().load::<[u8; 4]>() != *b"user" {
        return 0;
    }
    enforce(|image| {
        guard_argument(image, pointer_argument::<0>(&context), Ops::READ, Action::GetXattr)
    })
}

/// Watching a directory tells the names in it.
#[lsm(hook = "path_notify")]
pub fn path_notify(context: LsmContext) -> i32 {
    let dentry = pointer_argument::<0>(&context).address().follow(PathDentry);
    enforce(|image| guard_dentry(image, dentry, Ops::READ, Action::Watch))
}
