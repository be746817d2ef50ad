//! Making, removing and moving names. These hooks keep each file's object constant.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::event::{Action, Cause};
use rbac_common::image::{Image, Place, Row};
use rbac_common::kernel::Field::*;
use rbac_common::ops::Ops;

use crate::abi::{S_IFLNK, S_IFMT, S_IFREG};
use crate::guard::{Outcome, Refusal, enforce, forbid, guard, guard_argument, guard_dentry};
use crate::image::Current;
use crate::links::rbac_note_link;
use crate::locate::place_of;
use crate::memory::{Address, pointer_argument};
use crate::walk::place_of_name;

#[lsm(hook = "inode_create")]
pub fn inode_create(context: LsmContext) -> i32 {
    guard_entry(&context, Ops::APPEND, Action::Create)
}

#[lsm(hook = "inode_mkdir")]
pub fn inode_mkdir(context: LsmContext) -> i32 {
    guard_entry(&context, Ops::WRITE, Action::Mkdir)
}

#[lsm(hook = "inode_mknod")]
pub fn inode_mknod(context: LsmContext) -> i32 {
    guard_entry(&context, Ops::WRITE, Action::Mknod)
}

#[lsm(hook = "inode_unlink")]
pub fn inode_unlink(context: LsmContext) -> i32 {
    guard_entry(&context, Ops::WRITE, Action::Unlink)
}

#[lsm(hook = "inode_rmdir")]
pub fn inode_rmdir(context: LsmContext) -> i32 {
    guard_entry(&context, Ops::WRITE, Action::Rmdir)
}

/// For the hooks that take a directory and then a name in it.
#[inline(always)]
fn guard_entry(context: &LsmContext, wanted: Ops, action: Action) -> i32 {
    enforce(
        #[inline(always)]
        |image| guard_argument(image, pointer_argument::<1>(context), wanted, action),
    )
}

#[lsm(hook = "inode_symlink")]
pub fn inode_symlink(context: LsmContext) -> i32 {
    let dentry = pointer_argument::<1>(&context).address();
    enforce(
        #[inline(always)]
        |image| {
            let place = place_of_name(image, dentry);
            // A symlink at or above a policy path would redirect that path at the next load.
            if place.has(Place::ANCESTOR | Place::NAMED) {
                forbid(image, dentry, [place; 2], Action::Symlink, Cause::Unmediated)?;
            }
            guard(image, place, dentry, Ops::WRITE, Action::Symlink)
        },
    )
}

#[lsm(hook = "inode_link")]
pub fn inode_link(context: LsmContext) -> i32 {
    let old = pointer_argument::<0>(&context).address();
    let new = pointer_argument::<2>(&context).address();
    enforce(
        #[inline(always)]
        |image| {
            let (from, to) = (place_of(image, old), place_of_name(image, new));
            if crosses(image, from, to)? {
                forbid(image, old, [from, to], Action::Link, Cause::CrossesObjects)?;
            } else if to.has(Place::LINKS) {
                rbac_note_link(image.generation(), old.0, to.row());
            }
            keep_symlink_out(image, old, new, to, Action::Link)?;
            guard(image, to, new, Ops::WRITE, Action::Link)
        },
    )
}

/// For `RENAME_EXCHANGE` the kernel calls this once in each direction.
#[lsm(hook = "inode_rename")]
pub fn inode_rename(context: LsmContext) -> i32 {
    let old = pointer_argument::<1>(&context).address();
    let new = pointer_argument::<3>(&context).address();
    enforce(
        #[inline(always)]
        |image| {
            let (from, to) = (place_of(image, old), place_of_name(image, new));
            // The file's remembered place is dropped, because a later rename from its new name may
            // take it to another object.
            image.forget(old.follow(DentryInode));
            let mut wanted_of_old = Ops::WRITE;
            if crosses(image, from, to)? {
                if may_enter(image, old, from, new, to) {
                    // This needs `read` as well. Otherwise a task could read a file by moving it
                    // into an object that it may read.
                    wanted_of_old = Ops::WRITE | Ops::READ;
                } else {
                    forbid(image, old, [from, to], Action::Rename, Cause::CrossesObjects)?;
                }
            }
            keep_symlink_out(image, old, new, to, Action::Rename)?;
            guard(image, from, old, wanted_of_old, Action::Rename)?;
            guard(image, to, new, Ops::WRITE, Action::Rename)?;
            // The file that is replaced may be bound to another object than its name's.
            if to.has(Place::LINKS) {
                guard_dentry(image, new, Ops::WRITE, Action::Rename)?;
            }
            Ok(())
        },
    )
}

#[inline(always)]
fn keep_symlink_out(
    image: &Current,
    old: Address,
    new: Address,
    to: Place,
    action: Action,
) -> Outcome {
    if to.has(Place::NAMED) && old.follow(DentryInode).read::<u16>(InodeMode) & S_IFMT == S_IFLNK {
        return forbid(image, new, [to; 2], action, Cause::Unmediated);
    }
    Ok(())
}

/// Whether a file would change objects, or a policy path gain or lose what lies at it.
#[inline(always)]
pub fn crosses(image: &Current, from: Place, to: Place) -> Result<bool, Refusal> {
    let object = |place: Place| image.row(place.row()).map(|row| row.object).ok_or(Refusal::Denied);
    Ok(from.has(Place::ANCESTOR) || to.has(Place::ANCESTOR) || object(from)? != object(to)?)
}

/// Saving through a temporary file: a plain file with no other name may enter an object, from
/// no object or from beside the policy path that it replaces.
#[inline(always)]
pub fn may_enter(image: &Current, old: Address, from: Place, new: Address, to: Place) -> bool {
    let inode = old.follow(DentryInode);
    let alias = old.member(DentryAlias);
    // A name that was unlinked while open is still a way to the file.
    let sole_name = inode.read::<u32>(InodeLinks) == 1
        && inode.follow(InodeAliases) == alias
        && alias.load::<Address>().is_null();
    let from_outside = image.row(from.row()).is_some_and(|row| row.object == Row::OUTSIDE);
    let from_beside = to.has(Place::NAMED)
        && !from.has(Place::NAMED)
        && old.follow(DentryParent) == new.follow(DentryParent);
    sole_name
        && inode.read::<u16>(InodeMode) & S_IFMT == S_IFREG
        && !to.has(Place::ANCESTOR)
        && (from_outside || from_beside)
}
