//! Making, removing and moving names. These hooks keep each file's object constant.

use aya_ebpf::helpers::generated::bpf_get_current_pid_tgid;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::{Action, Image, Ops, Place, Row, names};

use crate::cache::places;
use crate::hooks::guard::{Outcome, Refusal, enforce, forbid_move, guard, guard_dentry};
use crate::hooks::lock::{guard_symlink, guard_way};
use crate::hooks::narrowing::asks_about;
use crate::hooks::symlinks::{admit_symlink, rbac_ask_to_follow, rbac_redirected, watch};
use crate::path::links::rbac_note_link;
use crate::path::locate::{place_of, place_of_argument};
use crate::path::snapshots::{origin_of_subvolume, place_of_snapshot};
use crate::path::walk::place_of_name;
use crate::sys::abi::{CAP_SYS_ADMIN, S_IFDIR, S_IFLNK, S_IFMT, S_IFREG};
use crate::sys::{Address, Current, Generation, current, is_capable, pointer_argument, table};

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
fn guard_entry(context: &LsmContext, wanted: Ops, action: Action) -> i32 {
    enforce(|image| {
        let dentry = pointer_argument::<1>(context);
        // The shortcut is slow to load, so hooks that seldom run go without it.
        let place = match action {
            Action::Mknod | Action::Rmdir => place_of(image, dentry.address()),
            _ => place_of_argument(image, dentry),
        };
        guard(image, place, dentry.address(), wanted, action)?;
        if matches!(action, Action::Unlink | Action::Rmdir) {
            guard_way(image, place, dentry.address(), action)?;
        } else {
            watch(image, dentry.address(), place, action)?;
        }
        if action == Action::Create && place.row() != Row::OUTSIDE {
            // SAFETY: the pointer is a live map value, and one store replaces the word.
            unsafe { latest_file().write_volatile(dentry.address().0) };
        }
        Ok(())
    })
}

#[lsm(hook = "inode_symlink")]
pub fn inode_symlink(context: LsmContext) -> i32 {
    let dentry = pointer_argument::<1>(&context).address();
    enforce(|image| {
        let place = place_of_name(image, dentry);
        let owner = current().address().follow(TaskCredentials).read(CredentialsFileUser);
        guard(image, place, dentry, Ops::WRITE, Action::Symlink)?;
        guard_symlink(image, place, dentry)?;
        admit_symlink(image, dentry, place, owner, Action::Symlink)?;
        watch(image, dentry, place, Action::Symlink)
    })
}

#[lsm(hook = "inode_link")]
pub fn inode_link(context: LsmContext) -> i32 {
    let old = pointer_argument::<0>(&context).address();
    let new = pointer_argument::<2>(&context).address();
    enforce(|image| {
        let (from, to) = (place_of(image, old), place_of_name(image, new));
        if crosses(image, [old, new], from, to)? {
            forbid_move(image, [old, new], [from, to], Action::Link)?;
        } else if to.has(Place::LINKS) {
            rbac_note_link(image.generation(), old.0, to.row());
        }
        // `finish_link` does so too, but the kernel may skip that.
        places::forget_moved(old.follow(DentryInode));
        admit(image, old, new, to, Action::Link)?;
        // A grant for only some files must hold for this one too.
        if asks_about(image, to, Ops::STANDING) {
            guard(image, to, old, Ops::WRITE, Action::Link)?;
        }
        guard(image, to, new, Ops::WRITE, Action::Link)
    })
}

/// For `RENAME_EXCHANGE` the kernel calls this once in each direction.
#[lsm(hook = "inode_rename")]
pub fn inode_rename(context: LsmContext) -> i32 {
    let old = pointer_argument::<1>(&context).address();
    let new = pointer_argument::<3>(&context).address();
    enforce(|image| {
        let (from, to) = (place_of(image, old), place_after_move(image, old, new));
        let mut wanted_of_old = Ops::WRITE;
        let is_crossing = crosses(image, [old, new], from, to)?;
        if is_crossing {
            if may_enter(image, old, from, new, to) {
                // This needs `read` as well. Otherwise a task could read a file by moving it
                // into an object that it may read.
                wanted_of_old = Ops::WRITE | Ops::READ;
            } else {
                forbid_move(image, [old, new], [from, to], Action::Rename)?;
            }
        }
        if !is_crossing
            && from.has(Place::ANCESTOR)
            && rbac_is_on_the_way(image.generation(), old.0, from.0) != 0
        {
            // Only a package manager has reason to, and it goes to a temporary name.
            match Place(rbac_redirected(image.generation(), from.0)) {
                object if object.0 != 0 && to.has(Place::MATCHED) => {
                    guard(image, object, old, Ops::WRITE, Action::Rename)?
                }
                _ => forbid_move(image, [old, new], [from, to], Action::Rename)?,
            }
        }
        guard_way(image, from, old, Action::Rename)?;
        guard_way(image, to, new, Action::Rename)?;
        admit(image, old, new, to, Action::Rename)?;
        guard(image, from, old, wanted_of_old, Action::Rename)?;
        guard(image, to, new, Ops::WRITE, Action::Rename)?;
        // The file that is replaced may be bound to another object than its name's.
        if to.has(Place::LINKS) {
            guard_dentry(image, new, Ops::WRITE, Action::Rename)?;
        }
        Ok(())
    })
}

/// For a file that is about to have the name `new`, where a policy path may lead through it.
fn admit(image: &Current, old: Address, new: Address, to: Place, action: Action) -> Outcome {
    let inode = old.follow(DentryInode);
    let kind = inode.read::<u16>(InodeMode) & S_IFMT;
    match kind {
        S_IFLNK => admit_symlink(image, new, to, inode.read(InodeOwner), action)?,
        // It may bring symlinks with it.
        S_IFDIR if to.has(Place::ANCESTOR) => _ = rbac_ask_to_follow(image.generation()),
        _ => {}
    }
    watch(image, new, to, if kind == S_IFLNK { Action::Symlink } else { action })
}

/// A subvolume takes its objects with it, as in a rollback.
pub fn place_after_move(image: &Current, old: Address, new: Address) -> Place {
    Place(rbac_place_after_move(image.generation(), old.0, place_of_name(image, new).0))
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_place_after_move(generation: u32, old: u64, named: u32) -> u32 {
    let image = Generation(generation);
    place_of_snapshot(image, origin_of_subvolume(image, Address(old)), Place(named)).0
}

/// Whether the file at `old`, or any in that directory, would change objects by going to `new`.
pub fn crosses(
    image: &Current,
    [old, new]: [Address; 2],
    from: Place,
    to: Place,
) -> Result<bool, Refusal> {
    match rbac_crosses(image.generation(), old.0, new.0, from.0, to.0) {
        0 => Ok(false),
        1 => Ok(true),
        _ => Err(Refusal::Denied),
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_crosses(generation: u32, old: u64, new: u64, from: u32, to: u32) -> u32 {
    if rbac_is_overlays_draft(old) | rbac_is_overlays_draft(new) != 0 {
        return 0;
    }
    let Some(image) = Current::of(generation) else { return u32::MAX };
    let is_directory = kind_of(Address(old)) == S_IFDIR;
    names::crosses(&image, Place(from), Place(to), is_directory).map_or(u32::MAX, u32::from)
}

/// An overlay that root has mounted prepares what it puts in its upper layer as `work/#N`, or in
/// `index`, with root's credentials. The call on the overlay itself has been checked.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_is_overlays_draft(dentry: u64) -> u32 {
    let (task, dentry) = (current().address(), Address(dentry));
    if task.follow(TaskCredentials) == task.follow(TaskOwnCredentials) || !is_capable(CAP_SYS_ADMIN)
    {
        return 0;
    }
    let directory: u64 = dentry.follow(DentryParent).follow(DentryName).load();
    let is_numbered = dentry.follow(DentryName).load::<u8>() == b'#';
    u32::from(
        (is_numbered && directory << 24 == u64::from_le_bytes(*b"\0\0\0work\0"))
            || directory << 16 == u64::from_le_bytes(*b"\0\0index\0"),
    )
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_is_on_the_way(generation: u32, old: u64, place: u32) -> u32 {
    let is_on_the_way =
        Current::of(generation).is_none_or(|it| names::is_on_the_way(&it, Place(place)));
    let is_known_anywhere = origin_of_subvolume(Generation(generation), Address(old)) != 0;
    u32::from(is_on_the_way && kind_of(Address(old)) == S_IFDIR && !is_known_anywhere)
}

fn kind_of(dentry: Address) -> u16 {
    dentry.follow(DentryInode).read::<u16>(InodeMode) & S_IFMT
}

/// Where this process's latest file in an object is noted.
fn latest_file() -> *mut u64 {
    // SAFETY: the helper takes no arguments.
    let process = unsafe { bpf_get_current_pid_tgid() } >> 32;
    table!(created, process)
}

/// Saving through a temporary name: a plain file or a symlink with no other name may enter an
/// object, from no object or from beside the policy path that it replaces.
pub fn may_enter(image: &Current, old: Address, from: Place, new: Address, to: Place) -> bool {
    let inode = old.follow(DentryInode);
    let alias = old.member(DentryAlias);
    // A name that was unlinked while open is still a way to the file.
    let sole_name = inode.read::<u32>(InodeLinks) == 1
        && inode.follow(InodeAliases) == alias
        && alias.load::<Address>().is_null();
    let from_outside = image.row(from.row()).is_some_and(|row| row.object == Row::OUTSIDE);
    // A pattern has endless names, and each would be a way out of the directory's own object. So
    // only what the process has just written itself may take one.
    // SAFETY: the pointer is a live map value, which is only ever replaced whole.
    let is_draft = unsafe { latest_file().read_volatile() } == old.0;
    let kind = kind_of(old);
    let from_beside = to.has(Place::NAMED)
        && !from.has(Place::NAMED)
        && (!to.has(Place::LOOSE) || is_draft || kind == S_IFLNK)
        && old.follow(DentryParent) == new.follow(DentryParent);
    sole_name && matches!(kind, S_IFREG | S_IFLNK) && (from_outside || from_beside)
}
