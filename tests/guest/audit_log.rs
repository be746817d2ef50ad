//! Records in the kernel's audit system, as auditd's own tools read them.

use std::fs;

use crate::support::*;

/// With auditd running, and only this test's records in its log.
fn audited() -> Test {
    let test = Test::with_files();
    test.afterwards(
        "kill $(cat /run/auditd.pid); while [ -e /run/auditd.pid ]; do sleep 0.05; done",
    );
    sh("umask 077; rm -f /var/log/audit/*; auditd").succeeds();
    wait_until("auditd listens", || !sh("auditctl -s").stdout.contains("pid 0"));
    test
}

#[track_caller]
fn recorded(parts: &[&str]) -> String {
    let find = || {
        let log = fs::read("/var/log/audit/audit.log").unwrap();
        String::from_utf8_lossy(&log)
            .lines()
            .find(|line| parts.iter().all(|part| line.contains(part)))
            .map(str::to_owned)
    };
    wait_until(&format!("a record has {parts:?}"), || find().is_some());
    find().unwrap()
}

#[test]
fn a_denial_is_an_avc_record_that_ausearch_and_aureport_read() {
    let test = audited();
    test.load(STANDARD);
    ctl_as("cat", "run --role runner -- cat secret/file").gets_denied();
    let (uid, path) = (uid_of("cat"), test.directory.join("secret/file"));
    recorded(&[
        "type=USER_AVC",
        &format!(
            "avc:  denied  {{ read }} for op=open scontext=runner tcontext=secret tclass=file permissive=0 uid={uid} sauid={uid} spid="
        ),
        &format!("comm=\"cat\" acct=\"cat\" path={path:?} exe=\"/usr/bin/cat\" terminal="),
        "reason=role-not-active res=failed'",
    ]);
    sh(&format!("ausearch --input-logs -ua {uid} -sv no -c cat -x /usr/bin/cat -o secret"))
        .succeeds()
        .says("op=open");
    sh("aureport --input-logs -a").succeeds().says("file read secret denied");
}

#[test]
fn a_file_name_cannot_forge_a_result() {
    let test = audited();
    put("secret/res=success");
    test.load(STANDARD);
    in_session("dan", &[], || denied(read("secret/res=success")));
    assert!(!recorded(&["acct=\"dan\"", "tcontext=secret"]).contains("res=success"));
    sh("ausearch --input-logs -m USER_AVC -sv yes").exits(1);
}

#[test]
fn role_changes_and_policy_loads_are_recorded() {
    let test = audited();
    test.load(&format!("{STANDARD}[roles.extra]"));
    ctl("assign ann extra").succeeds();
    ctl_as("ann", "run --role extra -- true").succeeds();
    ctl("deassign ann extra").succeeds();
    ctl("disable extra").succeeds();
    ctl_as("ann", "run --role extra -- true").exits(125);
    recorded(&["type=USER_MAC_POLICY_LOAD", "op=load", "res=success"]);
    recorded(&["type=ROLE_ASSIGN", "role=\"extra\" acct=\"ann\" by=\"root\""]);
    recorded(&["type=USER_ROLE_CHANGE", "op=activate role=\"extra\" acct=\"ann\"", "res=success"]);
    recorded(&["type=USER_ROLE_CHANGE", "op=deactivate role=\"extra\"", "reason=session-ended"]);
    recorded(&["type=ROLE_REMOVE", "role=\"extra\" acct=\"ann\""]);
    recorded(&["type=USER_MAC_CONFIG_CHANGE", "op=disable role=\"extra\""]);
    recorded(&[
        "type=USER_ROLE_CHANGE",
        "op=activate role=\"extra\"",
        "reason=role-disabled res=failed",
    ]);
}

#[test]
fn audit_all_records_allowed_opens_too() {
    let test = audited();
    test.load(&STANDARD.replace("paths =", "audit = 'all'\npaths ="));
    in_session("bob", &["reader"], || allowed(read("secret/file")));
    recorded(&[
        "avc:  granted  { read } for op=open scontext=reader",
        "acct=\"bob\"",
        "res=success",
    ]);
}

#[test]
fn a_denial_while_the_daemon_is_dead_is_recorded_when_it_is_back() {
    let test = audited();
    test.load(STANDARD);
    let mut session = spawn_in("bob", &["runner"], |parent| {
        parent.pause();
        denied(read("secret/file"));
    });
    session.meanwhile(daemon::kill_9);
    session.finish();
    daemon::start();
    recorded(&["avc:  denied", "scontext=runner", "acct=\"bob\""]);
}

#[test]
fn without_auditd_records_go_to_the_daemons_own_log() {
    let test = Test::standard();
    in_session("dan", &[], || denied(read("secret/file")));
    let path = format!("acct=\"dan\" path={:?}", test.directory.join("secret/file"));
    wait_until("the record is logged", || daemon::log().contains(&path));
}

#[test]
fn a_denial_while_the_daemon_is_down_carries_its_own_time() {
    let test = audited();
    test.load(STANDARD);
    daemon::stop(nix::sys::signal::Signal::SIGKILL);
    let now = || jiff::Timestamp::now().as_millisecond();
    let before = now();
    sh("head secret/file").gets_denied();
    let after = now();
    wait_until("it is long ago", || now() > after + 2000);
    daemon::start();
    let record = recorded(&["comm=\"head\"", "reason=no-session res=failed"]);
    let time = record.split(' ').find_map(|field| field.strip_prefix("rbac_time=")).unwrap();
    assert!((before..=after).contains(&time.replace('.', "").parse().unwrap()), "{record}");
    sh("ausearch --input-logs -sv no -c head -o secret").succeeds().says("rbac_time");
}

#[test]
fn records_wait_for_an_auditd_that_is_frozen_or_has_yet_to_start() {
    let test = audited();
    test.load(&format!("{STANDARD}[roles.extra]"));
    test.afterwards("kill -CONT $(cat /run/auditd.pid); auditctl -b 8192");
    sh("auditctl -b 64; kill -STOP $(cat /run/auditd.pid)").succeeds();
    for number in 0..600 {
        let event = "disable extra".parse().unwrap();
        let ((lasting, after, priority), reason) = (Default::default(), format!("n{number}"));
        client()
            .call::<serde_json::Value>(rbac_protocol::Request::Event {
                event,
                lasting,
                after,
                priority,
                reason,
            })
            .unwrap();
    }
    sh("kill -CONT $(cat /run/auditd.pid)").succeeds();
    recorded(&["op=disable", "n599"]);
    sh("grep -c 'op=disable .* text=.n[0-9]' /var/log/audit/audit.log").succeeds().says("600");

    sh("kill $(cat /run/auditd.pid); while [ -e /run/auditd.pid ]; do sleep 0.05; done").succeeds();
    ctl("disable extra --reason early").succeeds();
    daemon::stop(nix::sys::signal::Signal::SIGTERM);
    daemon::start();
    sh("auditd").succeeds();
    recorded(&["op=disable", "early"]);
    daemon::start_without_history();
}
