//! One string of a schedule, as people write it.

use jiff::civil::Date;
use jiff::tz::TimeZone;
use rbac_terms::{Mistake, Moment};

use super::periodic::Periodic;
use super::weekly::{Weekly, is_day};
use super::{Bounded, Pattern, Rule, foreign};

const ALWAYS: [&str; 4] = ["always", "24/7", "24x7", "24×7"];
const RANGES: [&str; 4] = ["...", "..", " to ", " - "];

/// The text, and the name of a zone at its end. Abbreviations are none: `EST` has no summer time.
pub fn split_zone(text: &str) -> (&str, Option<&str>) {
    let is_zone = |word: &str| {
        word.eq_ignore_ascii_case("UTC")
            || word.split_once('/').is_some_and(|(area, _)| {
                !area.is_empty() && area.chars().all(char::is_alphabetic) && !is_day(area)
            })
    };
    let last = text.trim_end().rsplit_once(' ');
    match last.map(|(rest, last)| (rest, last.trim_matches(['(', ')']))) {
        Some((rest, last)) if is_zone(last) => (rest.trim_end_matches([' ', ',']), Some(last)),
        _ => (text, None),
    }
}

/// `doubts` gains what has a reading, although its writer may have meant another.
pub fn read(text: &str, zone: &TimeZone, doubts: &mut Vec<Mistake>) -> Result<Rule, Mistake> {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let text = text.replace(['–', '—', '−', '‑'], "-").replace('…', "...");
    let rule = |pattern| Rule::Pattern(pattern, zone.clone());
    if ALWAYS.iter().any(|word| text.eq_ignore_ascii_case(word)) {
        return Ok(Rule::Always);
    }
    if Periodic::resembles(&text) {
        return Ok(rule(Pattern::Periodic(Periodic::read(&text, doubts)?)));
    }
    foreign::refuse(&text)?;
    let text = with_days_first(text.to_lowercase());
    if let Some(span) = dated_span(&text, zone) {
        return span;
    }
    let (clauses, mut rules) = (clauses(&text), Vec::new());
    if let [_, .., last] = &clauses[..]
        && !has_times(last)
    {
        let advice = format!("write `{last} 00:00-24:00` for all of it, or give it its hours");
        return Err(Mistake::new(format!("`{last}` has no times, unlike the rest"), advice));
    }
    for clause in &clauses {
        let (dates, times) = leading_dates(clause)?;
        if dates.is_empty() || !times.is_empty() {
            rules.push(rule(Pattern::Weekly(Weekly::read(times, doubts)?.only_on(dates))));
        } else {
            rules.extend(dates.into_iter().map(|(first, last)| rule(Pattern::Days(first, last))));
        }
    }
    Ok(match <[Rule; 1]>::try_from(rules) {
        Ok([only]) => only,
        Err(rules) => Rule::Union(rules.into_iter().map(Into::into).collect()),
    })
}

/// `09:00-17:00 mon-fri` becomes `mon-fri 09:00-17:00`.
fn with_days_first(text: String) -> String {
    let starts_days =
        |at: &usize| text[at + 1..].split(|c: char| !c.is_alphabetic()).next().is_some_and(is_day);
    match text.match_indices(' ').map(|(at, _)| at).find(starts_days).map(|at| text.split_at(at)) {
        Some((times, days)) if starts_with_time(times) && !has_times(days) => {
            format!("{} {}", days.trim_start(), times.trim_end_matches(','))
        }
        _ => text,
    }
}

/// Each has its days and then its times.
fn clauses(text: &str) -> Vec<String> {
    let mut clauses: Vec<String> = Vec::new();
    for item in text.split([',', ';']).map(str::trim) {
        match clauses.last_mut() {
            Some(last) if starts_with_time(item) || !has_times(last) => {
                *last += &format!(",{item}")
            }
            _ => clauses.push(item.into()),
        }
    }
    clauses
}

fn starts_with_time(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_digit()) && split_date(text).is_none()
}

fn has_times(clause: &str) -> bool {
    leading_dates(clause).is_ok_and(|(_, rest)| rest.contains(|c: char| c.is_ascii_digit()))
}

/// What looks like a date at the start of `text`, valid or not, and the rest.
fn split_date(text: &str) -> Option<(&str, &str)> {
    let word = text.split([' ', ',', 't']).next()?.split("..").next()?;
    let is_number = |part: &str| part.parse::<u32>().is_ok();
    let has_three_parts = |mark| word.split(mark).count() == 3 && word.split(mark).all(is_number);
    let is_date =
        ['-', '/', '.'].into_iter().any(has_three_parts) || (word.len() == 8 && is_number(word));
    is_date.then(|| text.split_at(word.len()))
}

type Days = (Date, Date);

fn leading_dates(mut text: &str) -> Result<(Vec<Days>, &str), Mistake> {
    let day = |text: &str| match text.parse()? {
        Moment::Day(day) => Ok(day),
        _ => Err(Mistake::from(format!("`{text}` is not a date"))),
    };
    let mut dates = Vec::new();
    while let Some((first, rest)) = split_date(text) {
        let after_range =
            |mark: &str| split_date(rest.trim_start().strip_prefix(mark)?.trim_start());
        let (last, rest) =
            RANGES.map(str::trim).into_iter().find_map(after_range).unwrap_or((first, rest));
        if day(first)? > day(last)? {
            return Err(format!("`{first}..{last}` ends before it starts").into());
        }
        dates.push((day(first)?, day(last)?));
        text = rest.strip_prefix('t').unwrap_or(rest).trim_start_matches([' ', ',']);
    }
    Ok((dates, text))
}

/// `2027-12-24 12:00 - 2027-12-27 08:00`. `None` unless a date comes after a time.
fn dated_span(text: &str, zone: &TimeZone) -> Option<Result<Rule, Mistake>> {
    let (from, until) = RANGES.iter().find_map(|mark| text.split_once(mark))?;
    let (_, time) = split_date(from).filter(|_| split_date(until.trim_start()).is_some())?;
    let read = || {
        let (from, until) = (Some(from.parse()?), Some(until.parse()?));
        let every = Rule::Always.into();
        let span = Bounded { every, from, until, except: Vec::new(), zone: zone.clone() };
        if span.is_backwards() {
            return Err(format!("`{text}` ends before it starts").into());
        }
        Ok(Rule::Bounded(span))
    };
    (time.contains(':') && !text.contains(',')).then(read)
}
