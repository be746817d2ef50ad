//! A timeline in the words of a schedule.

use std::collections::BTreeMap;

use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;
use rbac_terms::{Instant, Interval, Timeline};

const DAYS: [&str; 7] = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
const SHOWN: usize = 3;

/// What `timeline` holds within `range`, whose end stands for "and so on".
pub fn describe(timeline: &Timeline, range: Interval, zone: &TimeZone) -> String {
    let clipped = timeline.intersection(&range.into());
    let window = |it: &Interval| match (it.from == range.from, it.until == range.until) {
        (true, true) => "always".to_owned(),
        (true, false) => format!("until {}", it.until.display(zone)),
        (false, true) => format!("from {}", it.from.display(zone)),
        (false, false) => {
            format!("from {} until {}", it.from.display(zone), it.until.display(zone))
        }
    };
    let listed = |windows: &[Interval]| windows.iter().map(window).collect::<Vec<_>>().join("; ");
    match clipped.intervals() {
        [] => timeline
            .first_from(range.until)
            .map_or("never".into(), |at| format!("from {}", at.display(zone))),
        few if few.len() <= SHOWN => listed(few),
        many => weekly(many, range, zone).unwrap_or_else(|| {
            format!("{}; and {} more windows", listed(&many[..SHOWN]), many.len() - SHOWN)
        }),
    }
}

/// `None` unless nearly all days follow one week's pattern.
fn weekly(windows: &[Interval], range: Interval, zone: &TimeZone) -> Option<String> {
    let date = |instant: Instant| zone.to_datetime(instant.timestamp()).date();
    let hours = hours_by_day(windows, zone);
    let (first, last) = (*hours.first_key_value()?.0, *hours.last_key_value()?.0);
    // The range cuts its own first and last day short.
    let days: Vec<Date> = first
        .series(jiff::Span::new().days(1))
        .take_while(|day| *day <= last)
        .filter(|day| *day != date(range.from) && *day != date(range.until))
        .collect();
    let of = |day: &Date| hours.get(day).map_or("", String::as_str);
    let weekday = |day: &Date| day.weekday().to_monday_zero_offset() as usize;

    let usual: [&str; 7] = std::array::from_fn(|index| {
        let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
        days.iter()
            .filter(|day| weekday(day) == index)
            .for_each(|day| *counts.entry(of(day)).or_default() += 1);
        counts.into_iter().max_by_key(|(_, count)| *count).map_or("", |(hours, _)| hours)
    });
    let odd: Vec<String> =
        days.iter().filter(|day| of(day) != usual[weekday(day)]).map(Date::to_string).collect();
    if odd.len() * 4 > hours.len() {
        return None;
    }
    let mut text = week(&usual);
    if (first - date(range.from)).get_days() > 7 {
        text.push_str(&format!(", from {first}"));
    }
    if (date(range.until) - last).get_days() > 7 {
        text.push_str(&format!(", until {last}"));
    }
    match odd.len() {
        0 => {}
        1..=SHOWN => text.push_str(&format!(", but otherwise on {}", odd.join(", "))),
        count => text.push_str(&format!(", but otherwise on {count} days")),
    }
    Some(text)
}

/// `09:00-12:00, 13:00-17:00` for each day that has any.
fn hours_by_day(windows: &[Interval], zone: &TimeZone) -> BTreeMap<Date, String> {
    let clock =
        |time: Time| time.strftime(if time.second() == 0 { "%H:%M" } else { "%T" }).to_string();
    let mut hours: BTreeMap<Date, String> = BTreeMap::new();
    for window in windows {
        let [from, until] = [window.from, window.until].map(|it| zone.to_datetime(it.timestamp()));
        for day in
            from.date().series(jiff::Span::new().days(1)).take_while(|day| until > (*day).into())
        {
            let start = if day == from.date() { clock(from.time()) } else { "00:00".into() };
            let end = if day == until.date() { clock(until.time()) } else { "24:00".into() };
            let known = hours.entry(day).or_default();
            known.push_str(&format!("{}{start}-{end}", if known.is_empty() { "" } else { ", " }));
        }
    }
    hours
}

fn week(usual: &[&str; 7]) -> String {
    let mut parts = Vec::new();
    for (index, hours) in usual
        .iter()
        .enumerate()
        .filter(|(index, hours)| !hours.is_empty() && !usual[..*index].contains(hours))
    {
        let days: Vec<usize> = (index..7).filter(|day| usual[*day] == *hours).collect();
        let runs = days.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
            [first, _, .., last] => format!("{}..{}", DAYS[*first], DAYS[*last]),
            short => short.iter().map(|day| DAYS[*day]).collect::<Vec<_>>().join(","),
        });
        let days =
            if days.len() == 7 { "daily".into() } else { runs.collect::<Vec<_>>().join(",") };
        parts.push(if *hours == "00:00-24:00" { days } else { format!("{days} {hours}") });
    }
    parts.join("; ")
}
