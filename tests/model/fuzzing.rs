//! The parsers take any text without a panic. `PROPTEST_CASES` sets how much.
//!
//! Each test also asserts that its generator reached every kind of valid input, and invalid ones.

use std::cell::RefCell;
use std::collections::BTreeMap;

use jiff::tz::TimeZone;
use proptest::prelude::*;
use proptest::test_runner::{Config, TestRunner};
use rbac_policy::recurrence::{Pattern, Rule, phrase};
use rbac_terms::{Condition, DAY, Duration, Event, Instant, Interval, Person};

use crate::support::{Host, try_load};

/// Mostly the grammar's own words, so that the parser gets past its first step.
fn text_of(
    words: &'static [&'static str],
    separator: &'static str,
) -> impl Strategy<Value = String> {
    let word = prop_oneof![12 => prop::sample::select(words).prop_map(String::from), 1 => any::<char>().prop_map(String::from)];
    prop::collection::vec(word, 0..12).prop_map(move |words| words.join(separator))
}

const SCHEDULE: &[&str] = &[
    "Mon",
    "Fri",
    "..",
    "-",
    ",",
    " ",
    "09:00",
    "24:00",
    "9am",
    "12",
    ":",
    "all.",
    "all.Years",
    "all.Months+",
    "Weeks",
    ".Days",
    ".Hours",
    ".Months",
    ".Years",
    "+",
    "{",
    "}",
    ">",
    "▷",
    "0",
    "1",
    "31",
    "9999",
    "9223372036854775807",
    "2027-02-28",
    "9999-12-31",
    "0000-01-01",
    "–",
    "T",
    "Z",
];
const EVENT: &[&str] = &[
    "enable", "assign", "deassign", "grant", "revoke", "activate", "event", "not", "active",
    "read", "on", "to", "from", "for", "r", "İ",
];
const DURATION: &[&str] = &[
    "1",
    "0",
    "19998",
    "9223372036854775807",
    ".5",
    "h",
    "m",
    "s",
    "ns",
    " years",
    " months",
    "w",
    "P",
    "T",
    "-",
    " ago",
];

/// Text that matches one of the regular expressions `forms`. Some of it is then damaged with
/// `words`, and some is nothing but `words`.
fn near(
    forms: &'static [&'static str],
    words: &'static [&'static str],
    separator: &'static str,
) -> impl Strategy<Value = String> {
    let valid = || prop::strategy::Union::new(forms.iter().copied());
    let damaged = (valid(), edit(words)).prop_map(|(text, edit)| edited(&text, [edit]));
    prop_oneof![4 => valid(), 1 => damaged, 1 => text_of(words, separator)]
}

/// A place, how many characters to replace there, and with what.
type Edit = (prop::sample::Index, usize, String);

fn edit(words: &'static [&'static str]) -> impl Strategy<Value = Edit> {
    (any::<prop::sample::Index>(), 1..8usize, text_of(words, ""))
}

fn edited(text: &str, edits: impl IntoIterator<Item = Edit>) -> String {
    let mut text: Vec<char> = text.chars().collect();
    for (at, length, new) in edits {
        let at = at.index(text.len() + 1);
        text.splice(at..(at + length).min(text.len()), new.chars().take(length));
    }
    text.into_iter().collect()
}

/// `test` returns the kind of input that it was given. Each of `kinds` must come up.
#[track_caller]
fn reaches<S: Strategy>(
    kinds: &[&str],
    inputs: S,
    test: impl Fn(S::Value) -> Result<String, TestCaseError>,
) {
    // With this many, even the rarest kind is missed less than once in a billion runs.
    let cases = Config::default().cases.max(512);
    let mut runner =
        TestRunner::new(Config { cases, source_file: Some(file!()), ..Config::default() });
    let counts = RefCell::new(BTreeMap::<String, u32>::new());
    let count = |kind| *counts.borrow_mut().entry(kind).or_default() += 1;
    runner.run(&inputs, |input| test(input).map(count)).unwrap_or_else(|error| panic!("{error}"));
    let counts = counts.into_inner();
    println!("{counts:?}");
    for kind in kinds.iter().chain([&INVALID]) {
        assert!(counts.contains_key(*kind), "no input was {kind}: {counts:?}");
    }
}

const INVALID: &str = "invalid";

#[test]
fn schedules() {
    const FORMS: &[&str] = &[
        r"(Mon|Fri|Sun)(\.\.(Tue|Sat))?( (0[0-9]|2[0-3]):[0-5]0-(1[0-9]:30|24:00))?",
        r"all\.(Years\+[1-9]\.Months|Months|Weeks)\+([1-7]|\{2\.\.6\})\.Days(\+1?[1-9]\.Hours)?(>[1-9]\.(Hours|Days))?",
        r"(0000|2027|9999)-0[1-9]-[12][0-8](\.\.9999-12-31)?",
        r"(Mon|2027-12-24) 9-17[,;] (Sat|2027-12-31) (1000-1400|12:00-24:00)",
        r"(0|\*/5) (9|9-17|\*) (\*|1) \* (\*|1-5)|(Mon\.\.Fri )?\*-\*-(\*|01) 09:00",
    ];
    let start = prop_oneof![Just(i64::MIN), Just(i64::MAX - DAY), any::<i64>()];
    let zone = TimeZone::get("America/Santiago").unwrap();
    reaches(
        &["weekly", "periodic", "days", "several"],
        (near(FORMS, SCHEDULE, ""), start),
        |(text, start)| {
            prop_assert!(
                Instant::parse(&text, &TimeZone::UTC).map_or(true, |it| it.finite().is_some())
            );
            let Ok(rule) = phrase::read(&text, &zone, &mut Vec::new()) else {
                return Ok(INVALID.into());
            };
            let kind = match rule {
                Rule::Pattern(Pattern::Weekly(_), _) => "weekly",
                Rule::Pattern(Pattern::Periodic(_), _) => "periodic",
                Rule::Pattern(Pattern::Days(..), _) => "days",
                _ => "several",
            };
            let range = Interval::new(Instant(start), Instant(start.saturating_add(40 * DAY)));
            let timeline = rule.expand(range);
            prop_assert!(timeline.intervals().windows(2).all(|pair| pair[0].until < pair[1].from));
            Ok(kind.into())
        },
    );
}

/// Checks that the event reads back as it is stored, and returns its verb.
fn read_back(event: Option<Event>) -> Result<String, TestCaseError> {
    let Some(event) = event else { return Ok(INVALID.into()) };
    let stored = event.to_string();
    prop_assert_eq!(stored.parse(), Ok(event));
    Ok(stored.split(' ').next().unwrap().into())
}

const VERBS: [&str; 8] =
    ["enable", "disable", "assign", "deassign", "grant", "revoke", "activate", "deactivate"];

#[test]
fn events_read_back_as_they_are_stored() {
    // Names may be keywords, and an account's name may have spaces.
    const FORMS: &[&str] = &[
        "(enable|ENABLE) (r|to|İ)",
        "disable +(r|to|İ)",
        "assign (r|to) to (u|İ|to)( (u|for))?",
        "deassign (r|from) (from|FROM) (u|İ)( u)?",
        "grant (read|Write|append|execute) on (o|on|İ) to (r|to)",
        "revoke (read|Write|append|execute) on (o|on|İ) from (r|from)",
        "activate (r|for)( for (u|İ)( u)?)?",
        "deactivate (r|for)( for (u|İ)( u)?)?",
        "event (e|event|İ)",
    ];
    let kinds = [&VERBS[..], &["event"]].concat();
    reaches(&kinds, near(FORMS, EVENT, " "), |text| read_back(text.parse().ok()));
}

#[test]
fn conditions_stand_for_events_that_read_back() {
    const FORMS: &[&str] = &[
        "(not )?(enabled|disabled) (r|not|İ)",
        "(not )?assigned (r|to) to (u|İ)( u)?",
        "(NOT )?granted (read|write|append|execute) on (o|on) to (r|İ)",
        "(not )?(active|inactive) r( for (u|İ))?",
    ];
    reaches(&VERBS, near(FORMS, EVENT, " "), |text| {
        read_back(text.parse().ok().map(|Condition(event)| event))
    });
}

#[test]
fn durations_read_back_and_never_lead_into_the_past() {
    const FORMS: &[&str] = &[
        r"([1-9][0-9]{0,3}h)?[1-9](m|s|ns|\.5s)",
        "([1-9]|19998)( years| months)",
        "P[1-9][YMWD](T[1-9]H)?",
    ];
    reaches(&["fixed", "by the calendar"], near(FORMS, DURATION, ""), |text| {
        let Ok(duration) = text.parse::<Duration>() else { return Ok(INVALID.into()) };
        let end = |it: Duration| it.after(Instant(DAY), &TimeZone::UTC);
        prop_assert!(end(duration) > Instant(DAY));
        prop_assert_eq!(duration.to_string().parse().map(end), Ok(end(duration)));
        Ok(duration.nanoseconds().map_or("by the calendar", |_| "fixed").into())
    });
}

#[test]
fn damaged_policies() {
    reaches(&["valid"], prop::collection::vec(edit(SCHEDULE), 1..3), |edits| {
        let text = edited(include_str!("../../policies/clinic.toml"), edits);
        let Err(errors) = try_load(&text) else {
            prop_assert!(Host::with(&text).0.view().activatable(&Person::named("doc2")).len() <= 6);
            return Ok("valid".into());
        };
        prop_assert!(!errors.is_empty());
        prop_assert!(errors.iter().all(|it| it.line >= 1 && !it.suggestion.is_empty()));
        Ok(INVALID.into())
    });
}
