//! The part of the state that another writer may change.

use rbac_engine::{Shared, State};
use rbac_terms::accounts::Person;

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
    host.0.request(&"ann".into(), &"c".into(), "").unwrap();
    host
}

#[test]
fn both_parts_are_stored_in_the_same_tables_as_ever() {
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

    let local = read.with_shared(Shared::default());
    assert!(local.overrides.is_empty() && local.sessions.len() == 1 && local.groups.len() == 1);
    assert_eq!(local.with_shared(read.shared().clone()), read);
}

#[test]
fn an_adopted_override_ends_a_role_and_leaves_the_rest_of_the_host_alone() {
    let mut host = Host::with(POLICY);
    let session = host.at("2027-01-04 00:10").open("ann", &["a"]);
    let (now, revision) = (host.0.now(), host.0.revision());
    assert_eq!(host.end(session), "never");
    host.0.adopt_shared(busy().0.state().shared().clone());
    assert_eq!(host.end(session), "over");
    assert!(host.0.now() == now && host.0.revision() > revision);
    assert!(matches!(host.0.take_notes()[0].1, rbac_engine::Note::Activated { .. }));
    host.refuses("ann", "b", "activations");
    host.refuses("ann", "d", "wall");
    assert!(host.at("2027-01-04 01:00").is("enable a"));
}

#[test]
fn new_ids_stay_clear_of_adopted_ones() {
    let mut host = Host::with(POLICY);
    host.0.adopt_shared(busy().0.state().shared().clone());
    assert_eq!(host.command("disable d | after 2h"), 3);
    host.0.reject(1, &"ann".into(), None).unwrap();
    assert_eq!(host.0.request(&"ann".into(), &"c".into(), ""), Ok(2));
    let session = host.at("2027-01-04 01:00").open("ann", &["a"]);
    assert_eq!(host.0.session(session).unwrap().activations[0].serial, 2);
}
