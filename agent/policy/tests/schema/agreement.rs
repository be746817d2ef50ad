//! The schema and the parser take the same keys and types at every place: the parser checks each
//! table where its declaration says that it stands, and reads each key as what it is declared to be.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::SCHEMA;
use crate::places::{self, ITEM, Place};
use crate::validator::{accepts, one_or_many, type_of};

/// Every quoted word in the schema. The parser's messages list only some
/// of what it knows, so it is asked about each of these.
fn vocabulary() -> Vec<String> {
    let text = SCHEMA.to_string();
    let is_letter = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "_-".contains(c);
    let words = text.split('"').filter(|it| !it.is_empty() && it.chars().all(is_letter));
    words.map(str::to_owned).collect::<BTreeSet<_>>().into_iter().collect()
}

fn keys_of_parser<'a>(place: &Place, vocabulary: &'a [String]) -> BTreeSet<&'a str> {
    let mut known = BTreeSet::new();
    let is_unknown =
        |key: &String, errors: &[String]| errors.contains(&format!("unknown key `{key}`"));
    // Many at a time, for speed. One error can hide others, so what passes is tried again alone.
    for keys in vocabulary.chunks(100) {
        let errors = place.errors(keys.iter().map(|key| (key, 1)).collect());
        for key in keys.iter().filter(|key| !is_unknown(key, &errors)) {
            let errors = place.errors(json!({ key: 1 }));
            // A group knows `keys` only to say that they belong to a user.
            if !is_unknown(key, &errors) && !errors.iter().any(|it| it == "a key is one person's") {
                known.insert(key.as_str());
            }
        }
    }
    known
}

#[test]
fn each_table_has_the_keys_that_the_parser_knows_and_describes_them() {
    let (vocabulary, mut tables) = (vocabulary(), 0);
    for place in places::all() {
        let Some(form) = place.forms().into_iter().find(|it| it["properties"].is_object()) else {
            let errors = place.errors(json!({ "nonsense": 1 }));
            let is_closed = errors.contains(&"unknown key `nonsense`".into());
            assert!(!is_closed || is_excepted(&place, &json!({})), "{} has keys", place.name());
            continue;
        };
        let keys = form["properties"].as_object().unwrap();
        let listed: BTreeSet<&str> = keys.keys().map(String::as_str).collect();
        assert_eq!(listed, keys_of_parser(&place, &vocabulary), "{}", place.name());
        let is_closed = form.get("additionalProperties").is_some_and(|it| !accepts(it, &json!(1)));
        assert!(is_closed, "{} takes any key", place.name());
        for (key, schema) in keys {
            assert!(schema["description"].is_string(), "{}.{key} has no description", place.name());
        }
        tables += 1;
    }
    assert!(tables > 50, "only {tables} tables were reached");
}

/// Where a wrong type is not what the parser's message names, or the schema differs on purpose.
fn is_excepted(place: &Place, sample: &Value) -> bool {
    match place.path[..] {
        [] | ["version"] | ["same_levels", ..] => true,
        // One name is too few, whatever its type.
        ["ssd" | "dsd" | "walls", .., "roles" | "permissions" | "users"] => sample.is_string(),
        // Within another schedule, the parser refuses it whatever its type.
        [.., "when" | "per", ITEM, "priority"] | ["schedules", _, ITEM, "priority"] => true,
        [.., "every" | "except", "priority"] => true,
        // To the parser this is the account `x.from`; the schema wants that name in quotes.
        ["users" | "groups", .., "x", "from" | "until" | "keys"] => sample.is_object(),
        // "A table or a list of them" refers to itself, which lets lists nest. With `anyOf`
        // instead, an editor would mark the whole list for one misspelt key.
        [.., ITEM] => sample.is_array(),
        _ => false,
    }
}

#[test]
fn each_place_takes_the_types_that_the_parser_reads() {
    let mut differences = Vec::new();
    for place in places::all() {
        let types: Vec<_> = place.forms().iter().flat_map(|it| one_or_many(&it["type"])).collect();
        for sample in [json!("text"), json!(2), json!(true), json!([]), json!({})] {
            if is_excepted(&place, &sample) {
                continue;
            }
            let errors = place.errors(sample.clone());
            let is_refused = errors.iter().any(|it| {
                (it.starts_with("expected ") && it.contains(", found ")) || it == "unknown key `x`"
            });
            if types.iter().any(|it| *it == type_of(&sample)) == is_refused {
                differences.push(format!("{} = {sample}: {errors:?}", place.name()));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
