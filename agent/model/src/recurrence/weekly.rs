//! Weekly windows: `Mon..Fri 09:00-14:00`.

use std::str::FromStr;

use jiff::civil::Date;

use super::wall_clock::{Readings, days_of, midnight};
use crate::time::time_of_day;

const DAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const WHOLE_DAY: Readings = (0, 86_400);

#[derive(Clone, Debug, PartialEq)]
pub struct Weekly {
    /// From Monday.
    days: [bool; 7],
    /// Seconds from the day's midnight; an overnight window ends past 86,400.
    times: Vec<Readings>,
}

impl Weekly {
    /// The windows that start within `span`, except those that start on a `skipped` day.
    pub(super) fn readings(&self, span: Readings, skipped: &[(Date, Date)]) -> Vec<Readings> {
        days_of(span)
            .filter(|day| self.days[day.weekday().to_monday_zero_offset() as usize])
            .filter(|day| !skipped.iter().any(|(first, last)| (first..=last).contains(&day)))
            .map(midnight)
            .flat_map(|start| {
                self.times.iter().map(move |(from, until)| (start + from, start + until))
            })
            .collect()
    }
}

impl FromStr for Weekly {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
        let text = text.replace("...", "-").replace("..", "-").replace(" to ", "-");
        let (days, times) =
            text.split_at(text.find(|c: char| c.is_ascii_digit()).unwrap_or(text.len()));
        let days = days.trim_end_matches([' ', ',', ':']);
        if days.is_empty() && times.is_empty() {
            return Err("the schedule is empty".into());
        }
        Ok(Self {
            days: if days.is_empty() { [true; 7] } else { parse_days(days)? },
            times: if times.is_empty() {
                vec![WHOLE_DAY]
            } else {
                times.split(',').map(parse_times).collect::<Result<_, _>>()?
            },
        })
    }
}

fn parse_days(text: &str) -> Result<[bool; 7], String> {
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

fn parse_times(text: &str) -> Result<Readings, String> {
    let text = text.trim();
    let (from, until) = text
        .split_once('-')
        .ok_or_else(|| format!("`{text}` is not a range such as 09:00-14:00"))?;
    let (from, until) = (time_of_day(from)?, time_of_day(until)?);
    if from == until || from == WHOLE_DAY.1 {
        return Err(format!("`{text}` is empty; a whole day is 00:00-24:00"));
    }
    Ok((from, if until < from { until + WHOLE_DAY.1 } else { until }))
}
