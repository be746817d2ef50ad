//! Matches a name against many patterns at once, by an automaton in the image.
//!
//! A state is [`STATE_WORDS`] words, one for each byte, and is known by the index of its first. The
//! word for NUL is the answer for a name that ends there.

use core::ops::ControlFlow::{self, Break, Continue};

use crate::image::{Image, Repeat, Step};
use crate::table::CHUNK_BYTES;

pub const STATE_WORDS: usize = 256;
/// Marks a word that is an answer rather than a state. The answer zero is no match.
pub const ANSWER: u32 = 1 << 31;
/// The name or the image could not be read. Not an `Option`, whose undefined half the compiler may
/// spill, which the verifier refuses.
pub const UNREADABLE: u32 = u32::MAX;

/// The bytes of a name, in the kernel's memory or in ours.
pub trait Text: Copy {
    /// Copies `count` bytes, from 1 to [`CHUNK_BYTES`], and fills up with zeros. False on a fault.
    #[must_use]
    fn read(self, at: u32, count: u32, chunk: &mut [u64; 2]) -> bool;
}

impl Text for &[u8] {
    fn read(self, at: u32, count: u32, chunk: &mut [u64; 2]) -> bool {
        let Some(bytes) = self.get(at as usize..(at + count) as usize) else { return false };
        let mut padded = [0; CHUNK_BYTES];
        padded[..bytes.len()].copy_from_slice(bytes);
        *chunk = bytemuck::cast(padded);
        true
    }
}

/// How many bytes [`advance`] takes.
pub const STRIDE: u32 = 8;

/// From `state`, over the next bytes of a name of this `length`. An answer has [`ANSWER`] set.
pub fn advance(image: &impl Image, mut state: u32, name: impl Text, at: u32, length: u32) -> u32 {
    let (mut chunk, count) = ([0; 2], length.wrapping_sub(at).min(STRIDE));
    if count != 0 && !name.read(at, count, &mut chunk) {
        return UNREADABLE;
    }
    let mut bytes = chunk[0];
    // Hidden, or the compiler would write out each round.
    for _ in 0..core::hint::black_box(STRIDE as u64) {
        if state & ANSWER != 0 {
            break;
        }
        let Some(next) = image.get::<u32>(state.wrapping_add(bytes as u8 as u32)) else {
            return UNREADABLE;
        };
        (state, bytes) = (*next, bytes >> 8);
    }
    state
}

/// The answer for `name` of the automaton that begins at `start`: zero if no pattern matches, or
/// [`UNREADABLE`].
pub fn run<T: Text>(image: &impl Repeat<Match<T>>, start: u32, name: T, length: u32) -> u32 {
    let mut matching = Match { name, length: length.into(), state: start, at: 0 };
    image.repeat(&mut matching);
    answer_in(matching.state)
}

/// How far an automaton has come through a name.
#[repr(C)]
pub struct Match<T> {
    name: T,
    length: u64,
    state: u32,
    at: u32,
}

impl<I: Image, T: Text> Step<I> for Match<T> {
    fn step(&mut self, image: &I) -> ControlFlow<()> {
        self.state = advance(image, self.state, self.name, self.at, self.length as u32);
        self.at = self.at.wrapping_add(STRIDE);
        if self.state & ANSWER == 0 { Continue(()) } else { Break(()) }
    }
}

pub(crate) fn answer_in(state: u32) -> u32 {
    if state & ANSWER == 0 || state == UNREADABLE { UNREADABLE } else { state & !ANSWER }
}
