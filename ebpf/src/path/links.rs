//! Files with several names, which are in one object by whichever they are reached.

use rbac_common::kernel::BtrfsLayout;
use rbac_common::kernel::Field::*;
use rbac_common::limits::LINKS_ALIKE;
use rbac_common::{Header, Identity, Image, Key, Place, mix};

use crate::path::snapshots::{family_of, rbac_top_of, volume_of, volume_of_source};
use crate::sys::abi::{S_IFDIR, S_IFMT, is_local};
use crate::sys::{Address, Current, Generation, table};

/// From the place of a file's name to that of the file.
pub fn with_binding(image: &Current, place: Place, dentry: Address) -> Place {
    if !place.has(Place::LINKS) && image.staleness() & Header::TORN == 0 {
        return place;
    }
    let mut bound = rbac_linked_place(image.generation(), dentry.0, place.row());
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
pub extern "C" fn rbac_linked_place(generation: u32, dentry: u64, row: u32) -> u32 {
    let Some(image) = Current::of(generation) else { return Place::UNKNOWN.0 };
    let inode = Address(dentry).follow(DentryInode);
    if inode.is_null() || rbac_has_no_identity(inode.0) != 0 {
        return 0;
    }
    let (top, links) = (Address(rbac_top_of(dentry)), inode.read::<u32>(InodeLinks));
    let mut bound = rbac_bound_in(generation, volume_of(top, image.header().btrfs), inode.0);
    if bound == 0
        && links > 1
        && let source @ 1.. = volume_of_source(&image, top, Place::new(row, 0))
    {
        bound = rbac_bound_in(generation, source, inode.0);
    }
    match bound {
        0 if inode.read::<u16>(InodeMode) & S_IFMT == S_IFDIR => 0,
        // A name that was removed while the file was open is a second name too.
        0 if links > 1 || (links == 1 && Address(dentry).follow(DentryHashed).is_null()) => UNBOUND,
        bound => bound,
    }
}

/// An overlay's inodes have no generation, so a lone file may just have a bound one's number.
/// On a disk, only files from the making of its image have none, and no later file is like them.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_has_no_identity(inode: u64) -> u32 {
    let inode = Address(inode);
    u32::from(
        inode.read::<u32>(InodeGeneration) == 0
            && inode.read::<u32>(InodeLinks) <= 1
            && !is_local(inode.follow(InodeSuper).read(SuperMagic)),
    )
}

/// Until a search has ended, a file's other name may be in any tree that it has yet to read.
/// Zero if the place of the name, in `row`, stands all the same.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_unsearched_place(generation: u32, dentry: u64, row: u32) -> u32 {
    let Some(image) = Current::of(generation) else { return Place::UNKNOWN.0 };
    if image.staleness() & Header::TORN != 0 {
        return Place::UNKNOWN.0;
    }
    let inode = Address(dentry).follow(DentryInode);
    let device = inode.follow(InodeSuper).read(SuperDevice);
    let doubt = match image.entry(&Key::other_links(device)) {
        Ok(Some((_, entry))) => entry.value,
        Ok(None) => return 0,
        Err(_) => return Place::UNKNOWN.0,
    };
    // Each new name dates the inode anew.
    if inode.read::<u64>(InodeChanged) < doubt >> 32 {
        return 0;
    }
    let object = image.row(row).map_or(0, |row| row.object);
    let mark = mark_of(&image, inode, object);
    if rbac_is_marked(mark) != 0 {
        return 0;
    }
    match image.find(&Key::settled_object(device, object)) {
        Ok(0) | Err(_) => doubt as u32,
        Ok(_) => 0,
    }
}

/// Nonzero if no search for links is under way on the inode's filesystem.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_is_searched(generation: u32, inode: u64) -> u32 {
    let device = Address(inode).follow(InodeSuper).read(SuperDevice);
    u32::from(Generation(generation).find(&Key::other_links(device)) == Ok(0))
}

/// For a file in `row` that is getting a name in the same object. If it has had only one, no search
/// can find it elsewhere. Package managers, git and mail servers make and remove such names all day.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_note_link(generation: u32, dentry: u64, row: u32) -> u32 {
    let Some(image) = Current::of(generation) else { return 0 };
    let inode = Address(dentry).follow(DentryInode);
    let Some(row) = image.row(row).filter(|_| inode.read::<u32>(InodeLinks) <= 1) else { return 0 };
    let mark = mark_of(&image, inode, row.object);
    let marks = marks_like(mark);
    (0..LINKS_ALIKE).fold(mark, |newer, index| {
        // SAFETY: the word is in a live map, and one store replaces it. A race only loses a mark.
        unsafe {
            let older = marks.add(index).read_volatile();
            marks.add(index).write_volatile(newer);
            older
        }
    });
    0
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_is_marked(mark: u64) -> u32 {
    let marks = marks_like(mark);
    // SAFETY: the word is in a live map.
    u32::from((0..LINKS_ALIKE).any(|index| unsafe { marks.add(index).read_volatile() } == mark))
}

/// The first of `LINKS_ALIKE`, which is the latest.
fn marks_like(mark: u64) -> *mut u64 {
    table!(linked, mark & !(LINKS_ALIKE as u64 - 1))
}

/// A new search may be of a tree that has only one of the file's names, so it voids every mark.
fn mark_of(image: &Current, inode: Address, object: u32) -> u64 {
    let version = u64::from(inode.read::<u32>(InodeGeneration)) << 32 | u64::from(object);
    mix(mix(mix(mix(image.header().search) ^ inode.0) ^ inode.read::<u64>(InodeNumber)) ^ version)
}

pub fn identity(dentry: Address, btrfs: BtrfsLayout) -> Identity {
    let top = Address(rbac_top_of(dentry.0));
    let own = identity_in(volume_of(top, btrfs), dentry.follow(DentryInode));
    Identity { family: family_of(top, btrfs), ..own }
}

fn identity_in(volume: u32, inode: Address) -> Identity {
    Identity {
        inode: inode.read(InodeNumber),
        device: inode.follow(InodeSuper).read(SuperDevice),
        generation: inode.read(InodeGeneration),
        family: 0,
        volume,
    }
}

/// The place that the inode is bound to if it is taken to be in this volume, or zero.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_bound_in(generation: u32, volume: u32, inode: u64) -> u32 {
    let key = Key::link(identity_in(volume, Address(inode)));
    Generation(generation).find(&key).unwrap_or(Place::UNKNOWN.0)
}
