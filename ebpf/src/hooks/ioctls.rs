//! Ioctls, of which the hooks see only the request's number.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::{Action, Cause, Image, Key, Ops, Place, Row};

use super::files::is_ungoverned_channel;
use super::subvolumes::loses_snapshot;
use super::symlinks::unfollowed;
use crate::hooks::guard::{Outcome, enforce, forbid, guard, strictest_if_adrift};
use crate::path::locate::{locate_file, walk_to_file};
use crate::sys::abi::*;
use crate::sys::{Address, Current, Typed, argument, pointer_argument, unknown};

/// What a request reaches besides its own file.
const SECOND_FILE: u32 = 1;
const WHOLE_TREE: u32 = 2;

#[lsm(hook = "file_ioctl")]
pub fn file_ioctl(context: LsmContext) -> i32 {
    guard_ioctl(&context, locate_file)
}

/// The shortcuts are slow to load, so a hook that seldom runs goes without them.
#[lsm(hook = "file_ioctl_compat")]
pub fn file_ioctl_compat(context: LsmContext) -> i32 {
    guard_ioctl(&context, walk_to_file)
}

/// Attribute ioctls work on a descriptor opened for reading, so any request that is not known
/// to be a query needs `write`.
fn guard_ioctl(context: &LsmContext, locate: impl Fn(&Current, Typed) -> (Place, Address)) -> i32 {
    let file = pointer_argument::<0>(context).untrusted(FileInode);
    let request = argument::<1>(context) as u32;
    let inode = file.follow(FileInode);
    if inode.follow(InodeSuper).read::<u64>(SuperFlags) & SB_NOUSER != 0 {
        return 0;
    }
    let kind = inode.read::<u16>(InodeMode) & S_IFMT;
    let is_stored = kind == S_IFREG || kind == S_IFDIR;
    if is_stored && (request >> 8 == IOC_TYPE_TERMINAL || maintains_filesystem(request)) {
        return 0;
    }
    let sends = is_stored && request as u16 == BTRFS_IOC_SEND;
    let [by_name, by_either] = BTRFS_IOC_SNAP_DESTROY;
    let destroys = is_stored && (request as u16 == by_name || request as u16 == by_either);
    let is_query = (request >> 30 == IOC_DIRECTION_READ && request != FS_IOC_SET_ENCRYPTION_POLICY)
        || matches!(request, FIBMAP | FIGETBSZ | FS_IOC_FIEMAP)
        || (is_stored && is_xfs_query(request))
        || sends;
    let wanted = if is_query { Ops::READ } else { Ops::WRITE };
    let wanted = Ops(unknown((wanted | Ops::BEYOND_FILE.when(kind == S_IFDIR || sends)).0));
    let reach = unknown(if sends || destroys {
        WHOLE_TREE
    } else {
        u32::from(is_stored && trades_blocks(request))
    });
    enforce(|image| {
        let (place, dentry) = locate(image, file);
        if is_ungoverned_channel(file, place) {
            return Ok(());
        }
        if reach == SECOND_FILE {
            forbid_extent_swap(image, dentry, place)?;
        }
        let is_adrift = reach == WHOLE_TREE && place.has(Place::ANCESTOR);
        let place = Place(unknown(if is_adrift { Place::ADRIFT } else { place }.0));
        let (place, wanted) = strictest_if_adrift(image, place, dentry, wanted);
        guard(image, place, dentry, wanted, Action::Ioctl)?;
        let (request, arguments) = (argument::<1>(context) as u32, argument::<2>(context));
        if dentry.follow(DentrySuper).read::<u64>(SuperMagic) == BTRFS_MAGIC
            && loses_snapshot(image, request, arguments, (place, dentry))
        {
            return unfollowed(image, dentry, Action::Ioctl);
        }
        Ok(())
    })
}

/// These trade blocks with a second file that no hook checks in full, and that may be in any object of
/// the filesystem.
fn forbid_extent_swap(image: &Current, dentry: Address, place: Place) -> Outcome {
    let device = dentry.follow(DentrySuper).read(SuperDevice);
    let root = match image.find(&Key::filesystem(device)) {
        Ok(0) => place,
        listed => Place(listed.unwrap_or(Place::UNKNOWN.0)),
    };
    if root.row() == Row::OUTSIDE {
        return Ok(());
    }
    forbid(image, dentry, [place, root], Action::Ioctl, Cause::Unmediated)
}
