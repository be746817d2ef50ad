//! From what a zone's wall clock reads to the instants at which it reads so.
//!
//! A reading is in seconds, counted as if the wall clock were UTC. A reading that daylight saving
//! skips has no instant, and one that it repeats has two.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime, date};
use jiff::tz::TimeZone;
use rbac_terms::{Instant, Interval, SECOND, Timeline};

/// Half-open.
pub type Readings = (i64, i64);

const EPOCH: Date = date(1970, 1, 1);
/// More than any zone's offset.
const MARGIN: i64 = 2 * 86_400;

pub fn seconds(reading: DateTime) -> i64 {
    reading.duration_since(EPOCH.into()).as_secs()
}

pub fn midnight(day: Date) -> i64 {
    seconds(day.into())
}

pub(crate) fn reading_at(seconds: i64) -> DateTime {
    DateTime::from(EPOCH).saturating_add(jiff::SignedDuration::from_secs(seconds))
}

pub(crate) fn day_of(seconds: i64) -> Date {
    reading_at(seconds).date()
}

/// The instants of `range` at which the clock reads within one of `windows`.
pub(crate) fn recurring(
    range: Interval,
    zone: &TimeZone,
    windows: impl FnOnce(Readings) -> Vec<Readings>,
) -> Timeline {
    let span = (range.from.0 / SECOND - MARGIN, range.until.0 / SECOND + MARGIN);
    let readings: Timeline = windows(span).into_iter().map(as_if_utc).collect();
    let readings = readings.intervals();

    let mut instants = Vec::new();
    let mut start = range.from;
    let mut changes = zone.following(start.timestamp()).map(|change| change.timestamp().into());
    while start < range.until {
        let steady = Interval::new(start, changes.next().unwrap_or(Instant::MAX)).within(range);
        let offset = i64::from(zone.to_offset(start.timestamp()).seconds()) * SECOND;
        let first = readings.partition_point(|window| window.until <= steady.from.plus(offset));
        let shifted = readings[first..]
            .iter()
            .map(|window| Interval::new(window.from.plus(-offset), window.until.plus(-offset)));
        instants.extend(
            shifted
                .take_while(|window| window.from < steady.until)
                .map(|window| window.within(steady)),
        );
        start = steady.until;
    }
    instants.into_iter().collect()
}

/// The instants at which the clock reads `reading` or later.
pub(crate) fn onwards(reading: i64, zone: &TimeZone) -> Timeline {
    let around = as_if_utc((reading - MARGIN, reading + MARGIN));
    let near = recurring(around, zone, |(_, until)| vec![(reading, until)]);
    near.union(&Timeline::starting(around.until))
}

pub fn between(from: i64, until: i64, zone: &TimeZone) -> Timeline {
    onwards(from, zone).without(&onwards(until, zone))
}

fn as_if_utc((from, until): Readings) -> Interval {
    let instant = |seconds: i64| match Timestamp::from_second(seconds) {
        Ok(timestamp) => timestamp.into(),
        Err(_) if seconds < 0 => Instant::MIN,
        Err(_) => Instant::MAX,
    };
    Interval::new(instant(from), instant(until))
}

/// The days that a span of wall-clock seconds touches.
pub(crate) fn days_of((from, until): Readings) -> impl Iterator<Item = Date> {
    let last = day_of(until);
    day_of(from).series(jiff::Span::new().days(1)).take_while(move |day| *day <= last)
}
