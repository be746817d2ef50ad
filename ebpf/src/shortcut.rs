//! The common case, without a walk: a name in a remembered directory.

use rbac_common::image::Place;
use rbac_common::kernel::Field::*;
use rbac_common::table::CHUNK_BYTES;

use crate::image::Current;
use crate::locate::with_binding;
use crate::memory::{Address, Typed};
use crate::walk::{follow_chunk, place_of_unnamed_child};

/// Longer names that begin like a policy path's are left to the walk.
const CHUNKS: usize = 2;

#[inline(always)]
pub fn remembered_place(image: &Current, file: Typed) -> Option<Place> {
    let dentry = file.follow(FileDentry);
    if dentry.follow(DentryInode).address() != file.follow(FileInode).address() {
        return None;
    }
    remembered_place_of(image, dentry)
}

#[inline(always)]
pub fn remembered_place_of(image: &Current, dentry: Typed) -> Option<Place> {
    let parent = dentry.follow(DentryParent);
    let mut place = image.cached(parent.follow(DentryInode).address())?;
    if place.has(Place::ANCESTOR) {
        // A rename between reading the parent and the name could pair one with another's.
        let sequence: u32 = dentry.read(DentrySequence);
        let parent = parent.address();
        if sequence & 1 != 0
            || dentry.follow(DentryParent).address() != parent
            || dentry.address() == parent
        {
            return None;
        }
        let (name, length) = (dentry.follow(DentryName).address(), dentry.read(DentryNameLength));
        place = Place(rbac_child(image.generation(), place.0, name.0, length));
        if place.0 == 0 || dentry.read::<u32>(DentrySequence) != sequence {
            return None;
        }
    }
    Some(with_binding(image, place, dentry.address()))
}

/// The place of a name in a directory that has policy paths beneath it; zero to ask the walk.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_child(generation: u32, directory: u32, name: u64, length: u32) -> u32 {
    let Some(image) = Current::of(generation).filter(|_| length != 0) else { return 0 };
    let directory = Place(directory);
    let (mut node, mut name, mut remaining) = (directory.row(), Address(name), length);
    for _ in 0..CHUNKS {
        node = match follow_chunk(&image, node, name, remaining) {
            None => return 0,
            Some(0) => return place_of_unnamed_child(&image, directory).map_or(0, |place| place.0),
            Some(place) if remaining <= CHUNK_BYTES as u32 => return place,
            Some(node) => node,
        };
        (name, remaining) = (name.plus(CHUNK_BYTES as u64), remaining - CHUNK_BYTES as u32);
    }
    0
}
