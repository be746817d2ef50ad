//! Weekly windows: `Mon..Fri 09:00-14:00`, and spans such as `Fri 17:00 - Mon 09:00`.

use jiff::civil::Date;
use rbac_terms::{Mistake, time_of_day};

use super::wall_clock::{Readings, days_of, midnight};

const DAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const DAY: i64 = 86_400;
const HALF_DAY: i64 = DAY / 2;

#[derive(Clone, Debug, PartialEq)]
pub struct Weekly {
    /// From Monday.
    days: [bool; 7],
    /// Seconds from the day's midnight; a window that ends on a later day ends past 86,400.
    times: Vec<Readings>,
    /// If there are any, a window starts only within one of these ranges.
    dates: Vec<(Date, Date)>,
}

impl Weekly {
    /// At least the windows that reach into `span`.
    pub(super) fn readings(&self, (from, until): Readings) -> Vec<Readings> {
        days_of((from - self.times.iter().map(|(_, end)| *end).max().unwrap_or(0), until))
            .filter(|day| self.days[day.weekday().to_monday_zero_offset() as usize])
            .filter(|day| {
                self.dates.is_empty()
                    || self.dates.iter().any(|(first, last)| (first..=last).contains(&day))
            })
            .map(midnight)
            .flat_map(|start| {
                self.times.iter().map(move |(from, until)| (start + from, start + until))
            })
            .collect()
    }

    pub(super) fn only_on(self, dates: Vec<(Date, Date)>) -> Self {
        Self { dates, ..self }
    }

    pub(super) fn latest_start(&self) -> Option<Date> {
        self.dates.iter().map(|(first, _)| *first).max()
    }

    pub(super) fn spans_days(&self) -> bool {
        self.times.iter().any(|(from, until)| until - from > DAY)
    }

    /// `text` is in lower case.
    pub(super) fn read(text: &str, doubts: &mut Vec<Mistake>) -> Result<Self, Mistake> {
        let text = text.replace("...", "-").replace("..", "-").replace(" to ", "-");
        if let Some(span) = Self::span(&text) {
            return span;
        }
        let (days, times) = days_and_times(&text);
        if days.is_empty() && times.is_empty() {
            return Err("the schedule is empty".to_owned().into());
        }
        if days.is_empty() && could_be_a_date(times) {
            let advice = "write times as 09:00-17:00, and a date as 2027-12-24";
            return Err(Mistake::new(format!("`{times}` could be times or dates"), advice));
        }
        Ok(Self {
            dates: Vec::new(),
            days: if days.is_empty() { [true; 7] } else { parse_days(days, doubts)? },
            times: if times.is_empty() {
                vec![(0, DAY)]
            } else {
                times.split(',').map(|it| parse_times(it, doubts)).collect::<Result<_, _>>()?
            },
        })
    }

    /// `None` unless a day is named after a time.
    fn span(text: &str) -> Option<Result<Self, Mistake>> {
        let (start, end) = text.split_once('-')?;
        let [(first, from), (last, until)] = [start, end].map(days_and_times);
        if from.is_empty() || last.is_empty() {
            return None;
        }
        let read = || {
            if first.is_empty() || until.is_empty() {
                return Err(Mistake::new(
                    format!("`{text}` lacks a day or a time"),
                    "write a span as \"Fri 17:00 - Mon 09:00\"",
                ));
            }
            let (first, last) = (parse_day(first)?, parse_day(last)?);
            let ends = [End::read(from)?, End::read(until)?];
            let is_unclear = |end: &End, other: &End| {
                end.fits_either_half
                    && (other.has_am_or_pm || (other.fits_either_half && end.seconds < 8 * 3600))
            };
            if is_unclear(&ends[0], &ends[1]) || is_unclear(&ends[1], &ends[0]) {
                return Err(Mistake::new(
                    format!("`{text}` has two readings"),
                    "write both times as 05:00 or 17:00, or with am or pm",
                ));
            }
            let from = ends[0].seconds;
            let until = ends[1].seconds + ((last + 7 - first) % 7) as i64 * DAY;
            Ok(Self {
                dates: Vec::new(),
                days: std::array::from_fn(|day| day == first),
                times: vec![(from, if until <= from { until + 7 * DAY } else { until })],
            })
        };
        Some(read())
    }
}

/// As `12-24` and `2025-2030` could.
fn could_be_a_date(text: &str) -> bool {
    let Some(ends) = text.split_once('-').map(<[&str; 2]>::from) else { return false };
    match ends.map(|end| (end.len(), end.parse::<u16>())) {
        [(2, Ok(month)), (2, Ok(day))] => (1..=12).contains(&month) && (1..=31).contains(&day),
        [(4, Ok(first)), (4, Ok(last))] => 2000 <= first && first < last && last < 2060,
        _ => false,
    }
}

/// Whether the word names one day of the week, or several.
pub(super) fn is_day(word: &str) -> bool {
    parse_days(&word.to_lowercase(), &mut Vec::new()).is_ok()
}

fn days_and_times(text: &str) -> (&str, &str) {
    let (days, times) =
        text.split_at(text.find(|c: char| c.is_ascii_digit()).unwrap_or(text.len()));
    (days.trim_end_matches([' ', ',', ':']).trim_start(), times)
}

fn parse_days(text: &str, doubts: &mut Vec<Mistake>) -> Result<[bool; 7], String> {
    let mut days = [false; 7];
    for item in text.split(',').map(str::trim) {
        let (first, last) = match item {
            "daily" => (0, 6),
            "weekdays" => (0, 4),
            "weekends" => (5, 6),
            _ => {
                let (first, last) = item.split_once('-').unwrap_or((item, item));
                (parse_day(first)?, parse_day(last)?)
            }
        };
        if first == last && item.contains('-') {
            doubts.push(Mistake::new(
                format!("`{item}` is that one day, not a week"),
                "name the day once, or write a span such as \"Mon 09:00 - Mon 09:00\"",
            ));
        }
        for offset in 0..=(last + 7 - first) % 7 {
            days[(first + offset) % 7] = true;
        }
    }
    Ok(days)
}

fn parse_day(text: &str) -> Result<usize, String> {
    let word = text.trim().trim_end_matches('.');
    (DAYS.iter().position(|day| word.len() >= 3 && day.starts_with(word)))
        .ok_or_else(|| format!("`{word}` is not a day of the week"))
}

/// One end of a range of times.
struct End {
    seconds: i64,
    has_am_or_pm: bool,
    /// It has neither, and a 12-hour clock could show it: `5:00`, but not `05:00` or `17:00`.
    fits_either_half: bool,
}

impl End {
    /// Also from `9`, `9.30` and `0930`.
    fn read(text: &str) -> Result<Self, String> {
        let (text, has_am_or_pm) = (text.trim(), text.contains('m'));
        let is_number = text.bytes().all(|byte| byte.is_ascii_digit());
        let seconds = time_of_day(&match text.len() {
            1 | 2 if is_number => format!("{text}:00"),
            length @ (3 | 4) if is_number => {
                format!("{}:{}", &text[..length - 2], &text[length - 2..])
            }
            _ if has_am_or_pm => text.into(),
            _ => text.replace('.', ":"),
        })?;
        let fits_either_half =
            !has_am_or_pm && !text.starts_with('0') && (1..=12).contains(&(seconds / 3600));
        Ok(Self { seconds, has_am_or_pm, fits_either_half })
    }

    /// The other end's `am` or `pm` shows that a 12-hour clock is meant.
    fn readings(&self, other: &Self) -> impl Iterator<Item = i64> + use<> {
        let other_half = (self.seconds + HALF_DAY) % DAY;
        let is_open = self.fits_either_half && other.has_am_or_pm;
        std::iter::once(self.seconds).chain(is_open.then_some(other_half))
    }
}

fn parse_times(text: &str, doubts: &mut Vec<Mistake>) -> Result<Readings, Mistake> {
    let text = text.trim();
    let (from, until) = text
        .split_once('-')
        .ok_or_else(|| format!("`{text}` is not a range such as 09:00-14:00"))?;
    let (start, end) = (End::read(from)?, End::read(until)?);
    let (from, until) = (start.readings(&end))
        .flat_map(|from| end.readings(&start).map(move |until| (from, until)))
        .filter(|(from, until)| from != until && *from != DAY)
        .map(|(from, until)| (from, if until < from { until + DAY } else { until }))
        .min_by_key(|(from, until)| until - from)
        .ok_or_else(|| Mistake::new(format!("`{text}` is empty"), "a whole day is 00:00-24:00"))?;

    let clock = |seconds: i64| format!("{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60);
    if from != start.seconds && (6 * 3600..HALF_DAY).contains(&start.seconds) {
        doubts.push(Mistake::new(
            format!("`{text}` starts in the evening, at {}", clock(from)),
            format!(
                "write {}-{end} if so, or {}-{end}",
                clock(from),
                clock(start.seconds),
                end = clock(until)
            ),
        ));
    }
    if end.fits_either_half && !start.has_am_or_pm && from < HALF_DAY + 3600 {
        let (later_from, later_until) = (from + HALF_DAY, end.seconds + HALF_DAY);
        if until > DAY && later_until > from && end.seconds < HALF_DAY {
            // No zero can show that 10:00 or 11:00 is in the morning.
            let night = match end.seconds < 10 * 3600 {
                true => format!("{}-{}", clock(from), clock(until)),
                false => format!(
                    "{}{}-{}am",
                    clock(from),
                    if from < HALF_DAY { "am" } else { "pm" },
                    clock(until)
                ),
            };
            doubts.push(Mistake::new(
                format!("`{text}` runs overnight, for {} hours", (until - from) / 3600),
                format!(
                    "write {}-{} for the day, or {night} if the night is meant",
                    clock(from),
                    clock(later_until)
                ),
            ));
        } else if start.fits_either_half && from < 6 * 3600 && until < HALF_DAY {
            doubts.push(Mistake::new(
                format!("`{text}` is in the early morning"),
                format!(
                    "write {}-{} if so, or {}-{} for the afternoon",
                    clock(from),
                    clock(until),
                    clock(later_from),
                    clock(later_until)
                ),
            ));
        }
    }
    Ok((from, until))
}
