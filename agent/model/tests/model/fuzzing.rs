//! The parsers take any text without a panic. `PROPTEST_CASES` sets how much.

use jiff::tz::TimeZone;
use proptest::prelude::*;
use rbac_model::event::{Condition, Event};
use rbac_model::policy::Person;
use rbac_model::schedule::{Pattern, Rule};
use rbac_model::time::{DAY, Duration, Instant};
use rbac_model::timeline::Interval;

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

proptest! {
    #[test]
    fn schedules(text in text_of(SCHEDULE, ""), start in prop_oneof![Just(i64::MIN), Just(i64::MAX - DAY), any::<i64>()]) {
        if let Ok(pattern) = text.parse::<Pattern>() {
            let timeline = Rule::Pattern(pattern, TimeZone::get("America/Santiago").unwrap()).expand(Interval::new(Instant(start), Instant(start.saturating_add(40 * DAY))));
            prop_assert!(timeline.intervals().windows(2).all(|pair| pair[0].until < pair[1].from));
        }
        prop_assert!(Instant::parse(&text, &TimeZone::UTC).map_or(true, |it| it.finite().is_some()));
    }

    #[test]
    fn events_read_back_as_they_are_stored(text in text_of(EVENT, " ")) {
        if let Ok(event) = text.parse::<Event>().or_else(|_| text.parse().map(|Condition(event)| event)) {
            prop_assert_eq!(event.to_string().parse(), Ok(event));
        }
    }

    #[test]
    fn durations_read_back_and_never_lead_into_the_past(text in text_of(DURATION, "")) {
        if let Ok(duration) = text.parse::<Duration>() {
            let end = |it: Duration| it.after(Instant(DAY), &TimeZone::UTC);
            prop_assert!(end(duration) > Instant(DAY));
            prop_assert_eq!(duration.to_string().parse().map(end), Ok(end(duration)));
        }
    }

    #[test]
    fn damaged_policies(edits in prop::collection::vec((any::<prop::sample::Index>(), 0..8usize, text_of(SCHEDULE, "")), 1..3)) {
        let mut text: Vec<char> = include_str!("../../../../policies/clinic.toml").chars().collect();
        for (at, length, new) in edits {
            let at = at.index(text.len());
            text.splice(at..(at + length).min(text.len()), new.chars().take(length));
        }
        let text: String = text.into_iter().collect();
        match try_load(&text) {
            Ok(_) => prop_assert!(Host::with(&text).0.view().activatable(&Person::named("doc2")).len() <= 6),
            Err(errors) => prop_assert!(!errors.is_empty() && errors.iter().all(|it| it.line >= 1 && !it.suggestion.is_empty())),
        }
    }
}
