//! Periodic expressions: `all.Weeks + {2..6}.Days + 10.Hours > 12.Hours`.

use jiff::Span;
use jiff::civil::Date;
use rbac_terms::Mistake;

use super::numbers;
use super::numbers::Run;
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
    chosen: Option<Vec<Run>>,
    unit: Unit,
}

impl Term {
    /// The parts of one `outer` unit that it chooses.
    fn parts(&self, (from, until): Readings, outer: Unit) -> Vec<Readings> {
        let starts = std::iter::successors(Some(from), |start| Some(self.unit.add(*start, 1)));
        let starts: Vec<i64> = starts.take_while(|start| *start < until).collect();
        let count = starts.len() as i64;
        // A month's weeks start on its 1st, 8th and so on; their days keep their numbers.
        let by_weekday = outer == Unit::Weeks && self.unit == Unit::Days;
        // Its last week is its last seven days, so that the last Friday is always in it.
        let overhang = match self.unit {
            Unit::Weeks => count * 7 * DAY - (until - from),
            _ => 0,
        };
        let mut parts = Vec::new();
        for (position, start) in (1..).zip(starts) {
            let (position, count) =
                if by_weekday { (weekday_number(day_of(start)), 7) } else { (position, count) };
            for shift in [Some(0), (overhang > 0).then_some(overhang)].into_iter().flatten() {
                let has = |run: &Run| {
                    shift == if run.is_from_the_end() { overhang } else { 0 }
                        && run.has(position, count)
                };
                if self.chosen.as_ref().map_or(shift == 0, |runs| runs.iter().any(has)) {
                    let end = self.unit.add(start, 1) - shift;
                    parts.push(((start - shift).max(from), end.min(until)));
                }
            }
        }
        parts
    }

    fn has_year(&self, year: i16) -> bool {
        self.chosen.as_ref().is_none_or(|runs| runs.iter().any(|run| run.has(year.into(), 0)))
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
        let last = self.outermost.chosen.as_ref()?.iter().map(|years| years.first).max()?;
        Date::new(last.try_into().ok()?, 1, 1).ok()
    }

    pub(super) fn readings(&self, (from, until): Readings) -> Vec<Readings> {
        let reach = self.length.map_or(0, |(count, unit)| count * unit.longest());
        let unit = self.outermost.unit;
        let mut windows = Vec::new();
        let mut start = unit.start_of(day_of(from - reach));
        while start < until {
            let end = unit.add(start, 1);
            if self.outermost.has_year(day_of(start).year()) {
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
        for part in term.parts((from, until), outer) {
            self.descend(part, term.unit, rest, windows);
        }
    }

    pub(super) fn read(text: &str, doubts: &mut Vec<Mistake>) -> Result<Self, String> {
        let words: Vec<&str> = text.split_whitespace().collect();
        let is_digit = |c: char| c.is_ascii_digit();
        if words.windows(2).any(|pair| pair[0].ends_with(is_digit) && pair[1].starts_with(is_digit))
        {
            doubts.push(Mistake::new(
                format!("digits with only a space between them are one number in `{text}`"),
                "put a comma between numbers",
            ));
        }
        let text = words.concat();
        let (terms, length) = match text.split_once(['>', '▷', '⊳']) {
            Some((terms, length)) => (terms, Some(parse_length(length)?)),
            None => (text.as_str(), None),
        };
        let terms = terms.split('+').map(|term| parse_term(term, doubts));
        let mut terms = terms.collect::<Result<Vec<_>, _>>()?;
        for pair in terms.windows(2) {
            let (outer, inner) = (pair[0].unit, pair[1].unit);
            if inner >= outer {
                return Err(format!("{inner:?} cannot be counted within {outer:?}"));
            }
            let most = inner.most_in(outer);
            let mut ends = pair[1].chosen.iter().flatten().flat_map(|run| [run.first, run.last]);
            if !ends.all(|number| (1..=most).contains(&number.abs())) {
                return Err(format!(
                    "{inner:?} within {outer:?} are numbered from 1 to {most}, or back from -1"
                ));
            }
        }
        let outermost = terms.remove(0);
        let names_years = |years: &Vec<Run>| {
            outermost.unit == Unit::Years
                && years
                    .iter()
                    .all(|years| years.first >= 1970 && (1970..=9999).contains(&years.last))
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

fn parse_term(text: &str, doubts: &mut Vec<Mistake>) -> Result<Term, String> {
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
    let chosen = numbers::read(set, doubts)
        .ok_or_else(|| format!("`{set}` is not a set such as 3, {{1,15}} or {{2..6}}"))?;
    Ok(Term { chosen: Some(chosen), unit })
}

fn parse_length(text: &str) -> Result<(i64, Unit), String> {
    let Term { chosen, unit } = parse_term(text, &mut Vec::new())?;
    match chosen.as_deref() {
        Some([count])
            if count.first == count.last
                && (1..=LONGEST / unit.longest()).contains(&count.last) =>
        {
            Ok((count.last, unit))
        }
        _ => Err(format!("`{text}` is not a length such as `12.Hours`, of ten years at most")),
    }
}
