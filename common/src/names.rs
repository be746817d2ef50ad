//! From a directory's place to that of a name in it, and which renames keep each file's object.

use core::ops::ControlFlow::{self, Break, Continue};

use crate::glob::{self, ANSWER, STRIDE, Text, UNREADABLE};
use crate::image::{Image, Place, Repeat, Row, Step};
use crate::limits::ROWS;
use crate::ops::Ops;
use crate::table::{CHUNK_BYTES, Key};
use crate::temporary::Cut;

/// A file's name.
pub trait Name: Text {
    /// The hooks keep one copy of this.
    fn cut(self, length: u32) -> Cut {
        Cut::of(self, length)
    }
}

impl Name for &[u8] {}

/// For a directory that has policy paths beneath it. In the unknown row after a fault.
pub fn child<T: Name>(
    image: &(impl Image + Repeat<Lookup<T>>),
    directory: Place,
    name: T,
    length: u32,
) -> Place {
    let first = follow_chunk(image, directory.row(), name, 0, length);
    if first == UNREADABLE {
        return Place::UNKNOWN;
    }
    if first != 0 && length <= CHUNK_BYTES as u32 {
        return Place(first);
    }
    let (cut, Some(row)) = (name.cut(length), image.row(directory.row())) else {
        return Place::UNKNOWN;
    };
    if first == 0 && cut.0 == length && !row.has(Row::PATTERNS) {
        return Place::new(row.object, directory.0 & Place::LINKS);
    }
    let mut lookup = Lookup::new(directory, name, length, cut);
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
/// and then the patterns on each. A name that none of these has may be a copy of a policy path.
#[repr(C)]
pub struct Lookup<T> {
    pub name: T,
    /// The best so far. In the unknown row at first, and after a fault.
    pub place: Place,
    directory: Place,
    length: u32,
    cut: Cut,
    attempt: u64,
    /// How far this attempt has come. The node is zero once it has failed.
    node: u32,
    at: u32,
}

const NAME: u64 = 0;
const STEM: u64 = 1;
const STEM_BY_PATTERN: u64 = 2;
const NAME_BY_PATTERN: u64 = 3;
const ORIGINAL: u64 = 4;
const ORIGINAL_BY_PATTERN: u64 = 5;

const fn is_by_pattern(attempt: u64) -> bool {
    (1u64 << STEM_BY_PATTERN | 1 << NAME_BY_PATTERN | 1 << ORIGINAL_BY_PATTERN) >> (attempt & 7) & 1
        != 0
}

impl<I: Image, T: Name> Step<I> for Lookup<T> {
    fn step(&mut self, image: &I) -> ControlFlow<()> {
        if self.node == 0 {
            return self.begin_next(image);
        }
        let is_whole = self.attempt == NAME || self.attempt == NAME_BY_PATTERN;
        let length = if is_whole { self.length } else { self.cut.end() };
        if is_by_pattern(self.attempt) {
            self.node = glob::advance(image, self.node, self.name, self.at, length);
            self.at = self.at.wrapping_add(STRIDE);
            if self.node & ANSWER == 0 {
                return Continue(());
            }
            self.node = glob::answer_in(self.node);
        } else {
            self.node = follow_chunk(image, self.node, self.name, self.at, length);
            self.at = self.at.wrapping_add(CHUNK_BYTES as u32);
            if self.at < length && self.node != UNREADABLE {
                return Continue(());
            }
        }
        // A directory on the way to a policy path has no copies.
        if self.attempt >= ORIGINAL && self.node & Place::NAMED == 0 {
            self.node = 0;
        }
        if self.node == 0 {
            return Continue(());
        }
        let flags = match self.attempt {
            STEM => Place::MATCHED,
            ORIGINAL.. => Place::MATCHED | Place::LOOSE,
            _ => 0,
        };
        self.place =
            if self.node == UNREADABLE { Place::UNKNOWN } else { Place(self.node | flags) };
        // A pattern that only leads through the name counts if it is no copy.
        if self.attempt == NAME_BY_PATTERN && self.node & Place::NAMED == 0 {
            self.node = 0;
            return Continue(());
        }
        Break(())
    }
}

impl<T: Name> Lookup<T> {
    pub fn new(directory: Place, name: T, length: u32, cut: Cut) -> Self {
        let node = directory.row();
        Self { name, place: Place::UNKNOWN, directory, length, cut, attempt: NAME, node, at: 0 }
    }

    fn begin_next(&mut self, image: &impl Image) -> ControlFlow<()> {
        self.attempt = match self.attempt {
            NAME if !self.cut.is_temporary() => NAME_BY_PATTERN,
            ORIGINAL_BY_PATTERN => {
                self.cut = self.cut.next(|length| self.name.cut(length));
                ORIGINAL
            }
            attempt => attempt + 1,
        };
        if self.cut.0 == 0 {
            self.place = Place::UNKNOWN;
            return Break(());
        }
        if self.attempt == ORIGINAL && !self.cut.has_suffix() {
            if let Some(row) =
                image.row(self.directory.row()).filter(|_| self.place == Place::UNKNOWN)
            {
                self.place = Place::new(row.object, self.directory.0 & Place::LINKS);
            }
            return Break(());
        }
        (self.at, self.node) = (self.cut.start(), self.directory.row());
        if is_by_pattern(self.attempt) {
            self.node = image.find(&Key::patterns(self.node)).unwrap_or(UNREADABLE);
        }
        Continue(())
    }
}

/// The place of a snapshot's top, whose name has the place `named`. It has its source's objects,
/// unless the policy names it or it has been put in another object that takes a role to read. `None` after a fault.
pub fn of_snapshot(image: &impl Image, origin: u32, named: Place) -> Option<Place> {
    let Some((_, entry)) = image.entry(&Key::origin(origin)).ok()? else { return Some(named) };
    let (source, around) = (Place(entry.value as u32), (entry.value >> 32) as u32);
    let is_own =
        named.has(Place::NAMED) || (named.has(Place::ANCESTOR) && !named.has(Place::LOOSE));
    let row = image.row(named.row())?;
    let is_apart = row.needs_role(Ops::READ)
        && row.object != around
        && row.object != image.row(source.row())?.object;
    Some(if is_own || is_apart { named } else { source })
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
