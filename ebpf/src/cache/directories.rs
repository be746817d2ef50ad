//! The place of the names in a directory, remembered by the address of its inode.

use rbac_common::image::Place;
use rbac_common::kernel::Field::*;

use crate::cache::places::{Places, Table};
use crate::sys::abi::{S_IFDIR, S_IFMT};
use crate::sys::image::Current;
use crate::sys::memory::{Address, Typed};
use crate::sys::runtime::fence;

/// How far to look above a directory for one that is remembered.
const LEVELS: usize = 6;

/// The place of the names in `directory`.
#[inline(always)]
pub fn place_within(places: Places, directory: Typed) -> Option<Place> {
    match places.find(Table::Directories, directory.follow(DentryInode).address()) {
        None => inherited_place(places, directory),
        found => found,
    }
}

/// Beneath a directory that leads to no policy path, every directory has the same place.
#[inline(always)]
fn inherited_place(places: Places, directory: Typed) -> Option<Place> {
    let mut above = directory;
    for _ in 0..LEVELS {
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

#[inline(always)]
pub fn place_in_directory(image: &Current, inode: Address) -> Option<Place> {
    Places::of(image)?.find(Table::Directories, inode)
}

/// For a walk. Every other place is worked out from one that was remembered here.
#[inline(always)]
pub fn remember_directory(image: &Current, dentry: Address, place: Place) {
    if let Some(places) = Places::of(image).filter(|_| image.staleness() == 0) {
        keep(
            places,
            place,
            #[inline(always)]
            || {
                let inode = dentry.follow(DentryInode);
                if_directory(inode, inode.read(InodeMode))
            },
        );
    }
}

/// XFS reuses a deleted directory's inode without waiting for readers, so it is read twice.
#[inline(always)]
fn keep(places: Places, place: Place, read_inode: impl Fn() -> Address) {
    let inode = read_inode();
    if !inode.is_null() {
        places.keep(Table::Directories, inode, place, || read_inode() == inode);
    }
}

/// The inode if it is a directory's, or else null. The walk holds no reference to a parent's
/// dentry, so the kernel may have reused it for a new file.
#[inline(always)]
fn if_directory(inode: Address, mode: u16) -> Address {
    if mode & S_IFMT == S_IFDIR { inode } else { Address::NULL }
}
