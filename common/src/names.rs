//! From a directory's place to that of a name in it, and which renames keep each file's object.

use core::ops::ControlFlow::{self, Break, Continue};

use crate::glob::{self, ANSWER, STRIDE, Text, UNREADABLE};
use crate::image::{Image, Place, Repeat, Row, Step};
use crate::limits::ROWS;
use crate::table::{CHUNK_BYTES, Key};

/// For a directory that has policy paths beneath it. `stem` gives the name's
/// [`stem_length`](crate::temporary::stem_length). In the unknown row after a fault.
pub fn child<T: Text>(
    image: &(impl Image + Repeat<Lookup<T>>),
    directory: Place,
    name: T,
    length: u32,
    stem: impl FnOnce() -> u32,
) -> Place {
    let first = follow_chunk(image, directory.row(), name, 0, length);
    if first == UNREADABLE {
        return Place::UNKNOWN;
    }
    if first != 0 && length <= CHUNK_BYTES as u32 {
        return Place(first);
    }
    let (stem, Some(row)) = (stem(), image.row(directory.row())) else { return Place::UNKNOWN };
    if first == 0 && stem == length && !row.has(Row::PATTERNS) {
        return Place::new(row.object, directory.0 & Place::LINKS);
    }
    let mut lookup = Lookup::new(directory, name, length, stem);
    (lookup.node, lookup.at) = (first, CHUNK_BYTES as u32);
    image.repeat(&mut lookup);
    lookup.place
}

/// Where the next part of a name leads from `node`: to a node, at the name's end to a place, and
/// to zero if no policy path goes that way.
fn follow_chunk(image: &impl Image, node: u32, name: impl Text, at: u32, length: u32) -> u32 {
    let (mut chunk, remaining) = ([0; 2], length.wrapping_sub(at));
    if remaining == 0 || !name.read(at, remaining.min(CHUNK_BYTES as u32), &mut chunk) {
        return UNREADABLE;
    }
    image.find(&Key::name(node, remaining, chunk)).unwrap_or(UNREADABLE)
}

/// The search for a name's place in a directory. It tries the name, what a temporary name stands for,
/// and then the patterns on each.
#[repr(C)]
pub struct Lookup<T> {
    pub name: T,
    /// In the unknown row until the search has ended, and after a fault.
    pub place: Place,
    directory: Place,
    length: u32,
    stem: u32,
    attempt: u64,
    /// How far this attempt has come. The node is zero once it has failed.
    node: u32,
    at: u32,
}

const NAME: u64 = 0;
const STEM: u64 = 1;
const STEM_BY_PATTERN: u64 = 2;
const NAME_BY_PATTERN: u64 = 3;

impl<I: Image, T: Text> Step<I> for Lookup<T> {
    fn step(&mut self, image: &I) -> ControlFlow<()> {
        if self.node == 0 {
            return self.begin_next(image);
        }
        let is_whole = self.attempt == NAME || self.attempt == NAME_BY_PATTERN;
        let length = if is_whole { self.length } else { self.stem };
        if self.attempt < STEM_BY_PATTERN {
            self.node = follow_chunk(image, self.node, self.name, self.at, length);
            self.at = self.at.wrapping_add(CHUNK_BYTES as u32);
            if self.at < length && self.node != UNREADABLE {
                return Continue(());
            }
        } else {
            self.node = glob::advance(image, self.node, self.name, self.at, length);
            self.at = self.at.wrapping_add(STRIDE);
            if self.node & ANSWER == 0 {
                return Continue(());
            }
            self.node = glob::answer_in(self.node);
        }
        if self.node == 0 {
            return Continue(());
        }
        if self.node != UNREADABLE {
            self.place = Place(self.node | if self.attempt == STEM { Place::MATCHED } else { 0 });
        }
        Break(())
    }
}

impl<T: Text> Lookup<T> {
    pub fn new(directory: Place, name: T, length: u32, stem: u32) -> Self {
        let node = directory.row();
        Self { name, place: Place::UNKNOWN, directory, length, stem, attempt: NAME, node, at: 0 }
    }

    fn begin_next(&mut self, image: &impl Image) -> ControlFlow<()> {
        if self.attempt >= NAME_BY_PATTERN {
            if let Some(row) = image.row(self.directory.row()) {
                self.place = Place::new(row.object, self.directory.0 & Place::LINKS);
            }
            return Break(());
        }
        let is_temporary = self.stem != self.length;
        self.attempt = if is_temporary { self.attempt + 1 } else { NAME_BY_PATTERN };
        self.at = 0;
        self.node = match self.attempt {
            STEM => self.directory.row(),
            _ => image.find(&Key::patterns(self.directory.row())).unwrap_or(UNREADABLE),
        };
        if self.stem == 0 { Break(()) } else { Continue(()) }
    }
}

/// Whether giving a file or a directory at `from` the name at `to` would change the object of
/// anything. `None` after a fault.
pub fn crosses(image: &impl Image, from: Place, to: Place, is_directory: bool) -> Option<bool> {
    if is_directory {
        Some(shape_of(image, from)? != shape_of(image, to)?)
    } else {
        Some(image.row(from.row())?.object != image.row(to.row())?.object)
    }
}

/// Whether policy paths lead through a directory by its name, although it is in no object itself.
/// Taking it away would hide what they govern.
pub fn is_on_the_way(image: &impl Image, place: Place) -> bool {
    !place.has(Place::MATCHED)
        && image.row(place.row()).is_none_or(|row| row.object == Row::OUTSIDE)
        && shape_of(image, place) != Some(Row::OUTSIDE)
}

/// The same for two directories if each path beneath one is in the same object as beneath the other.
fn shape_of(image: &impl Image, place: Place) -> Option<u32> {
    if !place.has(Place::ANCESTOR) {
        return Some(place.row());
    }
    let alike = image.find(&Key::alike(place.row())).ok()?;
    Some(if alike == 0 { place.row() } else { alike % ROWS })
}
