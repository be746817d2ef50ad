//! The common cases, without a walk: a filesystem with no object, and a name in or beneath a
//! remembered directory.

use rbac_common::image::{Image, Place, Row};
use rbac_common::kernel::Field::*;

use crate::abi::*;
use crate::children::rbac_child;
use crate::image::Current;
use crate::links::with_binding;
use crate::maps::ungoverned_entry;
use crate::memory::{Address, Typed};
use crate::walk::if_directory;

/// How far to look above a directory for one that is remembered.
const LEVELS: usize = 6;

/// Whether the daemon has found that no policy concerns this filesystem, whoever asks.
#[inline(always)]
pub fn is_ungoverned(filesystem: Typed) -> bool {
    let device: u32 = filesystem.read(SuperDevice);
    // SAFETY: the entry is inside the list.
    let listed = unsafe { ungoverned_entry(device).read_volatile() };
    // A load that faults reads as zero, and so does an empty entry.
    listed == device && device != 0
}

#[inline(always)]
pub fn remembered_place(image: &Current, dentry: Typed) -> Option<Place> {
    let parent = dentry.follow(DentryParent);
    let mut place = match image.cached(parent.follow(DentryInode).address()) {
        Some(place) => place,
        None => inherited_place(image, parent)?,
    };
    if !place.has(Place::ANCESTOR | Place::LINKS) {
        return Some(place);
    }
    if place.has(Place::ANCESTOR) {
        place = match image.cached(dentry.follow(DentryInode).address()) {
            Some(own) => own,
            None => place_by_name(image, dentry, parent.address(), place)?,
        };
    }
    Some(with_binding(image, place, dentry.address()))
}

#[inline(always)]
fn place_by_name(
    image: &Current,
    dentry: Typed,
    parent: Address,
    directory: Place,
) -> Option<Place> {
    // A rename between reading the parent and the name could pair one with another's.
    let sequence: u32 = dentry.read(DentrySequence);
    let is_unmoved = || dentry.read::<u32>(DentrySequence) == sequence;
    if sequence & 1 != 0
        || dentry.follow(DentryParent).address() != parent
        || dentry.address() == parent
    {
        return None;
    }
    let (name, length) = (dentry.follow(DentryName).address(), dentry.read(DentryNameLength));
    let place = Place(rbac_child(image.generation(), directory.0, name.0, length));
    if !is_unmoved() {
        return None;
    }
    // What lies at an enforced policy path can only move within its object, and is forgotten then.
    if place.0 & (Place::NAMED | Place::ANCESTOR) == Place::NAMED
        && image.row(place.row()).is_some_and(|row| row.has(Row::ENFORCED_WITHIN))
        && moves_only_through_hooks(dentry)
    {
        image.remember(place.beneath(), || {
            let inode = dentry.follow(DentryInode).address();
            if is_unmoved() { inode } else { Address::NULL }
        });
    }
    Some(place)
}

/// It has no other name, and no server or lower layer can rename it.
#[inline(always)]
fn moves_only_through_hooks(dentry: Typed) -> bool {
    let magic: u64 = dentry.follow(DentrySuper).read(SuperMagic);
    matches!(magic, EXT4_MAGIC | XFS_MAGIC | BTRFS_MAGIC | TMPFS_MAGIC)
        && dentry.follow(DentryInode).address().read::<u32>(InodeLinks) == 1
}

/// Beneath a directory that leads to no policy path, every directory has the same place.
#[inline(always)]
fn inherited_place(image: &Current, directory: Typed) -> Option<Place> {
    let mut above = directory;
    for _ in 0..LEVELS {
        above = above.follow(DentryParent);
        let inode = above.follow(DentryInode).address();
        let Some(place) = image.cached(inode) else { continue };
        if place.has(Place::ANCESTOR) || above.follow(DentryInode).address() != inode {
            return None;
        }
        image.remember(place, || {
            let inode = directory.follow(DentryInode);
            if_directory(inode.address(), inode.read(InodeMode))
        });
        return Some(place);
    }
    None
}
