//! Instants and durations.

use std::fmt;
use std::str::FromStr;

use jiff::tz::TimeZone;
use jiff::{Span, SpanRelativeTo, Timestamp, civil};
use serde::{Deserialize, Serialize};

use crate::diagnostic::Mistake;

pub const SECOND: i64 = 1_000_000_000;
pub const HOUR: i64 = 3600 * SECOND;
pub const DAY: i64 = 24 * HOUR;

/// Nanoseconds since the Unix epoch. Arithmetic saturates, so the years outside 1678 to 2262
/// become [`Instant::MIN`] and [`Instant::MAX`], which stand for "always was" and "never".
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Instant(pub i64);

impl Instant {
    pub const MIN: Self = Self(i64::MIN);
    pub const MAX: Self = Self(i64::MAX);

    #[must_use]
    pub fn plus(self, nanoseconds: i64) -> Self {
        if self == Self::MAX || self == Self::MIN {
            return self;
        }
        Self(self.0.saturating_add(nanoseconds))
    }

    pub fn since(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0)
    }

    pub fn finite(self) -> Option<Self> {
        (self != Self::MAX && self != Self::MIN).then_some(self)
    }

    pub fn timestamp(self) -> Timestamp {
        Timestamp::from_nanosecond(self.0.into()).unwrap_or(Timestamp::MAX)
    }

    /// As people read it: `Mon 2027-01-04 08:00 CET`.
    pub fn display(self, zone: &TimeZone) -> String {
        let local = self.timestamp().to_zoned_datetime(zone.clone());
        let form = if local.second() == 0 { "%a %F %H:%M %Z" } else { "%a %F %H:%M:%S %Z" };
        local.strftime(form).to_string()
    }

    /// To the second, with the offset of `zone`.
    pub fn rfc3339(self, zone: &TimeZone) -> String {
        self.timestamp().to_zoned_datetime(zone.clone()).strftime("%FT%T%:z").to_string()
    }

    /// Reads an RFC 3339 instant, or a date with an optional time on the wall clock of `zone`.
    pub fn parse(text: &str, zone: &TimeZone) -> Result<Self, String> {
        let instant = match Moment::from_str(text).map_err(|mistake| mistake.to_string())? {
            Moment::Exact(instant) => instant,
            Moment::Day(day) => Self::on_wall_clock(day.into(), zone),
            Moment::WallClock(reading) => Self::on_wall_clock(reading, zone),
        };
        instant.finite().ok_or_else(|| format!("`{text}` is outside the years 1678 to 2261"))
    }

    /// A time as [`Self::parse`] takes it, or a duration back from `now`.
    pub fn parse_past(text: &str, now: Self, zone: &TimeZone) -> Result<Self, String> {
        match text.trim_end_matches(" ago").parse() {
            Ok(Duration(span)) => Ok(now
                .timestamp()
                .to_zoned_datetime(zone.clone())
                .saturating_sub(span)
                .timestamp()
                .into()),
            Err(_) => Self::parse(text, zone)
                .map_err(|error| format!("{error}, nor a duration such as 2h")),
        }
    }

    /// The same for the end of a period. A bare date includes that day.
    pub fn parse_end(text: &str, now: Self, zone: &TimeZone) -> Result<Self, String> {
        match text
            .parse()
            .ok()
            .and_then(|it| if let Moment::Day(day) = it { day.tomorrow().ok() } else { None })
        {
            Some(next) => Ok(Self::on_wall_clock(next.into(), zone)),
            None => Self::parse_past(text, now, zone),
        }
    }

    pub fn on_wall_clock(reading: civil::DateTime, zone: &TimeZone) -> Self {
        zone.to_timestamp(reading).map_or(Self::MAX, Self::from)
    }
}

impl From<Timestamp> for Instant {
    fn from(timestamp: Timestamp) -> Self {
        Self(timestamp.as_nanosecond().clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }
}

/// A time as written, before a zone is applied.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    Day(civil::Date),
    WallClock(civil::DateTime),
    Exact(Instant),
}

impl FromStr for Moment {
    type Err = Mistake;

    fn from_str(text: &str) -> Result<Self, Mistake> {
        let text = text.trim();
        if let Ok(exact) = text.parse::<Timestamp>() {
            return Ok(Self::Exact(exact.into()));
        }
        let is_year_first = text.bytes().take(4).filter(u8::is_ascii_digit).count() == 4;
        if !is_year_first {
            let numbers = text.split(['/', '.', '-']).filter(|part| part.parse::<u32>().is_ok());
            return Err(if numbers.count() >= 2 {
                Mistake::new(
                    format!("`{text}` could be day first or month first"),
                    "write it as YYYY-MM-DD",
                )
            } else {
                format!("`{text}` is not a date such as 2027-03-31 or 2027-03-31T14:00").into()
            });
        }
        let (date, time) = text.split_once([' ', 'T', 't']).unwrap_or((text, ""));
        let parts: Vec<String> = date.split(['-', '/', '.']).map(|n| format!("{n:0>2}")).collect();
        let invalid = |error: jiff::Error| format!("`{text}` is not a valid date: {error}");
        let day: civil::Date = parts.join("-").parse().map_err(invalid)?;
        if time.is_empty() {
            return Ok(Self::Day(day));
        }
        let seconds = time_of_day(time)?;
        let reading = civil::DateTime::from(day).checked_add(Span::new().seconds(seconds));
        Ok(Self::WallClock(reading.map_err(invalid)?))
    }
}

/// Seconds since midnight, from `9:00`, `09:00:30`, `9am` or `24:00`.
pub fn time_of_day(text: &str) -> Result<i64, String> {
    let wrong = || format!("`{}` is not a time such as 09:00, 17:30:15 or 9am", text.trim());
    let compact: String = text.to_lowercase().chars().filter(|c| !c.is_whitespace()).collect();
    let compact = compact.replace("a.m.", "am").replace("p.m.", "pm");
    let (digits, afternoon) = match (compact.strip_suffix("am"), compact.strip_suffix("pm")) {
        (Some(digits), _) => (digits, Some(false)),
        (_, Some(digits)) => (digits, Some(true)),
        _ => (compact.as_str(), None),
    };
    let fields: Vec<&str> = digits.split(':').collect();
    let mut numbers = [0i64; 3];
    // A bare `9-5` would silently mean overnight.
    if fields.len() > 3 || (fields.len() == 1 && afternoon.is_none()) {
        return Err(wrong());
    }
    for (index, field) in fields.iter().enumerate() {
        let widths = if index == 0 { 1..=2 } else { 2..=2 };
        if !widths.contains(&field.len()) || !field.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(wrong());
        }
        numbers[index] = field.parse().map_err(|_| wrong())?;
    }
    let [hour, minute, second] = numbers;
    let hour = match afternoon {
        None => hour,
        Some(afternoon) if (1..=12).contains(&hour) => hour % 12 + 12 * i64::from(afternoon),
        Some(_) => return Err(wrong()),
    };
    let total = hour * 3600 + minute * 60 + second;
    if minute > 59 || second > 59 || total > 86_400 { Err(wrong()) } else { Ok(total) }
}

/// A positive length of time: `90s`, `1h30m`, `3 months`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Duration(Span);

impl Duration {
    /// Days, months and years follow the calendar of `zone`.
    pub fn after(self, start: Instant, zone: &TimeZone) -> Instant {
        let end = start.timestamp().to_zoned_datetime(zone.clone()).checked_add(self.0);
        end.map_or(Instant::MAX, |end| end.timestamp().into())
    }

    /// With days of 24 hours. Months and years have no fixed length.
    pub fn nanoseconds(self) -> Option<i64> {
        let exact = self.0.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
        Some(exact.as_nanos().min(i64::MAX.into()) as i64)
    }

    pub fn span(self) -> Span {
        self.0
    }

    /// `None` unless it is greater than zero.
    pub fn of_nanoseconds(nanoseconds: i64) -> Option<Self> {
        let span = Span::new().try_seconds(nanoseconds / SECOND).ok()?;
        span.try_nanoseconds(nanoseconds % SECOND).ok().filter(|it| it.is_positive()).map(Self)
    }

    pub fn days(days: u16) -> Self {
        Self(Span::new().days(days))
    }

    pub fn hours(hours: u8) -> Self {
        Self(Span::new().hours(hours))
    }
}

impl PartialEq for Duration {
    fn eq(&self, other: &Self) -> bool {
        self.0.fieldwise() == other.0
    }
}

impl FromStr for Duration {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let trimmed = text.trim();
        match trimmed.parse::<Span>().or_else(|_| trimmed.to_lowercase().parse()) {
            Ok(span) if span.is_positive() => Ok(Self(span)),
            Ok(_) => Err(format!("the duration `{text}` is not greater than zero")),
            Err(_) => Err(format!("`{text}` is not a duration such as 90s, 1h30m or 3 months")),
        }
    }
}

impl fmt::Display for Duration {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:#}", self.0)
    }
}

crate::stored_as_text!(Duration);

/// Nanoseconds as `2h 5m` or `40s`: the two largest units, rounded down.
pub fn describe_length(nanoseconds: i64) -> String {
    let seconds = nanoseconds.max(0) / SECOND;
    match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
        (hours, _, _) if hours >= 1000 => format!("{}d", hours / 24),
        (0, 0, seconds) => format!("{seconds}s"),
        (0, minutes, 0) => format!("{minutes}m"),
        (0, minutes, seconds) => format!("{minutes}m {seconds}s"),
        (hours, 0, _) => format!("{hours}h"),
        (hours, minutes, _) => format!("{hours}h {minutes}m"),
    }
}
