//! Attributes, ioctls and watches.

use aya_ebpf::Global;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::event::{Action, Cause};
use rbac_common::image::{Place, Row};
use rbac_common::kernel::Field::*;
use rbac_common::kernel::Shifted;
use rbac_common::ops::Ops;
use rbac_common::table::{Key, find};

use super::files::is_ungoverned_channel;
use crate::abi::*;
use crate::guard::{Outcome, enforce, forbid, guard, guard_argument, guard_dentry};
use crate::image::Current;
use crate::locate::locate_file;
use crate::memory::{
    Address, Typed, argument, argument_after_dentry, dentry_argument, pointer_argument,
};
use crate::session::current;

const SECURITY: u64 = u64::from_ne_bytes(*b"security");

/// chmod, chown, times and every way of truncating.
#[lsm(hook = "inode_setattr")]
pub fn inode_setattr(context: LsmContext) -> i32 {
    guard_change(dentry_argument(&context, Shifted::SetAttr), Action::SetAttr)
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

#[inline(always)]
fn guard_xattr(context: &LsmContext, hook: Shifted) -> i32 {
    let answer = guard_change(dentry_argument(context, hook), Action::SetXattr);
    if answer != 0 || XATTR_CHECK_IS_SKIPPED.load() == 0 {
        return answer;
    }
    // Returning 1 also skips the BPF programs after this one, so it is returned only where the
    // kernel's capability check may refuse.
    let is_special = argument_after_dentry(context, hook).load::<u64>() == SECURITY;
    let credentials = current().address().follow(TaskCredentials);
    let is_capable = credentials.read::<u32>(CredentialsEffective) & (CAP_SYS_ADMIN | CAP_SETFCAP)
        == CAP_SYS_ADMIN | CAP_SETFCAP
        && credentials.follow(CredentialsUserNamespace).read::<u32>(UserNamespaceLevel) == 0;
    i32::from(is_special && !is_capable)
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

#[inline(always)]
fn guard_change(dentry: Typed, action: Action) -> i32 {
    // A confined session may size a memfd.
    if dentry.follow(DentrySuper).read::<u64>(SuperFlags) & SB_NOUSER != 0 {
        return 0;
    }
    enforce(
        #[inline(always)]
        |image| guard_argument(image, dentry, Ops::WRITE, action),
    )
}

/// `user.*` attributes hold content. The others are metadata, as `stat` gives.
#[lsm(hook = "inode_getxattr")]
pub fn inode_getxattr(context: LsmContext) -> i32 {
    if pointer_argument::<1>(&context).address().load::<[u8; 4]>() != *b"user" {
        return 0;
    }
    enforce(
        #[inline(always)]
        |image| guard_argument(image, pointer_argument::<0>(&context), Ops::READ, Action::GetXattr),
    )
}

/// Watching a directory tells the names in it.
#[lsm(hook = "path_notify")]
pub fn path_notify(context: LsmContext) -> i32 {
    let dentry = pointer_argument::<0>(&context).address().follow(PathDentry);
    enforce(
        #[inline(always)]
        |image| guard_dentry(image, dentry, Ops::READ, Action::Watch),
    )
}

#[lsm(hook = "file_ioctl")]
pub fn file_ioctl(context: LsmContext) -> i32 {
    guard_ioctl(&context)
}

#[lsm(hook = "file_ioctl_compat")]
pub fn file_ioctl_compat(context: LsmContext) -> i32 {
    guard_ioctl(&context)
}

/// Attribute ioctls work on a descriptor opened for reading, so any request that is not known
/// to be a query needs `write`.
#[inline(always)]
fn guard_ioctl(context: &LsmContext) -> i32 {
    let file = pointer_argument::<0>(context);
    let request = argument::<1>(context) as u32;
    let inode = file.follow(FileInode);
    if inode.follow(InodeSuper).read::<u64>(SuperFlags) & SB_NOUSER != 0 {
        return 0;
    }
    let kind = inode.read::<u16>(InodeMode) & S_IFMT;
    let is_stored = kind == S_IFREG || kind == S_IFDIR;
    if is_stored && request >> 8 == IOC_TYPE_TERMINAL {
        return 0;
    }
    let is_query = (request >> 30 == IOC_DIRECTION_READ && request != FS_IOC_SET_ENCRYPTION_POLICY)
        || matches!(request, FIBMAP | FIGETBSZ | FS_IOC_FIEMAP);
    let wanted = if is_query { Ops::READ } else { Ops::WRITE };
    enforce(
        #[inline(always)]
        |image| {
            let (place, dentry) = locate_file(image, file);
            if is_ungoverned_channel(file, place) {
                return Ok(());
            }
            if is_stored && trades_blocks(request) {
                forbid_extent_swap(image, dentry, place)?;
            }
            guard(image, place, dentry, wanted, Action::Ioctl)
        },
    )
}

/// These trade blocks with a second file that no hook checks in full, and that may be in any object of
/// the filesystem.
#[inline(always)]
fn forbid_extent_swap(image: &Current, dentry: Address, place: Place) -> Outcome {
    let device = dentry.follow(DentrySuper).read(SuperDevice);
    let root = match find(image, &Key::filesystem(device)) {
        Ok(0) => place,
        listed => Place(listed.unwrap_or(Place::UNKNOWN.0)),
    };
    if root.row() == Row::OUTSIDE {
        return Ok(());
    }
    forbid(image, dentry, [place, root], Action::Ioctl, Cause::Unmediated)
}
