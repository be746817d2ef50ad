//! From a directory's place to that of a name in it, and which renames keep each file's object.

use core::ops::ControlFlow::{self, Break, Continue};

use bytemuck::{Pod, Zeroable};

use crate::glob::{self, ANSWER, STRIDE, Text, UNREADABLE};
use crate::image::{Image, Place, Row};
use crate::limits::ROWS;
use crate::table::{CHUNK_BYTES, Key, find};

/// For a directory that has policy paths beneath it. `stem` gives the name's
/// [`stem_length`](crate::temporary::stem_length). In the unknown row after a fault.
#[inline(always)]
pub fn child(
    image: &impl Image,
    directory: Place,
    name: impl Text,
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
    let mut lookup =
        Lookup { node: first, at: CHUNK_BYTES as u32, ..Lookup::new(directory, length, stem) };
    image.repeat(&mut lookup, |image, lookup| lookup.step(image, name));
    lookup.place(image)
}

/// Where the next part of a name leads from `node`: to a node, at the name's end to a place, and
/// to zero if no policy path goes that way.
#[inline(always)]
fn follow_chunk(image: &impl Image, node: u32, name: impl Text, at: u32, length: u32) -> u32 {
    let (mut chunk, remaining) = ([0; 2], length.wrapping_sub(at));
    if remaining == 0 || !name.read(at, remaining.min(CHUNK_BYTES as u32), &mut chunk) {
        return UNREADABLE;
    }
    find(image, &Key::name(node, remaining, chunk)).unwrap_or(UNREADABLE)
}

/// What [`child`] does, in steps, for a caller that is in a loop already and has no stack for another.
/// It tries the name, what a temporary name stands for, and then the patterns on each.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Lookup {
    directory: Place,
    length: u32,
    stem: u32,
    attempt: u32,
    /// How far this attempt has come. The node is zero once it has failed.
    node: u32,
    at: u32,
    found: u32,
}

impl Lookup {
    const NAME: u32 = 0;
    const STEM: u32 = 1;
    const STEM_BY_PATTERN: u32 = 2;
    const NAME_BY_PATTERN: u32 = 3;

    #[inline(always)]
    pub fn new(directory: Place, length: u32, stem: u32) -> Self {
        let node = directory.row();
        Self { directory, length, stem, attempt: Self::NAME, node, at: 0, found: UNREADABLE }
    }

    /// Once [`Self::step`] has ended.
    #[inline(always)]
    pub fn place(&self, image: &impl Image) -> Place {
        match (self.found, image.row(self.directory.row())) {
            (UNREADABLE, _) | (_, None) => Place::UNKNOWN,
            (0, Some(row)) => Place::new(row.object, self.directory.0 & Place::LINKS),
            (place, _) => Place(place),
        }
    }

    #[inline(always)]
    pub fn step(&mut self, image: &impl Image, name: impl Text) -> ControlFlow<()> {
        if self.node == 0 {
            return self.begin_next(image);
        }
        let is_whole = self.attempt == Self::NAME || self.attempt == Self::NAME_BY_PATTERN;
        let length = if is_whole { self.length } else { self.stem };
        if self.attempt < Self::STEM_BY_PATTERN {
            self.node = follow_chunk(image, self.node, name, self.at, length);
            self.at = self.at.wrapping_add(CHUNK_BYTES as u32);
            if self.at < length && self.node != UNREADABLE {
                return Continue(());
            }
        } else {
            self.node = glob::advance(image, self.node, name, self.at, length);
            self.at = self.at.wrapping_add(STRIDE);
            if self.node & ANSWER == 0 {
                return Continue(());
            }
            self.node = glob::answer_in(self.node);
        }
        if self.node == 0 {
            return Continue(());
        }
        self.found = self.node | if self.attempt == Self::STEM { Place::MATCHED } else { 0 };
        Break(())
    }

    #[inline(always)]
    fn begin_next(&mut self, image: &impl Image) -> ControlFlow<()> {
        if self.attempt >= Self::NAME_BY_PATTERN {
            self.found = 0;
            return Break(());
        }
        let is_temporary = self.stem != self.length;
        self.attempt = if is_temporary { self.attempt + 1 } else { Self::NAME_BY_PATTERN };
        self.at = 0;
        self.node = match self.attempt {
            Self::STEM => self.directory.row(),
            _ => find(image, &Key::patterns(self.directory.row())).unwrap_or(UNREADABLE),
        };
        if self.stem == 0 { Break(()) } else { Continue(()) }
    }
}

/// Whether giving a file or a directory at `from` the name at `to` would change the object of
/// anything. `None` after a fault.
#[inline(always)]
pub fn crosses(image: &impl Image, from: Place, to: Place, is_directory: bool) -> Option<bool> {
    if is_directory {
        Some(shape_of(image, from)? != shape_of(image, to)?)
    } else {
        Some(image.row(from.row())?.object != image.row(to.row())?.object)
    }
}

/// Whether policy paths lead through a directory by its name, although it is in no object itself.
/// Taking it away would hide what they govern.
#[inline(always)]
pub fn is_on_the_way(image: &impl Image, place: Place) -> bool {
    !place.has(Place::MATCHED)
        && image.row(place.row()).is_none_or(|row| row.object == Row::OUTSIDE)
        && shape_of(image, place) != Some(Row::OUTSIDE)
}

/// The same for two directories if each path beneath one is in the same object as beneath the other.
#[inline(always)]
fn shape_of(image: &impl Image, place: Place) -> Option<u32> {
    if !place.has(Place::ANCESTOR) {
        return Some(place.row());
    }
    let alike = find(image, &Key::alike(place.row())).ok()?;
    Some(if alike == 0 { place.row() } else { alike % ROWS })
}
