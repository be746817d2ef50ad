//! Patterns for one name, in which `*` matches any bytes, or none.

use std::collections::HashMap;

use rbac_terms::limits::{PATTERN_STATES, PATTERN_STEPS};

pub(crate) const STAR: u8 = b'*';

pub fn matches(pattern: impl AsRef<[u8]>, name: impl AsRef<[u8]>) -> bool {
    let (mut parts, name) = (pattern.as_ref().split(|byte| *byte == STAR), name.as_ref());
    let Some(rest) = name.strip_prefix(parts.next().unwrap_or_default()) else { return false };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    let Some(middle) = rest.strip_suffix(last) else { return false };
    let mut parts = parts.filter(|part| !part.is_empty());
    parts.try_fold(middle, after_first).is_some()
}

fn after_first<'a>(text: &'a [u8], part: &[u8]) -> Option<&'a [u8]> {
    let at = text.windows(part.len()).position(|window| window == part)?;
    Some(&text[at + part.len()..])
}

/// A pattern of names that both match, if there are any. Either may be a plain name.
pub fn common(first: &str, second: &str) -> Option<String> {
    fn cut(pattern: &str) -> Option<(&str, &str, &str)> {
        let (head, rest) = pattern.split_once('*')?;
        let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
        Some((head, middle, tail))
    }

    let (Some(ours), Some(theirs)) = (cut(first), cut(second)) else {
        let (pattern, name) = if first.contains('*') { (first, second) } else { (second, first) };
        return matches(pattern, name).then(|| name.to_owned());
    };
    let longer =
        |one: &'_ str, other: &'_ str| if one.len() < other.len() { other } else { one }.to_owned();
    let (head, tail) = (longer(ours.0, theirs.0), longer(ours.2, theirs.2));
    let fits = |it: (&str, &str, &str)| head.starts_with(it.0) && tail.ends_with(it.2);
    let middles = [ours.1, theirs.1].into_iter().filter(|it| !it.is_empty());
    let middle: String = middles.map(|it| format!("{it}*")).collect();
    (fits(ours) && fits(theirs)).then(|| format!("{head}*{middle}{tail}"))
}

/// The patterns multiply beyond [`PATTERN_STATES`] or [`PATTERN_STEPS`].
#[derive(Debug, PartialEq)]
pub struct TooIntricate;

/// What is left of those two limits.
pub struct Budget {
    states: usize,
    steps: usize,
}

impl Default for Budget {
    fn default() -> Self {
        Self { states: PATTERN_STATES, steps: PATTERN_STEPS }
    }
}

impl Budget {
    pub(crate) fn spend(&mut self, states: usize, steps: usize) -> Result<(), TooIntricate> {
        self.states = self.states.checked_sub(states).ok_or(TooIntricate)?;
        self.steps = self.steps.checked_sub(steps).ok_or(TooIntricate)?;
        Ok(())
    }
}

/// Matches a name against several patterns, a byte at a time. It starts in its first state.
#[derive(Debug)]
pub struct Automaton {
    pub states: Vec<State>,
}

#[derive(Debug)]
pub struct State {
    /// Sorted by byte.
    pub edges: Vec<(u8, usize)>,
    /// For any other byte. `None` if no pattern can match after one.
    pub otherwise: Option<usize>,
    /// The patterns that match a name which ends here, by their place in the list.
    pub matching: Vec<usize>,
}

/// How far into which pattern the bytes so far can have led. Sorted.
type Progress = Vec<(u32, u32)>;

impl Automaton {
    pub fn of(patterns: &[&[u8]], budget: &mut Budget) -> Result<Self, TooIntricate> {
        let next_of =
            |(pattern, at): (u32, u32)| patterns[pattern as usize].get(at as usize).copied();
        let start = settle((0..patterns.len() as u32).map(|pattern| (pattern, 0)), next_of);
        let (mut states, mut queue) = (Vec::new(), vec![start.clone()]);
        let mut numbers = HashMap::from([(start, 0)]);
        while let Some(progress) = queue.get_mut(states.len()).map(std::mem::take) {
            let mut bytes: Vec<u8> = progress.iter().filter_map(|it| next_of(*it)).collect();
            bytes.retain(|byte| *byte != STAR);
            bytes.sort_unstable();
            bytes.dedup();
            budget.spend(1, progress.len() * (bytes.len() + 1))?;
            let mut after = |byte: Option<u8>| {
                let moved =
                    progress.iter().filter_map(|&(pattern, at)| match next_of((pattern, at))? {
                        STAR => Some((pattern, at)),
                        wanted => (Some(wanted) == byte).then_some((pattern, at + 1)),
                    });
                let moved = Some(settle(moved, next_of)).filter(|it| !it.is_empty())?;
                Some(*numbers.entry(moved).or_insert_with_key(|moved| {
                    queue.push(moved.clone());
                    queue.len() - 1
                }))
            };
            let edges = bytes.into_iter().filter_map(|it| Some((it, after(Some(it))?))).collect();
            let ended = progress.iter().filter(|it| next_of(**it).is_none());
            let matching = ended.map(|(pattern, _)| *pattern as usize).collect();
            states.push(State { edges, otherwise: after(None), matching });
        }
        Ok(Self { states })
    }
}

/// A star may match nothing. Once it is reached, whatever lags behind it can match no more than it.
fn settle(
    moved: impl Iterator<Item = (u32, u32)>,
    next_of: impl Fn((u32, u32)) -> Option<u8>,
) -> Progress {
    let mut settled = Progress::new();
    for (pattern, mut at) in moved {
        while next_of((pattern, at)) == Some(STAR) {
            while settled.pop_if(|(earlier, _)| *earlier == pattern).is_some() {}
            settled.push((pattern, at));
            at += 1;
        }
        if settled.last() != Some(&(pattern, at)) {
            settled.push((pattern, at));
        }
    }
    settled
}
