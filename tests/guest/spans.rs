//! Approvals for a span of time, and who is told of them.

use std::fs;

use serde_json::json;

use crate::support::*;

const POLICY: &str = "
objects.secret = ['$D/secret']
roles.lead = {}
roles.on-call = {}
roles.prod = { allow.secret = ['read'], approval = { by = ['lead'], unless = ['on-call'], emergency = '30m' } }
users = { ann.roles = ['prod'], bob.roles = ['lead'], cat.roles = ['prod'] }
";

fn test_with(settings: &str) -> Test {
    let test = Test::with_files();
    daemon::start_without_history();
    test.load(&format!("{settings}{POLICY}"));
    test
}

fn as_lead(arguments: &str) -> Ran {
    ctl_as("bob", &format!("run --role lead -- rbacctl {arguments}"))
}

#[test]
fn a_span_ends_on_time_with_the_daemon_dead() {
    let _test = test_with("");
    set_clock("2027-01-04T10:00:00Z");
    ctl_as("ann", "request prod --for 1h --at 2027-01-04T10:00:00Z").succeeds();
    as_lead("approve 1").succeeds();
    daemon::start();
    let mut session = spawn_in("ann", &["prod"], |parent| {
        parent.pause();
        allowed(read("secret/file"));
        parent.pause();
        closes_at("2027-01-04T11:00:00Z", || read("secret/file"));
    });
    session.meanwhile(daemon::kill_9);
    session.meanwhile(|| set_clock("2027-01-04T10:59:58Z"));
    session.finish();
}

#[test]
fn setting_the_clock_back_lengthens_no_span_that_began_with_its_approval() {
    let _test = test_with("");
    ctl_as("ann", "request prod --for 15s").succeeds();
    let (earliest, latest) = deadline_from(15, || drop(as_lead("approve 1").succeeds()));
    let mut session = spawn_in("ann", &["prod"], |parent| {
        parent.pause();
        closes_between(earliest, latest, || read("secret/file"));
    });
    session.meanwhile(|| {
        sh("date -s '1 hour ago'").succeeds();
        daemon::status().unwrap();
        daemon::kill_9();
    });
    session.finish();
    daemon::start();
    ctl_as("ann", "run --role prod -- true").exits(125).says("[approval-needed]");
}

#[test]
fn a_role_that_was_spared_its_approval_ends_with_that_assignment() {
    let _test = test_with("");
    ctl("explain cat read secret/file").says("only with approval");
    ctl("assign cat on-call").succeeds();
    ctl("explain cat read secret/file").omits("only with approval");
    ctl_as("ann", "run --role prod -- true").exits(125).says("[approval-needed]");
    let mut session = spawn_in("cat", &["prod"], |parent| {
        allowed(read("secret/file"));
        parent.pause();
        denied(read("secret/file"));
    });
    session.meanwhile(|| ctl("deassign cat on-call").succeeds());
    session.finish();
    logged(json!({ "op": "activate", "user": "cat", "basis": "unless:on-call" }));
}

#[test]
fn asking_again_with_another_reason_takes_another_approval() {
    let _test = test_with("");
    ctl_as("ann", "request prod").succeeds().says("request 1");
    ctl_as("ann", "request prod --reason OPS-101").succeeds().says("request 2");
    as_lead("approve 1").exits(1);
    as_lead("approve 2").succeeds();
    ctl_as("ann", "run --role prod -- cat secret/file").succeeds();
    logged(
        json!({ "op": "activate", "role": "prod", "target_id": 2, "approvers": "bob", "text": "OPS-101" }),
    );
    ctl("log --user bob --role prod").succeeds().says("approve").omits("request ");
}

#[test]
fn a_suspension_takes_roles_requests_and_pending_gains() {
    let _test = test_with("");
    ctl("assign ann on-call --after 1h").succeeds();
    ctl("assign dan prod --after 1h").succeeds();
    ctl("review who read secret/file").succeeds().says("dan").says("with approval");
    ctl_as("ann", "request prod --for 2h").succeeds();
    as_lead("approve 1").succeeds();
    let mut session = spawn_in("ann", &["prod"], |parent| {
        allowed(read("secret/file"));
        parent.pause();
        denied(read("secret/file"));
    });
    ctl_as("cat", "suspend ann").exits(1);
    session.meanwhile(|| ctl("suspend ann").succeeds().says("suspend ann"));
    session.finish();
    ctl("overrides").omits("on-call").says("assign prod to dan");
    ctl_as("ann", "request prod").exits(1).says("[suspended]");
    ctl("resume ann").succeeds();
    ctl_as("ann", "run --role prod -- true").exits(125).says("[approval-needed]");
    ctl_as("ann", "request prod").succeeds();
}

#[test]
fn notify_has_no_privilege_and_one_that_fails_or_hangs_delays_nobody() {
    let script =
        "id -u >> $D/told; cat $D/secret/file >> $D/told; grep -q hang && exec sleep 1000; exit 3";
    let _test = test_with(&format!("notify = ['/bin/sh', '-c', '{script}']"));
    ctl_as("cat", "request prod --reason hang").succeeds();
    wait_until("it hangs", || sh("pgrep -u 65534 sleep").code == 0);
    as_lead("approve 1").succeeds();
    ctl_as("cat", "run --role prod -- cat secret/file").succeeds();
    sh("pgrep -u 65534 sleep").succeeds();
    ctl_as("ann", "request prod --reason '$(touch ran)'").succeeds();
    wait_until("the failure is an alarm", || ctl("status").stdout.contains("exit status: 3"));
    wait_until("it is killed", || sh("pgrep -u 65534 sleep").code != 0);
    assert!(fs::read_to_string("told").unwrap().lines().all(|it| it == "65534"));
    assert!(!fs::exists("ran").unwrap());
}

#[test]
fn a_policy_whose_test_fails_is_not_loaded() {
    let expecting = |verdict| {
        format!(
            "tests = [{{ user = 'ann', access = 'read $D/secret/file', expect = '{verdict}' }}]"
        )
    };
    let test = test_with(&expecting("approval"));
    test.write_policy(&format!(
        "{}{}",
        expecting("approval"),
        POLICY.replace("'on-call'],", "'lead'],").replace("ann.roles = [", "ann.roles = ['lead', ")
    ));
    ctl("reload").exits(1).says("this test fails: ann needs no approval to read");
    ctl_as("ann", "run --role lead -- true").exits(125);
}

#[test]
fn the_report_names_all_that_an_activation_has_rested_on() {
    let _test = test_with("");
    set_clock("2027-01-04T10:00:00Z");
    ctl_as("ann", "request prod --for 1h --at 2027-01-04T10:00:00Z").succeeds();
    as_lead("approve 1").succeeds();
    ctl_as("ann", "extend prod --for 1h").succeeds();
    as_lead("approve 2").succeeds();
    let mut session = spawn_in("ann", &["prod"], |parent| {
        parent.pause();
        allowed(read("secret/file"));
        parent.pause();
        denied(read("secret/file"));
    });
    session.meanwhile(|| {
        ctl_as("ann", "request prod --emergency --reason fire").succeeds();
        as_lead("reject 1").succeeds();
        ctl("assign ann on-call").succeeds();
        as_lead("reject 3").succeeds();
    });
    session.meanwhile(|| ctl("deassign ann on-call").succeeds());
    session.finish();
    ctl("report --role prod").says("approval, emergency, unless:on-call, extended; request 1, 3;");
    set_clock("2027-01-04T11:30:00Z");
    ctl_as("ann", "run --role prod -- true").exits(125).says("[approval-needed]");
}
