//! The place of a file with one name, remembered by the address of its inode.

use rbac_common::Place;
use rbac_common::kernel::Field::*;

use crate::cache::directories::{may_be_snapshot, place_within};
use crate::cache::places::{Places, Table};
use crate::sys::abi::is_local;
use crate::sys::{Typed, exists, fence};

/// A file is remembered only on a local filesystem, where its place is all that matters.
pub fn place_of_file(file: Typed) -> Option<Place> {
    Places::get()?.find(Table::Files, file.follow(FileInode).address())
}

/// For a file in a directory where its name does not matter.
pub fn place_by_directory(file: Typed, magic: u64) -> Option<Place> {
    let (places, name) = (Places::get()?, Name::begin(file.follow(FileDentry)));
    let place = place_within(places, name.parent())?;
    if place.has(Place::ANCESTOR | Place::LINKS)
        || !has_own_dentry(file)
        || may_be_snapshot(name.dentry)
    {
        return None;
    }
    name.remember(places, file.follow(FileInode), magic, place);
    Some(place)
}

/// On older kernels, the real file behind an overlay's has the overlay's dentry.
pub fn has_own_dentry(file: Typed) -> bool {
    exists(BackingUserDentry)
        || file.follow(FileDentry).follow(DentryInode).address() == file.follow(FileInode).address()
}

/// A dentry, and its sequence count from before anything else of it was read.
#[derive(Clone, Copy)]
pub struct Name {
    pub dentry: Typed,
    sequence: u32,
}

impl Name {
    pub fn begin(dentry: Typed) -> Self {
        let sequence: u32 = dentry.read(DentrySequence);
        fence();
        // An odd count is that of a move under way, and must match no later one.
        Self { dentry, sequence: sequence & !1 }
    }

    pub fn parent(self) -> Typed {
        self.dentry.follow(DentryParent)
    }

    pub fn is_unmoved(self) -> bool {
        fence();
        self.dentry.read::<u32>(DentrySequence) == self.sequence
    }

    /// Keeps `place` for `inode`, if this is its only name and no server or lower layer can rename
    /// it. A name that was removed while the file was open says nothing about the one that is left.
    pub fn remember(self, places: Places, inode: Typed, magic: u64, place: Place) {
        let has_one_name = || inode.read::<u32>(InodeLinks) == 1;
        if is_local(magic)
            && has_one_name()
            && !self.dentry.follow(DentryHashed).address().is_null()
        {
            places
                .keep(Table::Files, inode.address(), place, || self.is_unmoved() && has_one_name());
        }
    }
}
