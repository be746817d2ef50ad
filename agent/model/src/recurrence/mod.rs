//! The rules that a schedule is made of, and their expansion into timelines.

mod periodic;
mod wall_clock;
mod weekly;

use std::str::FromStr;
use std::sync::Arc;

use jiff::civil::Date;
use jiff::tz::TimeZone;
use periodic::Periodic;
use wall_clock::midnight;
use weekly::Weekly;

use crate::diagnostic::Location;
use crate::time::{Instant, Moment};
use crate::timeline::{Interval, Timeline};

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
}

#[derive(Debug)]
pub struct Bounded {
    pub every: Arc<Rule>,
    pub from: Option<Moment>,
    pub until: Option<Moment>,
    pub except: Vec<Arc<Rule>>,
    pub zone: TimeZone,
}

/// What one string of a schedule says.
#[derive(Clone, Debug, PartialEq)]
pub enum Pattern {
    Weekly(Weekly),
    Periodic(Periodic),
    /// Both days included.
    Days(Date, Date),
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let plain = text.trim().replace(['–', '—', '−', '‑'], "-").replace('…', "...");
        if Periodic::resembles(&plain) {
            return plain.parse().map(Self::Periodic);
        }
        let starts_with_digit = plain.starts_with(|c: char| c.is_ascii_digit());
        if !starts_with_digit || plain.contains([':', 'm', 'M']) || plain.len() < 8 {
            return plain.parse().map(Self::Weekly);
        }
        let day = |text: &str| match text.parse()? {
            Moment::Day(day) => Ok(day),
            _ => Err(format!("`{text}` has a time; give it as `from` or `until` in a table")),
        };
        let (first, last) = plain.split_once("..").unwrap_or((&plain, &plain));
        let (first, last) = (day(first)?, day(last)?);
        if first > last {
            return Err(format!("`{plain}` ends before it starts"));
        }
        Ok(Self::Days(first, last))
    }
}

impl Rule {
    /// Exact inside `range`. Outside it, whatever recurs is left out.
    pub fn expand(&self, range: Interval) -> Timeline {
        self.expand_skipping(range, &[])
    }

    fn expand_skipping(&self, range: Interval, skipped: &[(Date, Date)]) -> Timeline {
        match self {
            Self::Always => Timeline::always(),
            Self::Pattern(Pattern::Days(first, last), zone) => {
                wall_clock::between(midnight(*first), midnight(*last) + 86_400, zone)
            }
            Self::Pattern(Pattern::Weekly(weekly), zone) => {
                wall_clock::recurring(range, zone, |span| weekly.readings(span, skipped))
            }
            Self::Pattern(Pattern::Periodic(periodic), zone) => {
                wall_clock::recurring(range, zone, |span| periodic.readings(span))
            }
            Self::Union(rules) => (rules.iter().map(|rule| rule.expand_skipping(range, skipped)))
                .fold(Timeline::never(), |all, one| all.union(&one)),
            Self::Bounded(bounded) => bounded.expand(range, skipped),
        }
    }

    /// Whether all its windows are weekly ones, each of which belongs to the day it starts on.
    fn is_weekly(&self) -> bool {
        match self {
            Self::Pattern(pattern, _) => matches!(pattern, Pattern::Weekly(_)),
            Self::Union(rules) => rules.iter().all(|rule| rule.is_weekly()),
            Self::Bounded(bounded) => bounded.every.is_weekly(),
            Self::Always => false,
        }
    }

    fn recurs(&self) -> bool {
        match self {
            Self::Always | Self::Pattern(Pattern::Days(..), _) => false,
            Self::Pattern(..) => true,
            Self::Union(rules) => rules.iter().any(|rule| rule.recurs()),
            Self::Bounded(bounded) => bounded.parts().any(|rule| rule.recurs()),
        }
    }

    /// How many rules it is made of, counting a shared one each time.
    pub(crate) fn size(&self) -> usize {
        1 + match self {
            Self::Union(rules) => rules.iter().map(|rule| rule.size()).sum(),
            Self::Bounded(bounded) => bounded.parts().map(|rule| rule.size()).sum(),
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
            Self::Union(rules) => {
                rules.iter().map(|rule| rule.latest_start()).max().unwrap_or(Instant::MIN)
            }
            Self::Bounded(bounded) => {
                let start = bounded.limits().first_from(Instant::MIN).unwrap_or(Instant::MIN);
                start.max(bounded.every.latest_start())
            }
            _ => Instant::MIN,
        }
    }
}

impl Bounded {
    fn parts(&self) -> impl Iterator<Item = &Arc<Rule>> {
        std::iter::once(&self.every).chain(&self.except)
    }

    /// From `from` to `until`.
    pub(crate) fn limits(&self) -> Timeline {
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

    fn expand(&self, range: Interval, skipped: &[(Date, Date)]) -> Timeline {
        let by_start_day = self.every.is_weekly();
        let mut skipped = skipped.to_vec();
        let mut open = self.limits();
        for exception in &self.except {
            match &**exception {
                Rule::Pattern(Pattern::Days(first, last), _) if by_start_day => {
                    skipped.push((*first, *last))
                }
                // What the exception does outside the range is unknown, so nothing is open there.
                rule if rule.recurs() => {
                    open = open.intersection(&range.into()).without(&rule.expand(range))
                }
                rule => open = open.without(&rule.expand(range)),
            }
        }
        open.intersection(&self.every.expand_skipping(range, &skipped))
    }
}
