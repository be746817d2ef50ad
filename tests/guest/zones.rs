//! Upgrades of tzdata, and a host that changes its zone.

use std::fs;

use crate::support::*;

const ZONES: &str = "/usr/share/zoneinfo";

/// Open from 09:00 to 14:00, which on this January day in New York is 14:00 to 19:00 UTC.
fn shift(test: &Test, zone: &str) {
    set_clock("2027-01-04T14:30:00Z");
    let grant = "{ ops = ['read'], when = '09:00-14:00' }";
    test.load(&format!(
        "{zone}\n[objects]\nsecret = ['$D/secret']\n[roles.nurse]\nallow.secret = {grant}
         [users.root]\nroles = ['nurse']"
    ));
}

#[track_caller]
fn has_new_yorks_window() {
    denied(read("secret/file"));
    in_session("root", &["nurse"], || {
        for (time, is_open) in
            [("13:59", false), ("14:00", true), ("18:58", true), ("19:00", false)]
        {
            set_clock(&format!("2027-01-04T{time}:00Z"));
            assert_eq!(read("secret/file").is_ok(), is_open, "at {time}");
        }
    });
}

#[test]
fn a_zone_whose_files_have_gone_keeps_its_windows() {
    let test = Test::with_files();
    test.afterwards(&format!("mv {ZONES}.away {ZONES}; mv US {ZONES}"));
    shift(&test, "timezone = 'US/Eastern'");
    sh(&format!("mv {ZONES}/US .")).succeeds();
    daemon::unload();
    daemon::start();
    has_new_yorks_window();
    ctl("status").succeeds().omits("ALARM");
    ctl("review access").succeeds();

    fs::rename(ZONES, format!("{ZONES}.away")).unwrap();
    daemon::forget();
    daemon::start();
    has_new_yorks_window();
    ctl("reload").succeeds();
}

#[test]
fn new_rules_and_a_new_local_zone_take_effect_without_a_reload() {
    let test = Test::with_files();
    test.afterwards(&format!("rm -r {ZONES}/Site; ln -sf {ZONES}/Etc/UTC /etc/localtime"));
    // As dpkg does it.
    let install = |zone: &str| {
        sh(&format!("cd {ZONES}; mkdir -p Site; cp {zone} Site/new; mv Site/new Site/Plant"))
            .succeeds();
    };
    let opens_after = |change: &dyn Fn()| {
        in_session("root", &["nurse"], || {
            denied(read("secret/file"));
            change();
            wait_until("the new rules are in force", || read("secret/file").is_ok());
        });
        has_new_yorks_window();
    };
    install("Asia/Tokyo");
    shift(&test, "timezone = 'Site/Plant'");
    opens_after(&|| install("America/New_York"));
    fs::remove_file(format!("{ZONES}/Site/Plant")).unwrap();
    wait_until("the loss is noticed", || ctl("status").stdout.contains("unknown time zone"));
    has_new_yorks_window();
    daemon::start();
    ctl("status").says("NO ROLE WORKS").says("unknown time zone `Site/Plant`");
    denied(read("secret/file"));
    install("America/New_York");
    ctl("reload").succeeds();
    has_new_yorks_window();

    shift(&test, "");
    opens_after(&|| drop(sh(&format!("ln -sf {ZONES}/US/Eastern /etc/localtime")).succeeds()));
}
