//! Periodic expressions: `all.Weeks + {2..6}.Days + 10.Hours > 12.Hours`.

use std::ops::RangeInclusive;
use std::str::FromStr;

use jiff::Span;
use jiff::civil::Date;

use super::wall_clock::{Readings, day_of, midnight, reading_at, seconds};

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
/// The longest window, which bounds how far back an expansion must look.
const LONGEST: i64 = 10 * 366 * DAY;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Unit {
    Hours,
    Days,
    Weeks,
    Months,
    Years,
}

impl Unit {
    fn longest(self) -> i64 {
        match self {
            Self::Hours => HOUR,
            Self::Days => DAY,
            Self::Weeks => 7 * DAY,
            Self::Months => 31 * DAY,
            Self::Years => 366 * DAY,
        }
    }

    /// How many of `self` can start in one `outer`.
    fn most_in(self, outer: Self) -> i64 {
        (outer.longest() + self.longest() - 1) / self.longest()
    }

    fn add(self, start: i64, count: i64) -> i64 {
        let span = match self {
            Self::Months => Span::new().months(count),
            Self::Years => Span::new().years(count),
            _ => return start + count * self.longest(),
        };
        seconds(reading_at(start).saturating_add(span))
    }

    fn start_of(self, day: Date) -> i64 {
        match self {
            Self::Hours | Self::Days => midnight(day),
            Self::Weeks => midnight(day) - (weekday_number(day) - 1) * DAY,
            Self::Months => midnight(day.first_of_month()),
            Self::Years => midnight(day.first_of_year()),
        }
    }
}

fn weekday_number(day: Date) -> i64 {
    day.weekday().to_sunday_one_offset().into()
}

#[derive(Clone, Debug, PartialEq)]
struct Term {
    /// `None` is `all`.
    chosen: Option<Vec<RangeInclusive<i64>>>,
    unit: Unit,
}

impl Term {
    fn chooses(&self, number: i64) -> bool {
        self.chosen.as_ref().is_none_or(|ranges| ranges.iter().any(|range| range.contains(&number)))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Periodic {
    outermost: Term,
    inner: Vec<Term>,
    /// Without one, each window is one unit of the last term.
    length: Option<(i64, Unit)>,
}

impl Periodic {
    pub(super) fn resembles(text: &str) -> bool {
        let text = text.to_lowercase().replace(' ', "");
        text.starts_with("all.")
            || [".hour", ".day", ".week", ".month", ".year"].iter().any(|unit| text.contains(unit))
    }

    pub(super) fn last_year(&self) -> Option<Date> {
        let last = self.outermost.chosen.as_ref()?.iter().map(|years| *years.start()).max()?;
        Date::new(last.try_into().ok()?, 1, 1).ok()
    }

    pub(super) fn readings(&self, (from, until): Readings) -> Vec<Readings> {
        let reach = self.length.map_or(0, |(count, unit)| count * unit.longest());
        let unit = self.outermost.unit;
        let mut windows = Vec::new();
        let mut start = unit.start_of(day_of(from - reach));
        while start < until {
            let end = unit.add(start, 1);
            if self.outermost.chooses(day_of(start).year().into()) {
                self.descend((start, end), unit, &self.inner, &mut windows);
            }
            start = end;
        }
        windows
    }

    fn descend(
        &self,
        (from, until): Readings,
        outer: Unit,
        terms: &[Term],
        windows: &mut Vec<Readings>,
    ) {
        let [term, rest @ ..] = terms else {
            windows.push((from, self.length.map_or(until, |(count, unit)| unit.add(from, count))));
            return;
        };
        let mut start = from;
        let mut position = 1;
        while start < until {
            let end = term.unit.add(start, 1).min(until);
            // A month's weeks start on its 1st, 8th and so on; their days keep their numbers.
            let by_weekday = outer == Unit::Weeks && term.unit == Unit::Days;
            if term.chooses(if by_weekday { weekday_number(day_of(start)) } else { position }) {
                self.descend((start, end), term.unit, rest, windows);
            }
            (start, position) = (end, position + 1);
        }
    }
}

impl FromStr for Periodic {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text: String = text.chars().filter(|c| !c.is_whitespace()).collect();
        let (terms, length) = match text.split_once(['>', '▷', '⊳']) {
            Some((terms, length)) => (terms, Some(parse_length(length)?)),
            None => (text.as_str(), None),
        };
        let mut terms = terms.split('+').map(parse_term).collect::<Result<Vec<_>, _>>()?;
        for pair in terms.windows(2) {
            let (outer, inner) = (pair[0].unit, pair[1].unit);
            if inner >= outer {
                return Err(format!("{inner:?} cannot be counted within {outer:?}"));
            }
            let most = inner.most_in(outer);
            if !pair[1]
                .chosen
                .iter()
                .flatten()
                .all(|range| *range.start() >= 1 && *range.end() <= most)
            {
                return Err(format!("{inner:?} within {outer:?} are numbered from 1 to {most}"));
            }
        }
        let outermost = terms.remove(0);
        let names_years = |years: &Vec<RangeInclusive<i64>>| {
            outermost.unit == Unit::Years
                && years.iter().all(|years| *years.start() >= 1970 && *years.end() <= 9999)
        };
        if !outermost.chosen.iter().all(names_years) {
            return Err(
                "a periodic expression starts with `all`, or with years such as `2027.Years`"
                    .into(),
            );
        }
        Ok(Self { outermost, inner: terms, length })
    }
}

fn parse_term(text: &str) -> Result<Term, String> {
    let (set, unit) = (text.rsplit_once('.'))
        .ok_or_else(|| format!("`{text}` is not a term such as `all.Weeks` or `{{2..6}}.Days`"))?;
    let unit = match unit.to_lowercase().trim_end_matches('s') {
        "hour" => Unit::Hours,
        "day" => Unit::Days,
        "week" => Unit::Weeks,
        "month" => Unit::Months,
        "year" => Unit::Years,
        _ => return Err(format!("`{unit}` is not one of Hours, Days, Weeks, Months and Years")),
    };
    if set.eq_ignore_ascii_case("all") {
        return Ok(Term { chosen: None, unit });
    }
    let items = set.strip_prefix('{').and_then(|set| set.strip_suffix('}')).unwrap_or(set);
    let items = items.replace("...", "..").replace(",..,", "..").replace("..", "-");
    let range = |item: &str| {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let range = first.parse::<i64>().ok()?..=last.parse().ok()?;
        (!range.is_empty()).then_some(range)
    };
    let chosen: Option<Vec<_>> = items.split(',').map(range).collect();
    let chosen =
        chosen.ok_or_else(|| format!("`{set}` is not a set such as 3, {{1,15}} or {{2..6}}"))?;
    Ok(Term { chosen: Some(chosen), unit })
}

fn parse_length(text: &str) -> Result<(i64, Unit), String> {
    let Term { chosen, unit } = parse_term(text)?;
    match chosen.as_deref() {
        Some([count])
            if count.start() == count.end()
                && (1..=LONGEST / unit.longest()).contains(count.end()) =>
        {
            Ok((*count.end(), unit))
        }
        _ => Err(format!("`{text}` is not a length such as `12.Hours`, of ten years at most")),
    }
}
