//! Run-time events, limits, triggers and approvals, through the real commands.

use std::fs::File;
use std::time::Duration;

use rbac_protocol::{Open, Request};
use serde_json::Value;

use crate::support::*;

/// Usage is kept by role name, so each test names its own.
fn with_role(name: &str, keys: &str, more: &str) -> Test {
    let test = Test::with_files();
    test.load(&format!("{STANDARD}[roles.{name}]\nallow = {{ secret = ['read'] }}\n{keys}\n[groups.users]\nroles = ['{name}']\n{more}"));
    test
}

#[test]
fn each_event_takes_effect_before_the_command_returns_and_reset_undoes_it() {
    let _test = Test::standard();
    for event in ["disable reader", "deassign root reader", "revoke reader read secret"] {
        in_session("root", &[], || {
            ctl("activate reader --keep").succeeds();
            let file = File::open("secret/file").unwrap();
            let id = &json(event)["id"];
            denied(peek(&file));
            ctl("overrides").succeeds().says("in effect");
            ctl(&format!("reset {id}")).succeeds();
            allowed(peek(&file));
        });
    }
    ctl("assign nobody-at-all reader").exits(1).says("there is no account");
    ctl("grant reader read secrets").exits(1).says("did you mean `secret`?");
    ctl("enable reader --for soon").exits(2).says("not a duration");
}

#[test]
fn eight_sessions_racing_for_one_place_admit_exactly_one() {
    let _test = with_role("single", "limits = { concurrent = 1 }", "");
    for _ in 0..3 {
        let race = |index: usize| {
            spawn_in(USERS[index % USERS.len()], &[], |parent| {
                parent.pause();
                let outcome = client()
                    .call::<Value>(Request::Activate { roles: roles(&["single"]), session: None });
                assert!(
                    outcome.as_ref().is_err_and(|it| it.to_string().contains("1 concurrent"))
                        || outcome.is_ok()
                );
                assert_eq!(read("secret/file").is_ok(), outcome.is_ok());
                parent.pause();
            })
        };
        let mut racers: Vec<Child> = (0..8).map(race).collect();
        racers.iter_mut().for_each(Child::arrives);
        racers.iter_mut().for_each(Child::resume);
        racers.iter_mut().for_each(Child::arrives);
        let sessions = json("sessions");
        assert_eq!(
            sessions.as_array().unwrap().iter().filter(|it| it["active"][0].is_object()).count(),
            1
        );
        racers.iter_mut().for_each(Child::resume);
        racers.into_iter().for_each(Child::finish);
    }
}

#[test]
fn a_place_is_free_as_soon_as_its_holder_has_exited() {
    let _test = with_role("serial", "limits = { concurrent = 1 }", "");
    (0..10).for_each(|_| in_session("ann", &["serial"], || allowed(read("secret/file"))));
    ctl_as("ann", "run --role serial -- rbacctl run --role serial -- cat secret/file").succeeds();
}

#[test]
fn a_shared_time_budget_runs_out_in_the_kernel_with_the_daemon_killed() {
    let _test = with_role("metered", "limits = { total_time = '8s' }", "");
    let holder = |user| {
        spawn_in(user, &[], |parent| {
            parent.pause();
            activate(&["metered"]);
            let file = File::open("secret/file").unwrap();
            parent.pause();
            let bounds = std::fs::read_to_string("bounds").unwrap();
            let [earliest, latest] = serde_json::from_str::<[Duration; 2]>(&bounds).unwrap();
            closes_between(earliest, latest, || peek(&file));
        })
    };
    let mut holders = [holder("ann"), holder("bob")];
    holders.iter_mut().for_each(Child::arrives);
    // Two use it up in four seconds, from somewhere between their two starts.
    let bounds = deadline_from(4, || {
        holders.iter_mut().for_each(Child::resume);
        holders.iter_mut().for_each(Child::arrives);
    });
    daemon::kill_9();
    std::fs::write("bounds", serde_json::to_string(&bounds).unwrap()).unwrap();
    holders.iter_mut().for_each(Child::resume);
    holders.into_iter().for_each(Child::finish);

    daemon::start();
    let usage = &json("usage")[0];
    assert_eq!((&usage["seconds_used"], &usage["seconds_left"]), (&8.into(), &0.into()));
    ctl_as("cat", "run --role metered -- true").exits(125).says("limit of 8s");
}

#[test]
fn a_delayed_loss_is_a_deadline_in_the_kernel_and_is_applied_at_the_next_start() {
    let triggers = "[roles.next]\nenabled = false\n[[triggers]]\non = 'activate brief'\ndo = 'disable brief'\nafter = '3s'\n\
                    [[triggers]]\non = 'disable brief'\ndo = 'enable next'";
    let _test = with_role("brief", "", triggers);
    let mut session = spawn_in("ann", &[], |parent| {
        let (earliest, latest) = deadline_from(3, || activate(&["brief"]));
        parent.pause();
        closes_between(earliest, latest, || read("secret/file"));
    });
    session.meanwhile(daemon::kill_9);
    session.finish();
    daemon::start();
    ctl("overrides").succeeds().says("disable brief").says("enable next").omits("pending");
}

#[test]
fn a_delayed_command_gives_and_takes_on_time() {
    let _test = with_role("late", "enabled = false", "");
    ctl("enable late --after 1s --for 1h").succeeds();
    wait_until("the role is enabled", || {
        ctl_as("ann", "run --role late -- cat secret/file").code == 0
    });
    in_session("root", &["reader"], || {
        let (earliest, latest) =
            deadline_from(3, || drop(ctl("revoke reader read secret --after 3s").succeeds()));
        daemon::kill_9();
        closes_between(earliest, latest, || read("secret/file"));
    });
}

#[test]
fn a_crash_at_any_point_loses_no_acknowledged_change_and_refunds_nothing() {
    let _test = with_role("counted", "limits = { activations = 100000 }", "");
    let used = || json("usage")[0]["activations"].as_u64().unwrap();
    for calls in [3, 8, 13] {
        let before = used();
        let client = spawn_in("ann", &[], |_| {
            let call = |request| client().call::<Value>(request).is_ok();
            while call(Request::Activate { roles: roles(&["counted"]), session: None }) {
                append("acknowledged", ".");
                call(Request::Deactivate { roles: roles(&["counted"]).roles, session: None });
            }
        });
        let acknowledged = || std::fs::metadata("acknowledged").map_or(0, |it| it.len());
        wait_until("the client is busy", || acknowledged() >= calls);
        daemon::kill_9();
        client.finish();
        daemon::start();
        // The one in flight may have been stored, or not.
        assert!((acknowledged()..=acknowledged() + 1).contains(&(used() - before)));
        std::fs::remove_file("acknowledged").unwrap();
    }
}

#[test]
fn an_activation_needs_two_other_people_and_each_approval_is_used_once() {
    let _test = with_role("payer", "approval = { by = ['loader'], count = 2 }", "");
    let as_approver =
        |user, command: &str| ctl_as(user, &format!("run --role loader -- rbacctl {command}"));
    ctl_as("ann", "run --role payer -- true").exits(125).says("rbacctl request payer");
    let id = &ctl_as("ann", "request payer --reason 'rent\x1b[2J' --json").succeeds().json()["id"];

    as_approver("ann", &format!("approve {id}")).exits(1).says("your own");
    ctl_as("bob", &format!("approve {id}")).exits(1).says("activate the approving role");
    ctl(&format!("approve {id}")).exits(1);
    ctl_as("nobody", "requests").succeeds().omits("rent");
    ctl_as("bob", "requests").succeeds().says("rent");
    as_approver("bob", "requests").succeeds().says("rent").omits("\x1b");
    as_approver("bob", &format!("approve {id}")).succeeds().says("1 of 2");
    as_approver("bob", &format!("approve {id}")).exits(1).says("already approved");
    ctl_as("ann", "run --role payer -- true").exits(125);
    daemon::start();
    as_approver("cat", &format!("approve {id}")).succeeds().says("is approved");

    ctl_as("dan", "run --role payer -- true").exits(125);
    ctl_as("ann", "run --role payer -- cat secret/file").succeeds();
    ctl_as("ann", "run --role payer -- true").exits(125);
}

#[test]
fn request_wait_activates_on_approval_and_fails_on_rejection() {
    let _test = with_role("signer", "approval = { by = ['loader'] }", "");
    for (decision, code) in [("approve", 0), ("reject", 1)] {
        let requester = spawn(|_| {
            enter_with("dan", Open::default());
            ctl("request signer --wait").exits(code);
            assert_eq!(read("secret/file").is_ok(), code == 0);
        });
        let pending = || {
            json("requests")
                .as_array()
                .unwrap()
                .iter()
                .find(|it| it["state"] == "pending")
                .map(|it| it["id"].clone())
        };
        wait_until("there is a request", || pending().is_some());
        ctl_as("bob", &format!("run --role loader -- rbacctl {decision} {}", pending().unwrap()))
            .succeeds();
        requester.finish();
    }
}
