//! Which place a file has, by whatever route it was reached.

use rbac_common::image::{Image, Place};
use rbac_common::kernel::BtrfsLayout;
use rbac_common::kernel::Field::*;
use rbac_common::table::{Identity, Key, find};

use crate::abi::{BTRFS_MAGIC, S_IFDIR, S_IFMT};
use crate::image::Current;
use crate::memory::{Address, Typed};
use crate::shortcut::remembered_place;
use crate::walk::place_of_name;

/// An open file's place, and its dentry.
#[inline(always)]
pub fn locate_file(image: &Current, file: Typed) -> (Place, Address) {
    let dentry = file.follow(FileDentry);
    if dentry.follow(DentryInode).address() == file.follow(FileInode).address()
        && let Some(place) = remembered_place(image, dentry)
    {
        return (place, dentry.address());
    }
    let dentry = real_dentry(file.address());
    (place_of(image, dentry), dentry)
}

/// Before Linux 6.5, the real file behind an overlay's carries the overlay's dentry. Any name of
/// its inode will do instead, since all of a file's names are in one object.
#[inline(always)]
pub fn real_dentry(file: Address) -> Address {
    let dentry = file.follow(FileDentry);
    let inode = file.follow(FileInode);
    if dentry.follow(DentryInode) == inode {
        return dentry;
    }
    let alias = inode.follow(InodeAliases);
    if alias.is_null() { alias } else { alias.container(DentryAlias) }
}

/// The place of the file that `dentry` names, or of the name if there is no file yet.
#[inline(always)]
pub fn place_of(image: &Current, dentry: Address) -> Place {
    with_binding(image, place_of_name(image, dentry), dentry)
}

/// From the place of a file's name to that of the file.
#[inline(always)]
pub fn with_binding(image: &Current, place: Place, dentry: Address) -> Place {
    if !place.has(Place::LINKS) {
        return place;
    }
    match Place(rbac_linked_place(image.generation(), dentry.0)) {
        Place(0) => place,
        bound => Place(bound.0 | (place.0 & Place::NAMED)),
    }
}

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
    // An overlay's inodes have no generation, so a lone file may just have a bound one's number.
    let is_lone = inode.read::<u32>(InodeLinks) <= 1;
    if file.generation == 0 && is_lone {
        return 0;
    }
    let bound = match find(&image, &Key::link(file)) {
        Ok(0) if !is_lone && inode.read::<u16>(InodeMode) & S_IFMT != S_IFDIR => {
            find(&image, &Key::other_links(file.device))
        }
        bound => bound,
    };
    bound.unwrap_or(Place::UNKNOWN.0)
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
