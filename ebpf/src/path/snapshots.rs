//! A snapshot has the objects of its source. Its top directory is known by what the two share, so
//! the daemon need never have seen it.

use rbac_common::kernel::Field::*;
use rbac_common::kernel::SUBVOLUME_INODE;
use rbac_common::{Image, Key, Place, names};

use crate::path::links::identity;
use crate::sys::abi::BTRFS_MAGIC;
use crate::sys::{Address, Current, Generation};

/// For a btrfs subvolume's top: its origin, if the policy has paths in one with the same. Otherwise zero.
pub fn origin_of_subvolume(image: Generation, dentry: Address) -> u32 {
    let is_top = dentry.follow(DentryInode).read::<u64>(InodeNumber) == SUBVOLUME_INODE;
    if is_top { rbac_origin(image.0, dentry.0, 1) } else { 0 }
}

/// The same for any name on a filesystem of another kind.
pub fn origin_of_filesystem(image: Generation, dentry: Address) -> u32 {
    rbac_origin(image.0, dentry.follow(DentrySuper).follow(SuperRoot).0, 0)
}

/// After a fault it gives an origin all the same, whose place is then unknown.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_origin(generation: u32, dentry: u64, on_btrfs: u32) -> u32 {
    let Some(image) = Current::of(generation) else { return 1 };
    let inode = Address(dentry).follow(DentryInode);
    if u32::from(inode.follow(InodeSuper).read::<u64>(SuperMagic) == BTRFS_MAGIC) != on_btrfs {
        return 0;
    }
    let origin = identity(inode, image.header().btrfs).origin();
    if image.find(&Key::origin(origin)) == Ok(0) { 0 } else { origin }
}

/// See [`names::of_snapshot`].
pub fn place_of_snapshot(image: Generation, origin: u32, named: Place) -> Place {
    if origin == 0 { named } else { Place(rbac_place_of_snapshot(image.0, origin, named.0)) }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_place_of_snapshot(generation: u32, origin: u32, named: u32) -> u32 {
    let Some(image) = Current::of(generation) else { return Place::UNKNOWN.0 };
    names::of_snapshot(&image, origin, Place(named)).map_or(Place::UNKNOWN.0, |place| place.0)
}
