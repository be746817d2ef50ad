//! The automata of the image, as [`rbac_common::glob`] runs them.

use rbac_common::Front;
use rbac_common::glob::{ANSWER, STATE_WORDS};
use rbac_common::limits::IMAGE_BYTES;
use rbac_policy::glob::Automaton;

use crate::TooLarge;

/// They lie right behind the image's front.
const FIRST_WORD: usize = size_of::<Front>() / size_of::<u32>();

#[derive(Default)]
pub struct Globs {
    pub words: Vec<u32>,
}

impl Globs {
    /// Makes room for 64-bit words, and returns the index of the first.
    pub fn set_aside(&mut self, count: usize) -> usize {
        let first = (FIRST_WORD + self.words.len()) / 2;
        self.words.resize(self.words.len() + (2 * count).next_multiple_of(STATE_WORDS), 0);
        first
    }

    /// Returns its start, which is never zero. `answer` is asked with the number of each state, and
    /// gives zero or what a name that ends there means, which must be below [`ANSWER`].
    pub fn add(
        &mut self,
        automaton: &Automaton,
        answer: impl Fn(usize) -> u32,
    ) -> Result<u32, TooLarge> {
        let states = || automaton.states.iter().enumerate();
        let mut next = FIRST_WORD + self.words.len();
        if next + automaton.states.len() * STATE_WORDS > IMAGE_BYTES / size_of::<u32>() {
            return Err(TooLarge("patterns"));
        }
        // Where the rest of the name makes no difference, it is not read.
        let words: Vec<u32> = states()
            .map(|(number, state)| {
                if state.edges.is_empty() && state.otherwise == Some(number) {
                    return ANSWER | answer(number);
                }
                next += STATE_WORDS;
                (next - STATE_WORDS) as u32
            })
            .collect();
        for (number, state) in states().filter(|(number, _)| words[*number] & ANSWER == 0) {
            let mut row = [state.otherwise.map_or(ANSWER, |it| words[it]); STATE_WORDS];
            state.edges.iter().for_each(|(byte, to)| row[usize::from(*byte)] = words[*to]);
            row[0] = ANSWER | answer(number);
            self.words.extend(row);
        }
        Ok(words[0])
    }
}
