//! The state as the rows of a store.

use rbac_engine::State;
use rbac_terms::Person;

use crate::support::Host;

const POLICY: &str = r#"
[roles]
a = {}
b = { user_limits = { activations = 1, per = "day" } }
c = { approval = { by = ["a"] } }
d = {}
[users]
ann = { roles = ["a", "b", "c", "d"] }
[[walls]]
roles = ["b", "d"]
"#;

/// A host that has written to every table.
fn busy() -> Host {
    let mut host = Host::with(POLICY);
    host.0.update_groups(&Person { name: "ann".into(), groups: vec!["staff".into()] });
    host.open("ann", &["b"]);
    host.command("disable a");
    host.command("enable a | after 1h");
    host.0.request(&"ann".into(), &"c".into(), &Default::default()).unwrap();
    host
}

#[test]
fn the_state_is_stored_in_the_same_tables_as_ever() {
    let host = busy();
    let mut read = State::default();
    let mut tables = Vec::new();
    for row in host.0.state().changes_since(&State::default()).unwrap() {
        read.insert_row(row.table, &row.key, &row.value.unwrap()).unwrap();
        tables.push(row.table);
    }
    assert_eq!(
        tables.join(" "),
        "sessions overrides pending requests groups walls usage seen progress"
    );
    assert_eq!(read, *host.0.state());
}
