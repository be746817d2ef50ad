//! The rules that a schedule is made of, and their expansion into timelines.

mod foreign;
mod numbers;
mod periodic;
pub mod phrase;
mod rotation;
mod wall_clock;
mod weekly;

use std::sync::Arc;

use jiff::civil::Date;
use jiff::tz::TimeZone;
use periodic::Periodic;
use rbac_terms::{Instant, Interval, Location, Moment, Timeline};
pub use rotation::Rotation;
use wall_clock::{Readings, day_of, days_of, midnight};
use weekly::Weekly;

#[derive(Clone, Debug)]
pub struct Schedule {
    /// Its name, or its text where it was written in place.
    pub label: String,
    pub at: Location,
    pub rule: Arc<Rule>,
    /// Without one, a schedule ranks below every event.
    pub priority: Option<i64>,
}

#[derive(Debug)]
pub enum Rule {
    Always,
    Pattern(Pattern, TimeZone),
    Union(Vec<Arc<Rule>>),
    Bounded(Bounded),
    /// The windows that start on a day that the rotation has.
    Rotating(Arc<Rule>, Rotation, TimeZone),
}

#[derive(Debug)]
pub struct Bounded {
    pub every: Arc<Rule>,
    pub from: Option<Moment>,
    pub until: Option<Moment>,
    pub except: Vec<Arc<Rule>>,
    pub zone: TimeZone,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Pattern {
    Weekly(Weekly),
    Periodic(Periodic),
    /// Both days included.
    Days(Date, Date),
}

/// Which days a window may start on.
#[derive(Clone, Default)]
struct Starts {
    skipped: Vec<(Date, Date)>,
    rotations: Vec<Rotation>,
}

impl Starts {
    fn keep(&self, mut windows: Vec<Readings>) -> Vec<Readings> {
        if !self.skipped.is_empty() || !self.rotations.is_empty() {
            windows.retain(|(from, _)| {
                let day = day_of(*from);
                self.rotations.iter().all(|rotation| rotation.is_on(day))
                    && !self.skipped.iter().any(|(first, last)| (*first..=*last).contains(&day))
            });
        }
        windows
    }
}

impl Rule {
    /// Exact inside `range`. Outside it, whatever recurs is left out.
    pub fn expand(&self, range: Interval) -> Timeline {
        self.expand_from(range, &Starts::default(), &Timeline::always)
    }

    /// A rule that does not recur has no windows to choose from, so `whole_days` cuts it instead.
    fn expand_from(
        &self,
        range: Interval,
        starts: &Starts,
        whole_days: &dyn Fn() -> Timeline,
    ) -> Timeline {
        match self {
            Self::Always => whole_days(),
            Self::Pattern(Pattern::Days(first, last), zone) => {
                wall_clock::between(midnight(*first), midnight(*last) + 86_400, zone)
                    .intersection(&whole_days())
            }
            Self::Pattern(Pattern::Weekly(span), zone) if span.spans_days() => {
                // A holiday takes one day out of a span, and not all of it.
                let turns = Starts { skipped: Vec::new(), ..starts.clone() };
                let open = wall_clock::recurring(range, zone, |it| turns.keep(span.readings(it)));
                starts.skipped.iter().fold(open, |open, (first, last)| {
                    open.without(&wall_clock::between(
                        midnight(*first),
                        midnight(*last) + 86_400,
                        zone,
                    ))
                })
            }
            Self::Pattern(Pattern::Weekly(weekly), zone) => {
                wall_clock::recurring(range, zone, |span| starts.keep(weekly.readings(span)))
            }
            Self::Pattern(Pattern::Periodic(periodic), zone) => {
                wall_clock::recurring(range, zone, |span| starts.keep(periodic.readings(span)))
            }
            Self::Union(rules) => (rules.iter())
                .map(|rule| rule.expand_from(range, starts, whole_days))
                .fold(Timeline::never(), |all, one| all.union(&one)),
            Self::Bounded(bounded) => bounded.expand(range, starts, whole_days),
            Self::Rotating(rule, rotation, zone) => {
                let mut starts = starts.clone();
                starts.rotations.push(*rotation);
                let days = |span| days_of(span).map(midnight).map(|it| (it, it + 86_400)).collect();
                let whole_days = || wall_clock::recurring(range, zone, |it| starts.keep(days(it)));
                rule.expand_from(range, &starts, &whole_days)
            }
        }
    }

    /// Whether all its windows are weekly ones, each of which belongs to the day it starts on.
    fn is_weekly(&self) -> bool {
        match self {
            Self::Pattern(Pattern::Weekly(_), _) => true,
            Self::Union(rules) => rules.iter().all(|rule| rule.is_weekly()),
            Self::Bounded(Bounded { every: rule, .. }) | Self::Rotating(rule, ..) => {
                rule.is_weekly()
            }
            Self::Always | Self::Pattern(..) => false,
        }
    }

    /// Whether a day or a time of it is read in `wanted`.
    pub(crate) fn uses_zone(&self, wanted: &TimeZone) -> bool {
        match self {
            Self::Always => false,
            Self::Pattern(_, zone) => zone == wanted,
            Self::Union(rules) => rules.iter().any(|rule| rule.uses_zone(wanted)),
            Self::Rotating(rule, _, zone) => zone == wanted || rule.uses_zone(wanted),
            Self::Bounded(bounded) => {
                let mut ends = bounded.from.iter().chain(&bounded.until);
                (bounded.zone == *wanted && ends.any(|it| !matches!(it, Moment::Exact(_))))
                    || bounded.parts().any(|rule| rule.uses_zone(wanted))
            }
        }
    }

    fn recurs(&self) -> bool {
        match self {
            Self::Always | Self::Pattern(Pattern::Days(..), _) => false,
            Self::Pattern(..) | Self::Rotating(..) => true,
            Self::Union(rules) => rules.iter().any(|rule| rule.recurs()),
            Self::Bounded(bounded) => bounded.parts().any(|rule| rule.recurs()),
        }
    }

    /// How many rules it is made of, counting a shared one each time.
    pub(crate) fn size(&self) -> usize {
        1 + match self {
            Self::Union(rules) => rules.iter().map(|rule| rule.size()).sum(),
            Self::Bounded(bounded) => bounded.parts().map(|rule| rule.size()).sum(),
            Self::Rotating(rule, ..) => rule.size(),
            _ => 0,
        }
    }

    /// The latest date from which it may begin to hold.
    pub(crate) fn latest_start(&self) -> Instant {
        match self {
            Self::Pattern(Pattern::Days(first, _), zone) => {
                Instant::on_wall_clock((*first).into(), zone)
            }
            Self::Pattern(Pattern::Periodic(periodic), zone) => (periodic.last_year())
                .map_or(Instant::MIN, |start| Instant::on_wall_clock(start.into(), zone)),
            Self::Pattern(Pattern::Weekly(weekly), zone) => (weekly.latest_start())
                .map_or(Instant::MIN, |start| Instant::on_wall_clock(start.into(), zone)),
            Self::Union(rules) => {
                rules.iter().map(|rule| rule.latest_start()).max().unwrap_or(Instant::MIN)
            }
            Self::Bounded(bounded) => {
                let start = bounded.limits().first_from(Instant::MIN).unwrap_or(Instant::MIN);
                start.max(bounded.every.latest_start())
            }
            Self::Rotating(rule, ..) => rule.latest_start(),
            _ => Instant::MIN,
        }
    }
}

impl Bounded {
    fn parts(&self) -> impl Iterator<Item = &Arc<Rule>> {
        std::iter::once(&self.every).chain(&self.except)
    }

    /// From `from` to `until`.
    pub fn limits(&self) -> Timeline {
        let onwards = |moment: Moment, whole_days: i64| match moment {
            Moment::Exact(instant) => Timeline::starting(instant),
            Moment::Day(day) => {
                wall_clock::onwards(midnight(day) + whole_days * 86_400, &self.zone)
            }
            Moment::WallClock(reading) => {
                wall_clock::onwards(wall_clock::seconds(reading), &self.zone)
            }
        };
        let started = self.from.map_or_else(Timeline::always, |from| onwards(from, 0));
        started.without(&self.until.map_or_else(Timeline::never, |until| onwards(until, 1)))
    }

    /// Whether `until` is not after `from`. Instants do not reach to every year, so dates decide.
    pub(crate) fn is_backwards(&self) -> bool {
        let seconds = |moment: Moment, whole_days: i64| match moment {
            Moment::Day(day) => Some(midnight(day) + whole_days * 86_400),
            Moment::WallClock(reading) => Some(wall_clock::seconds(reading)),
            Moment::Exact(instant) => {
                Some(wall_clock::seconds(self.zone.to_datetime(instant.finite()?.timestamp())))
            }
        };
        let Some((from, until)) = self.from.zip(self.until) else { return false };
        let are_swapped = match (seconds(from, 0), seconds(until, 1)) {
            (Some(from), Some(until)) => until <= from,
            (None, None) => from != until && from == Moment::Exact(Instant::MAX),
            (None, Some(_)) => from == Moment::Exact(Instant::MAX),
            (Some(_), None) => until == Moment::Exact(Instant::MIN),
        };
        are_swapped && self.limits().is_never()
    }

    fn expand(
        &self,
        range: Interval,
        starts: &Starts,
        whole_days: &dyn Fn() -> Timeline,
    ) -> Timeline {
        let by_start_day = self.every.is_weekly();
        let mut starts = starts.clone();
        let mut open = self.limits();
        let mut exceptions: Vec<&Rule> = self.except.iter().map(|rule| &**rule).collect();
        while let Some(exception) = exceptions.pop() {
            match exception {
                Rule::Union(rules) => exceptions.extend(rules.iter().map(|rule| &**rule)),
                Rule::Pattern(Pattern::Days(first, last), _) if by_start_day => {
                    starts.skipped.push((*first, *last))
                }
                // What the exception does outside the range is unknown, so nothing is open there.
                rule if rule.recurs() => {
                    open = open.intersection(&range.into()).without(&rule.expand(range))
                }
                rule => open = open.without(&rule.expand(range)),
            }
        }
        open.intersection(&self.every.expand_from(range, &starts, whole_days))
    }
}
