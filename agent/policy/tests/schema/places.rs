//! Each place where the schema lets a value stand, and what the parser says of a value there.

use jiff::tz::TimeZone;
use rbac_policy::load::load_snapshot;
use rbac_terms::{Instant, Snapshot};
use serde_json::{Value, json};

use crate::SCHEMA;
use crate::validator::resolved;

/// Stands for a name that the writer chooses.
const NAME: &str = "x";
/// The step from a list to one of its items.
pub const ITEM: &str = "[]";

pub struct Place {
    pub path: Vec<&'static str>,
    pub schema: &'static Value,
}

pub fn all() -> Vec<Place> {
    let mut places = Vec::new();
    visit(Place { path: Vec::new(), schema: &SCHEMA }, &[], &mut places);
    places
}

/// Goes into a definition twice, which reaches the items of one that is also a list of itself.
fn visit(place: Place, within: &[&'static Value], places: &mut Vec<Place>) {
    let definition = resolved(place.schema);
    if within.iter().filter(|it| std::ptr::eq(**it, definition)).count() == 2 {
        return;
    }
    let forms = place.forms();
    let within = [within, &[definition], &forms[1..]].concat();
    for form in forms {
        let keys = form["properties"].as_object().into_iter().flatten();
        let others = [(NAME, &form["additionalProperties"]), (ITEM, &form["items"])];
        for (step, schema) in keys.map(|(key, it)| (key.as_str(), it)).chain(others) {
            if schema.is_object() {
                let path = [&place.path[..], &[step]].concat();
                visit(Place { path, schema }, &within, places);
            }
        }
    }
    places.push(place);
}

impl Place {
    /// The schema, then its alternatives.
    pub fn forms(&self) -> Vec<&'static Value> {
        let schema = resolved(self.schema);
        let alternatives = schema["anyOf"].as_array().into_iter().flatten().map(resolved);
        [schema].into_iter().chain(alternatives).collect()
    }

    pub fn name(&self) -> String {
        self.path.join(".")
    }

    /// The messages for a policy that has this value here, and little else.
    pub fn errors(&self, value: Value) -> Vec<String> {
        let mut policy = self.path.iter().rev().fold(value, |inner, step| match *step {
            ITEM => json!([inner]),
            key => json!({ key: inner }),
        });
        // The parser reads an object's label only if there is such an object.
        if self.path.starts_with(&["mac", "objects"]) {
            policy["objects"] = json!({ NAME: "/srv" });
        }
        let loaded = load_snapshot(
            &Snapshot::of_text("policy.toml", &toml::to_string(&policy).unwrap()),
            &TimeZone::UTC,
            Instant::parse("2027-01-04 00:00", &TimeZone::UTC).unwrap(),
        );
        loaded.err().into_iter().flatten().map(|it| it.message).collect()
    }
}
