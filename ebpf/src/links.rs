//! Files with several names, which are in one object by whichever they are reached.

use rbac_common::image::{Image, Place};
use rbac_common::kernel::BtrfsLayout;
use rbac_common::kernel::Field::*;
use rbac_common::table::{Identity, Key, entry, find};

use crate::abi::{BTRFS_MAGIC, S_IFDIR, S_IFMT};
use crate::image::Current;
use crate::memory::Address;

/// From the place of a file's name to that of the file.
#[inline(always)]
pub fn with_binding(image: &Current, place: Place, dentry: Address) -> Place {
    if !place.has(Place::LINKS) {
        return place;
    }
    let mut bound = rbac_linked_place(image.generation(), dentry.0);
    if bound == UNBOUND {
        bound = rbac_unsearched_place(image.generation(), dentry.0, place.row());
    }
    if bound == 0 { place } else { Place(bound | (place.0 & Place::NAMED)) }
}

/// The file has another name, and is bound to no object. No place has this value.
const UNBOUND: u32 = 1;

/// Files that had several names before the policy came are bound to their object by inode.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_linked_place(generation: u32, dentry: u64) -> u32 {
    let Some(image) = Current::of(generation) else { return Place::UNKNOWN.0 };
    let inode = Address(dentry).follow(DentryInode);
    if inode.is_null() {
        return 0;
    }
    let file = identity(inode, image.header().btrfs);
    let links: u32 = inode.read(InodeLinks);
    // An overlay's inodes have no generation, so a lone file may just have a bound one's number.
    if file.generation == 0 && links <= 1 {
        return 0;
    }
    match find(&image, &Key::link(file)) {
        Ok(0) if inode.read::<u16>(InodeMode) & S_IFMT == S_IFDIR => 0,
        // A name that was removed while the file was open is a second name too.
        Ok(0) if links > 1 || (links == 1 && Address(dentry).follow(DentryHashed).is_null()) => {
            UNBOUND
        }
        bound => bound.unwrap_or(Place::UNKNOWN.0),
    }
}

/// Until a search has ended, a file's other name may be in any tree that it has yet to read.
/// Zero if the place of the name, in `row`, stands all the same.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_unsearched_place(generation: u32, dentry: u64, row: u32) -> u32 {
    let Some(image) = Current::of(generation) else { return Place::UNKNOWN.0 };
    let inode = Address(dentry).follow(DentryInode);
    let device = inode.follow(InodeSuper).read(SuperDevice);
    let doubt = match entry(&image, &Key::other_links(device)) {
        Ok(Some((_, entry))) => entry.value,
        Ok(None) => return 0,
        Err(_) => return Place::UNKNOWN.0,
    };
    // Each new name dates the inode anew.
    if inode.read::<u64>(InodeChanged) < doubt >> 32 {
        return 0;
    }
    let object = image.row(row).map_or(0, |row| row.object);
    match find(&image, &Key::settled_object(device, object)) {
        Ok(0) | Err(_) => doubt as u32,
        Ok(_) => 0,
    }
}

#[inline(always)]
pub fn identity(inode: Address, btrfs: BtrfsLayout) -> Identity {
    let filesystem = inode.follow(InodeSuper);
    let subvolume = if btrfs.number != 0 && filesystem.read::<u64>(SuperMagic) == BTRFS_MAGIC {
        let subvolume: Address = inode.plus(i64::from(btrfs.subvolume) as u64).load();
        subvolume.plus(btrfs.number.into()).load()
    } else {
        0
    };
    Identity {
        inode: inode.read(InodeNumber),
        device: filesystem.read(SuperDevice),
        generation: inode.read(InodeGeneration),
        subvolume,
        reserved: 0,
    }
}
