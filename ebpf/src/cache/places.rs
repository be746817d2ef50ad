//! Remembered places, by the address of an inode. Each is one word that has the rest of that address
//! in it, so it cannot be read torn or be taken for another's.
//!
//! **No place outlives its image.** The daemon zeroes `places_of` before a switch. It waits for every
//! running hook to end, clears the words, and only then names the new image there. A reader looks at
//! `places_of`, passes a fence, and only then reads a word.
//!
//! **None outlives its inode.** A reader's word depends on the address that it has read, and the word
//! is cleared with a swap before a new inode at that address can be reached.
//!
//! **None outlives a move.** A writer first swaps in a claim, which has the address and the writer's own
//! number but is no place. It reads its grounds again, and makes the claim a place only if it is still
//! there. A mover changes the grounds, swaps, and then clears whatever has the address. So the writer
//! sees the move or loses its claim, however long it is preempted.

use core::mem::offset_of;

use rbac_common::kernel::Field::TaskThread;
use rbac_common::limits::CACHED_DIRECTORIES;
use rbac_common::{Caches, Place};

use crate::sys::{Address, Current, caches, current, fence, in_caches, swap, swap_if};

/// An inode is larger than this, so no two that are alive share the rest of their address.
const INODE_BITS: u32 = 8;
/// Takes the bits above the index to those above the place. The few that fall off are the same for
/// all inodes.
const ADDRESS_SHIFT: u32 = Place::BITS - INODE_BITS - CACHED_DIRECTORIES.ilog2();

const DIRECTORIES: usize = offset_of!(Caches, places);
const FILES: usize = DIRECTORIES + size_of::<[u64; CACHED_DIRECTORIES]>();
/// The bit that every place has. It is the highest that a thread's number can have.
const IS_PLACE: u32 = Place::OUTSIDE.0;

/// Apart, so that a pass over many files displaces no directory.
#[derive(Clone, Copy)]
pub enum Table {
    /// The place of the names in a directory. No rename takes a directory to another object.
    Directories,
    /// The place of a file whose every move the hooks see.
    Files,
}

/// Shows that the words are of one image until this hook ends.
#[derive(Clone, Copy)]
pub struct Places(());

impl Places {
    /// Those of the image in force, for a hook that mixes them with nothing from an image.
    pub fn get() -> Option<Self> {
        (generation() != 0).then(Self::after_fence)
    }

    /// Those of the image with this generation.
    pub fn of(image: u32) -> Option<Self> {
        (generation() == u64::from(image)).then(Self::after_fence)
    }

    fn after_fence() -> Self {
        fence();
        Self(())
    }

    pub fn find(self, table: Table, inode: Address) -> Option<Place> {
        // SAFETY: the word is in a live map.
        let word = unsafe { word_of(table, inode).read_volatile() };
        (is_for(word, inode) && word as u32 & IS_PLACE != 0)
            .then_some(Place(word as u32 % (1 << Place::BITS)))
    }

    /// `still_holds` reads again whatever `place` was worked out from.
    pub fn keep(self, table: Table, inode: Address, place: Place, still_holds: impl Fn() -> bool) {
        let tag = inode.0 << ADDRESS_SHIFT >> Place::BITS << Place::BITS;
        // SAFETY: the word is in a live map, and changes only atomically.
        let word = unsafe { &mut *word_of(table, inode) };
        let thread: u32 = current().read(TaskThread);
        // The sum carries that one bit of the number to the next.
        let claim = tag | u64::from(thread.wrapping_add(thread & IS_PLACE));
        swap(word, claim);
        if still_holds() {
            swap_if(word, claim, tag | u64::from(place.0));
        }
    }
}

pub fn forget(table: Table, inode: Address) {
    let word = word_of(table, inode);
    // SAFETY: the word is in a live map. Clearing a racing store only costs a walk.
    unsafe {
        if is_for(word.read_volatile(), inode) {
            swap(&mut *word, 0);
        }
    }
}

/// For a caller that has just moved or linked the file. Even x86 lets a plain load pass a store.
pub fn forget_moved(inode: Address) {
    swap(&mut 0, 0);
    forget(Table::Files, inode);
}

/// Until the next image. `more` are bits for its header.
pub fn forget_all(image: &Current, more: u32) {
    // In this order: should the daemon name this image afterwards, no directory is remembered, and so
    // no file either.
    image.mark_stale(more);
    // SAFETY: the word is in a live map, and changes only atomically.
    swap(unsafe { &mut (*caches()).places_of }, 0);
}

fn generation() -> u64 {
    // SAFETY: the word is in a live map.
    unsafe { (&raw const (*caches()).places_of).read_volatile() }
}

fn is_for(word: u64, inode: Address) -> bool {
    (word ^ inode.0 << ADDRESS_SHIFT) >> Place::BITS == 0
}

fn word_of(table: Table, inode: Address) -> *mut u64 {
    let index = (inode.0 >> INODE_BITS) as usize % CACHED_DIRECTORIES;
    let words: *mut u64 = match table {
        Table::Directories => in_caches::<DIRECTORIES, _>(),
        Table::Files => in_caches::<FILES, _>(),
    };
    words.wrapping_add(index)
}
