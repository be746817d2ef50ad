//! The place of the names in a directory, remembered by the address of its inode.

use rbac_common::Place;
use rbac_common::kernel::Field::*;
use rbac_common::kernel::SUBVOLUME_INODE;

use crate::cache::places::{Places, Table};
use crate::sys::abi::{S_IFDIR, S_IFMT};
use crate::sys::{Address, Current, Generation, Typed, fence, rounds};

/// How far to look above a directory for one that is remembered.
const LEVELS: usize = 6;

/// The place of the names in `directory`.
pub fn place_within(places: Places, directory: Typed) -> Option<Place> {
    match places.find(Table::Directories, directory.follow(DentryInode).address()) {
        None => inherited_place(places, directory),
        found => found,
    }
}

/// Then its place does not follow from its directory's.
pub fn may_be_snapshot(dentry: Typed) -> bool {
    dentry.follow(DentryInode).read::<u64>(InodeNumber) == SUBVOLUME_INODE
}

/// Beneath a directory that leads to no policy path, every directory has the same place.
fn inherited_place(places: Places, directory: Typed) -> Option<Place> {
    let mut above = directory;
    for _ in rounds(LEVELS) {
        if may_be_snapshot(above) {
            break;
        }
        above = above.follow(DentryParent);
        let inode = above.follow(DentryInode).address();
        let Some(place) = places.find(Table::Directories, inode) else { continue };
        fence();
        if place.has(Place::ANCESTOR) || above.follow(DentryInode).address() != inode {
            return None;
        }
        keep(places, place, || {
            let inode = directory.follow(DentryInode);
            if_directory(inode.address(), inode.read(InodeMode))
        });
        return Some(place);
    }
    None
}

pub fn place_in_directory(image: Generation, inode: Address) -> Option<Place> {
    Places::of(image.0)?.find(Table::Directories, inode)
}

/// For a walk. Every other place is worked out from one that was remembered here.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_remember_directory(generation: u32, dentry: u64, place: u32) -> u32 {
    if let Some(places) = Places::of(generation)
        && Current::of(generation).is_some_and(|image| image.staleness() == 0)
    {
        keep(places, Place(place), || {
            let inode = Address(dentry).follow(DentryInode);
            if_directory(inode, inode.read(InodeMode))
        });
    }
    0
}

/// XFS reuses a deleted directory's inode without waiting for readers, so it is read twice.
fn keep(places: Places, place: Place, read_inode: impl Fn() -> Address) {
    let inode = read_inode();
    if !inode.is_null() {
        places.keep(Table::Directories, inode, place, || read_inode() == inode);
    }
}

/// The inode if it is a directory's, or else null. The walk holds no reference to a parent's
/// dentry, so the kernel may have reused it for a new file.
fn if_directory(inode: Address, mode: u16) -> Address {
    if mode & S_IFMT == S_IFDIR { inode } else { Address::NULL }
}
