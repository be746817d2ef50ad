//! Time windows, decided in the kernel, and clocks that are set.

use std::fs::File;

use rbac_protocol::Open;
use rbac_terms::Wanted;

use crate::support::*;
use crate::syscall;

const CLOSE: &str = "2027-01-04T14:00:00Z";

/// Monday 13:50, and a role whose window closes at 14:00.
fn shift(roles: &str) -> Test {
    let test = Test::with_files();
    set_clock("2027-01-04T13:50:00Z");
    test.load(&format!("timezone = 'UTC'\n[schedules]\nshift = 'Mon..Fri 09:00-14:00'\n[objects]\nsecret = ['$D/secret']\n{roles}"));
    test
}

const ON_THE_ROLE: &str =
    "[roles.nurse]\nwhen = 'shift'\nallow = { secret = ['read'] }\n[users.root]\nroles = ['nurse']";

fn closes_on_time_with_the_daemon_killed(roles: &str) {
    let _test = shift(roles);
    in_session("root", &["nurse"], || {
        let file = File::open("secret/file").unwrap();
        daemon::kill_9();
        allowed(read("secret/file"));
        set_clock("2027-01-04T13:59:59Z");
        closes_at(CLOSE, || peek(&file));
        denied(read("secret/file"));
    });
}

#[test]
fn a_roles_window_closes_on_time_with_the_daemon_killed() {
    closes_on_time_with_the_daemon_killed(ON_THE_ROLE);
}

#[test]
fn an_assignments_window_closes_on_time_with_the_daemon_killed() {
    closes_on_time_with_the_daemon_killed(
        "[roles.nurse]\nallow = { secret = ['read'] }\n[users.root]\nroles = [{ role = 'nurse', when = 'shift' }]",
    );
}

#[test]
fn a_grants_window_closes_and_opens_again_with_the_daemon_killed() {
    let _test = shift(
        "[roles.nurse]\nallow = { secret = { ops = ['read'], when = 'shift' } }\n[users.root]\nroles = ['nurse']",
    );
    in_session("root", &["nurse"], || {
        daemon::kill_9();
        set_clock("2027-01-04T13:59:59Z");
        closes_at(CLOSE, || read("secret/file"));
        set_clock("2027-12-31T09:00:00Z");
        allowed(read("secret/file"));
        // A Monday past the horizon.
        set_clock("2028-06-05T10:00:00Z");
        denied(read("secret/file"));
    });
}

#[test]
fn a_refusal_and_whoami_say_when_the_window_opens_whatever_tz_is() {
    let _test = shift(ON_THE_ROLE);
    ctl("run --role nurse -- rbacctl whoami").succeeds().says("until Mon 2027-01-04 14:00");
    set_clock("2027-01-08T15:00:00Z");
    sh("TZ=America/New_York rbacctl run --role nurse -- true")
        .exits(125)
        .says("disabled outside shift")
        .says("it opens Mon 2027-01-11 09:00 UTC");
    assert_eq!(json("whoami")["unavailable"][0]["opens"], "2027-01-11T09:00:00+00:00");
}

#[test]
fn only_kept_and_default_roles_come_back_with_their_window() {
    let _test =
        shift(&format!("{ON_THE_ROLE}\n[users.ann]\nroles = ['nurse']\ndefault = ['nurse']"));
    let comes_back = |parent: &mut Parent| {
        allowed(read("secret/file"));
        parent.pause();
        denied(read("secret/file"));
        parent.pause();
        wait_until("the role is back", || read("secret/file").is_ok());
    };
    let mut sessions = [
        spawn_in("ann", &[], comes_back),
        spawn(|parent| {
            enter_with(
                "root",
                Open { roles: Wanted { keep: true, ..roles(&["nurse"]) }, ..Open::default() },
            );
            comes_back(parent);
        }),
        spawn_in("root", &["nurse"], |parent| {
            parent.pause();
            parent.pause();
            wait_until("the window is open", || {
                jiff::Timestamp::now() > "2027-01-05T09:00:00Z".parse().unwrap()
            });
            assert_eq!(active_roles(), [""; 0]);
            denied(read("secret/file"));
        }),
    ];
    for time in [CLOSE, "2027-01-05T08:59:59Z"] {
        sessions.iter_mut().for_each(Child::arrives);
        set_clock(time);
        sessions.iter_mut().for_each(Child::resume);
    }
    sessions.into_iter().for_each(Child::finish);
}

#[test]
fn a_step_out_of_the_window_denies_at_once_in_either_direction() {
    let _test = shift(ON_THE_ROLE);
    in_session("root", &["nurse"], || {
        // Stopped, so that the verdicts are the kernel's alone.
        daemon::signal(nix::sys::signal::SIGSTOP);
        for (time, is_open) in [
            ("2027-01-04T08:59:00Z", false),
            ("2027-01-04T09:00:00Z", true),
            ("2027-01-04T14:00:00Z", false),
            ("2027-01-05T10:00:00Z", false),
        ] {
            set_clock(time);
            assert_eq!(
                read("secret/file").errno(),
                (!is_open).then_some(Errno::EACCES),
                "at {time}"
            );
        }
        daemon::signal(nix::sys::signal::SIGCONT);
        assert_eq!(active_roles(), [""; 0]);
        activate(&["nurse"]);
        allowed(read("secret/file"));
    });
}

#[test]
fn setting_the_clock_neither_stretches_nor_shortens_a_duration() {
    for gets_killed in [false, true] {
        let _test = Test::standard();
        set_clock("2027-01-04T12:00:00Z");
        in_session("root", &[], || {
            let (earliest, latest) =
                deadline_from(3, || drop(ctl("activate reader --for 3s").succeeds()));
            if gets_killed {
                daemon::kill_9();
            }
            let mut times = ["2027-01-05T12:00:00Z", "2027-01-03T12:00:00Z"].iter().cycle();
            closes_between(earliest, latest, || {
                set_clock(times.next().unwrap());
                read("secret/file")
            });
        });
    }
}

#[test]
fn setting_the_clock_back_does_not_stretch_a_timed_grant() {
    let _test = Test::standard();
    set_clock("2027-01-04T12:00:00Z");
    in_session("root", &["runner"], || {
        let (earliest, latest) =
            deadline_from(3, || drop(ctl("grant runner read secret --for 3s").succeeds()));
        daemon::kill_9();
        set_clock("2027-01-04T11:00:00Z");
        closes_between(earliest, latest, || read("secret/file"));
    });
}

fn set_tai_offset(seconds: i64) {
    // SAFETY: `timex` is plain integers.
    let mut timex: libc::timex = unsafe { std::mem::zeroed() };
    (timex.modes, timex.constant) = (libc::ADJ_TAI, seconds);
    syscall!(SYS_adjtimex, &raw mut timex).unwrap();
    assert_eq!(i64::from(timex.tai), seconds);
}

#[test]
fn a_change_of_the_tai_offset_moves_no_window_even_with_the_daemon_killed() {
    let _test = shift(ON_THE_ROLE);
    set_tai_offset(37);
    daemon::start();
    in_session("root", &["nurse"], || {
        daemon::kill_9();
        for offset in [37, 1000, 0] {
            set_clock("2027-01-04T13:59:00Z");
            set_tai_offset(offset);
            allowed(read("secret/file"));
            set_clock("2027-01-04T13:59:59Z");
            closes_at(CLOSE, || read("secret/file"));
        }
    });
}

#[test]
fn a_remembered_verdict_ends_on_time_after_the_tai_offset_has_changed() {
    let _test = shift(ON_THE_ROLE);
    set_tai_offset(1000);
    daemon::start();
    in_session("root", &["nurse"], || {
        daemon::kill_9();
        set_clock("2027-01-04T13:59:00Z");
        allowed(read("secret/file"));
        set_tai_offset(0);
        set_clock("2027-01-04T13:59:59Z");
        closes_at(CLOSE, || read("secret/file"));
    });
}
