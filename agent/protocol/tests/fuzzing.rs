//! The socket's parser takes any bytes without a panic. `PROPTEST_CASES` sets how many.

use proptest::prelude::*;
use rbac_protocol::Envelope;
use serde_json::{Map, Value, json};

const COMMANDS: &[&str] = &[
    "open",
    "activate",
    "deactivate",
    "event",
    "explain",
    "reload",
    "log",
    "request",
    "end-session",
    "reset",
    "x",
];
const KEYS: &[&str] = &[
    "roles", "role", "level", "for", "after", "try", "user", "op", "path", "event", "session",
    "id", "priority", "keep", "limit",
];
const WORDS: &[&str] =
    &["", "r", "read", "1h", "-1s", "9999 years", "enable r", "assign r to", "event \0", "/a"];

fn value() -> impl Strategy<Value = Value> {
    let word = || prop::sample::select(WORDS).prop_map(Value::from);
    prop_oneof![4 => word(), 1 => prop::collection::vec(word(), 0..3).prop_map(Value::from), 1 => any::<i64>().prop_map(Value::from), 1 => any::<bool>().prop_map(Value::from), 1 => Just(Value::Null)]
}

proptest! {
    #[test]
    fn what_is_accepted_reads_back_the_same(
        command in prop::sample::select(COMMANDS),
        fields in prop::collection::vec((prop::sample::select(KEYS), value()), 0..4),
        damage in prop::option::weighted(0.3, any::<(prop::sample::Index, u8)>()),
    ) {
        let mut request: Map<String, Value> = fields.into_iter().map(|(key, value)| (key.to_owned(), value)).collect();
        request.extend([("command".into(), json!(command)), ("nonce".into(), json!("n"))]);
        let mut bytes = serde_json::to_vec(&request).unwrap();
        damage.into_iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
        if let Ok(envelope) = serde_json::from_slice::<Envelope>(&bytes) {
            let written = serde_json::to_string(&envelope).unwrap();
            prop_assert_eq!(serde_json::to_string(&serde_json::from_str::<Envelope>(&written).unwrap()).unwrap(), written);
        }
    }
}
