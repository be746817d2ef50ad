//! `sockets = true` and `connect`.

use rbac_analysis::explain::{AccessQuery, explain};
use rbac_analysis::review::diff;
use rbac_terms::Op::Connect;
use rbac_terms::Person;

use crate::support::*;

const PLAIN: &str = "objects.db = '/run/db'\nroles.dba = {}\nusers.ann.roles = 'dba'\n";
const GOVERNED: &str = "objects.db = { paths = '/run/db', sockets = true }
roles.dba.allow.db = 'connect'
users.ann.roles = 'dba'\n";

#[test]
fn connect_is_refused_wherever_the_object_does_not_govern_sockets() {
    for (text, line) in [
        ("objects.db = '/run/db'\nroles.dba.allow.db = 'connect'".into(), 3),
        ("objects.db = { paths = '/run/db', public = 'connect' }".into(), 2),
        (format!("{PLAIN}[[triggers]]\non = 'event x'\ndo = 'grant connect on db to dba'"), 5),
    ] {
        refused(&text, line, "does not govern its sockets", "sockets = true");
    }
    let refusal = Host::with(PLAIN).try_command("grant connect on db to dba").unwrap_err();
    assert!(refusal.advice.contains("sockets = true"));

    let mut host = Host::with(GOVERNED);
    let session = host.open("ann", &["dba"]);
    assert!(host.may(session, Connect, "db"));
    host.command("revoke connect on db from dba");
    assert!(!host.may(session, Connect, "db"));
}

#[test]
fn explain_leaves_other_sockets_alone_even_for_a_confined_user() {
    let reason = |policy: &str, user: &str, object: &str| {
        let engine = Host::with(&format!("{policy}users.bob.confined = true")).0;
        let (person, object) = (&Person::named(user), engine.policy().object_id(object).ok());
        let query = AccessQuery {
            circumstances: Default::default(),
            person,
            op: Connect,
            object,
            roles: &[],
            level: None,
        };
        explain(&engine, &query).unwrap().reason
    };
    assert_eq!(reason(GOVERNED, "ann", "db"), "granted");
    assert_eq!(reason(GOVERNED, "bob", "db"), "no-grant");
    assert_eq!(reason(GOVERNED, "bob", "none"), "no-object");
    assert_eq!(reason(PLAIN, "bob", "db"), "no-sockets");
}

#[test]
fn a_diff_shows_who_loses_and_who_keeps_a_socket() {
    let (old, new) = (Host::with(PLAIN).0, Host::with(GOVERNED).0);
    let changes: Vec<_> = (diff(&old.view(), &new.view()).into_iter())
        .map(|it| (it.who.map(|who| who.label()), it.gains, it.op))
        .collect();
    assert_eq!(changes, [(None, false, Connect), (Some("ann".into()), true, Connect)]);
}
