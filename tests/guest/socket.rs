//! The daemon's socket, with clients that misbehave.

use std::io::Write;

use serde_json::{Value, json};

use crate::support::*;

#[track_caller]
fn failed_with(reply: &Value, text: &str) {
    assert!(reply["failed"].as_str().is_some_and(|it| it.contains(text)), "{reply}");
}

#[test]
fn identity_comes_from_the_kernel_not_the_request() {
    let _test = Test::standard();
    in_child(|| {
        become_uid(uid_of("ann"));
        assert_eq!(
            ask(json!({ "command": "whoami", "user": "root", "uid": 0 }))["ok"]["user"],
            "ann"
        );
        assert_eq!(
            ask(json!({ "command": "open", "user": "bob" }))["refused"]["reason"],
            "not-permitted"
        );
    });
}

#[test]
fn a_connection_serves_only_the_process_that_made_it() {
    let _test = Test::standard();
    let (mut connection, greeting) = Connection::open();
    let request = line(&greeting, json!({ "command": "open", "roles": ["reader"] }));
    in_child(|| failed_with(&connection.send(&request), "the process that connected"));
    failed_with(&Connection::open().0.send(&request), "nonce");
    denied(read("secret/file"));
    in_child(|| {
        assert_eq!(ask(json!({ "command": "open", "roles": ["reader"] }))["ok"]["user"], "root");
        allowed(read("secret/file"));
    });
}

#[test]
fn malformed_and_oversized_requests_are_refused() {
    let _test = Test::standard();
    for bytes in [
        &b"\n"[..],
        b"\xff\xfe\n",
        b"{}\n",
        b"{\"nonce\":\"\",\"command\":\"no-such\"}\n",
        &[&[b'['; 60_000][..], b"\n"].concat(),
    ] {
        failed_with(&Connection::open().0.send(bytes), "malformed");
    }
    failed_with(&Connection::open().0.send(&vec![b' '; 1 << 20]), "longer than");
    assert_eq!(ask(json!({ "command": "status" }))["ok"]["enforcing"], true);
}

#[test]
fn stalled_clients_are_capped_delay_nobody_and_time_out() {
    let _test = Test::standard();
    let mut staller = spawn(|parent| {
        become_uid(uid_of("dan"));
        let mut stalled: Vec<Connection> = (0..64).map(|_| Connection::open().0).collect();
        stalled[0].0.get_mut().write_all(b"{\"half").unwrap();
        assert_eq!(Connection::open().1["refused"]["reason"], "too-many");
        parent.pause();
        stalled.iter_mut().for_each(|it| failed_with(&it.receive(), "in time"));
        wait_until("the user is served again", || Connection::open().1["nonce"].is_string());
    });
    staller.meanwhile(|| ctl_as("ann", "run --role reader -- cat secret/file").succeeds());
    staller.finish();
}

#[test]
fn a_user_has_a_limited_number_of_sessions() {
    let _test = Test::standard();
    daemon::start_with("rbacd --max-user-sessions 3");
    let mut sessions: Vec<Child> = (0..3).map(|_| spawn_in("dan", &[], Parent::pause)).collect();
    ctl_as("dan", "run -- true").exits(125).says("dan has 3 sessions already");
    ctl_as("ann", "run -- true").succeeds();
    sessions.pop();
    ctl_as("dan", "run -- true").succeeds();
    daemon::kill_9();
}

#[test]
fn nobody_but_an_administrator_sees_or_changes_anothers_sessions() {
    let _test = Test::standard();
    let _session = spawn_in("ann", &["reader"], Parent::pause);
    let id = &crate::support::json("sessions")[0]["id"];
    assert_eq!(ctl_as("bob", "sessions --json").succeeds().json(), json!([]));
    for command in [
        format!("activate writer --session {id}"),
        format!("deactivate reader --session {id}"),
        format!("end-session {id}"),
    ] {
        ctl_as("bob", &command).exits(1).says(&format!("you have no session {id}"));
    }
    for command in [
        "usage --user ann",
        "explain ann read secret/file",
        "overrides",
        "reset 1",
        "confirm",
        "rollback",
        "assign bob reader",
        "event x",
    ] {
        ctl_as("bob", command).exits(1).says("only an administrator");
    }
    ctl_as("bob", "explain bob read secret/file").succeeds();
    ctl_as("ann", &format!("deactivate reader --session {id}")).succeeds();
}
