//! A server with Debian's nginx, PostgreSQL, sshd and logrotate, and the work that is done on it.

use serde_json::Value;

use crate::support::*;

/// Nothing of root's own is read, so this works where `/root/.ssh` is governed.
pub const SSH: &str = "ssh -F none -o LogLevel=error -o KexAlgorithms=curve25519-sha256 \
    -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o GlobalKnownHostsFile=/dev/null -i /t/key";
/// Debian's wrapper in `/usr/bin` takes seconds.
pub const PSQL: &str = "/usr/lib/postgresql/15/bin/psql -XqtAc";

/// The services are enabled, and not started.
pub fn set_up() {
    super::packaged::prepare_host();
    sh(include_str!("shop.sh")).succeeds();
    sh("dpkg -i /guest/rbacd.deb").succeeds();
}

pub fn ssh(user: &str, script: &str) -> Ran {
    std::fs::write("/t/script", script).unwrap();
    sh(&format!("{SSH} {user}@localhost sh -e < /t/script"))
}

#[track_caller]
pub fn serves(release: u32) {
    sh("curl -ksS https://127.0.0.1/").succeeds().says(&format!("release {release}\n"));
}

#[track_caller]
pub fn deploy(release: u32) {
    ssh("rita", &format!("deploy {release}")).succeeds();
    serves(release);
}

pub fn property(unit: &str, name: &str) -> String {
    sh(&format!("systemctl show -P {name} {unit}")).succeeds().stdout.trim().into()
}

/// Sets the clock to 02:30 over a week later, for good, so that the timers start a rotation and
/// a backup.
#[track_caller]
pub fn a_week_passes() {
    let jobs = ["logrotate", "backup"].map(|unit| (unit, property(unit, "InvocationID")));
    sh("date -s \"$(date -d '8 days' +%F) 02:30\"; busybox hwclock -uw").succeeds();
    for (unit, before) in jobs {
        wait_until(&format!("{unit} has run"), || {
            std::thread::sleep(std::time::Duration::from_millis(500));
            property(unit, "InvocationID") != before
                && property(unit, "ActiveState") != "activating"
        });
    }
    no_unit_has_failed();
}

#[track_caller]
pub fn no_unit_has_failed() {
    let failed = sh("systemctl list-units --failed --plain --no-legend | cut -d' ' -f1").stdout;
    let journal = |unit| sh(&format!("journalctl -b -n 20 -u {unit}")).stdout;
    let journals: String = failed.lines().map(journal).collect();
    assert!(failed.is_empty(), "{failed}{journals}{}", ctl("log --denied").stdout);
}

/// Each program that has been denied since rbacd was installed, with the path.
pub fn denials() -> Vec<(String, String)> {
    let status = json("status");
    assert_eq!(
        (&status["lost_events"], &status["suppressed_events"]),
        (&0.into(), &0.into()),
        "{status}"
    );
    let log = ctl("log --json --denied").succeeds().stdout;
    let entries = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let mut denials: Vec<_> = entries
        .filter(|it| it["result"] == "denied")
        .map(|it| (text(&it["comm"]), text(&it["path"])))
        .collect();
    denials.sort();
    denials.dedup();
    denials
}
