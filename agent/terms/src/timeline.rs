//! Sets of instants.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};

use crate::time::Instant;

/// Half-open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Interval {
    pub from: Instant,
    pub until: Instant,
}

impl Interval {
    pub const ALL: Self = Self::new(Instant::MIN, Instant::MAX);

    pub const fn new(from: Instant, until: Instant) -> Self {
        Self { from, until }
    }

    pub fn contains(self, instant: Instant) -> bool {
        self.from <= instant && instant < self.until
    }

    #[must_use]
    pub fn within(self, other: Self) -> Self {
        Self::new(self.from.max(other.from), self.until.min(other.until))
    }
}

/// Sorted intervals that neither overlap nor touch. Cheap to clone.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Timeline(Arc<[Interval]>);

impl Timeline {
    pub fn never() -> Self {
        Self::default()
    }

    pub fn always() -> Self {
        static ALWAYS: LazyLock<Timeline> = LazyLock::new(|| Interval::ALL.into());
        ALWAYS.clone()
    }

    pub fn before(until: Instant) -> Self {
        Interval::new(Instant::MIN, until).into()
    }

    pub fn starting(from: Instant) -> Self {
        Interval::new(from, Instant::MAX).into()
    }

    pub fn intervals(&self) -> &[Interval] {
        &self.0
    }

    pub fn is_never(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_always(&self) -> bool {
        *self.0 == [Interval::ALL]
    }

    pub fn contains(&self, instant: Instant) -> bool {
        self.window_at(instant).is_some()
    }

    pub fn window_at(&self, instant: Instant) -> Option<Interval> {
        self.current_or_next(instant).filter(|window| window.from <= instant)
    }

    fn current_or_next(&self, instant: Instant) -> Option<Interval> {
        self.0.get(self.0.partition_point(|window| window.until <= instant)).copied()
    }

    /// The first instant of the set that is not before `instant`.
    pub fn first_from(&self, instant: Instant) -> Option<Instant> {
        self.current_or_next(instant).map(|window| window.from.max(instant))
    }

    /// The next instant after `instant` at which a window opens or closes.
    pub fn next_edge(&self, instant: Instant) -> Option<Instant> {
        let window = self.current_or_next(instant)?;
        if window.from > instant { Some(window.from) } else { window.until.finite() }
    }

    #[must_use]
    pub fn union(&self, other: &Self) -> Self {
        if other.is_never() || self.is_always() || self == other {
            self.clone()
        } else if self.is_never() || other.is_always() {
            other.clone()
        } else {
            self.0.iter().chain(other.0.iter()).copied().collect()
        }
    }

    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        if self.is_never() || other.is_always() {
            return self.clone();
        }
        if other.is_never() || self.is_always() {
            return other.clone();
        }
        let mut shared = Vec::new();
        let (mut ours, mut theirs) = (&self.0[..], &other.0[..]);
        while let ([first, our_rest @ ..], [second, their_rest @ ..]) = (ours, theirs) {
            shared.push(first.within(*second));
            if first.until < second.until { ours = our_rest } else { theirs = their_rest }
        }
        shared.into_iter().collect()
    }

    #[must_use]
    pub fn complement(&self) -> Self {
        let starts = std::iter::once(Instant::MIN).chain(self.0.iter().map(|window| window.until));
        let ends = self.0.iter().map(|window| window.from).chain([Instant::MAX]);
        starts.zip(ends).map(|(from, until)| Interval::new(from, until)).collect()
    }

    #[must_use]
    pub fn without(&self, other: &Self) -> Self {
        if other.is_never() { self.clone() } else { self.intersection(&other.complement()) }
    }

    /// When `count` or more of `timelines` hold together. `count` is at least 1.
    pub fn at_least<'a>(count: usize, timelines: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut edges: Vec<(Instant, isize)> = (timelines.into_iter().flat_map(Self::intervals))
            .flat_map(|window| [(window.from, 1), (window.until, -1)])
            .collect();
        edges.sort();
        let mut open = 0;
        let crowded = edges.windows(2).filter_map(|pair| {
            open += pair[0].1;
            (open >= count as isize).then_some(Interval::new(pair[0].0, pair[1].0))
        });
        crowded.collect()
    }
}

impl From<Interval> for Timeline {
    fn from(interval: Interval) -> Self {
        [interval].into_iter().collect()
    }
}

impl FromIterator<Interval> for Timeline {
    fn from_iter<I: IntoIterator<Item = Interval>>(intervals: I) -> Self {
        let mut sorted: Vec<Interval> =
            intervals.into_iter().filter(|interval| interval.from < interval.until).collect();
        sorted.sort();
        sorted.dedup_by(|later, earlier| {
            let joins = later.from <= earlier.until;
            if joins {
                earlier.until = earlier.until.max(later.until);
            }
            joins
        });
        Self(sorted.into())
    }
}
