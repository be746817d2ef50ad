//! The package on a host that cannot enforce, since it boots without the bpf security module.

use std::fs;

use rbac_host::spare::{self, Boot};

use crate::support::*;

/// The tests must also run in the emergency target.
const IN_EMERGENCY: &str = "[Unit]\nDefaultDependencies=no\nAfter=emergency.service
[Service]\nExecStart=/sbin/guest-init\n[Install]\nWantedBy=emergency.target";

pub fn install(settings: &str) {
    super::packaged::prepare_host();
    fs::write("/etc/systemd/system/emergency-guest.service", IN_EMERGENCY).unwrap();
    sh("systemctl enable --no-reload emergency-guest; dpkg -i /guest/rbacd.deb").succeeds();
    write_policy(&format!("version = 1\n{settings}\n[objects]\nsecret = ['/t/secret']"));
}

pub fn has_reached(unit: &str) -> bool {
    sh(&format!("systemctl is-active {unit}")).code == 0
}

#[test]
fn boot_1_installing_succeeds_and_an_administrator_is_told() {
    install("");
    super::packaged::console("root").says("ALARM").says("NOTHING IS ENFORCED").says("inside");
    super::packaged::console("bob").omits("ALARM").says("inside");
}

#[test]
fn boot_2_a_policy_that_is_not_required_does_not_stop_the_boot() {
    assert!(has_reached("multi-user.target") && !has_reached("rbacd"));
    write_policy("version = 1\nrequired = true\n[objects]\nsecret = ['/t/secret']");
}

#[test]
fn boot_3_one_that_is_stops_it_in_the_emergency_target() {
    wait_until("the emergency target is reached", || has_reached("emergency.target"));
    for unit in ["sysinit.target", "ssh", "cron", "systemd-user-sessions"] {
        let started = sh(&format!("systemctl show -P InactiveExitTimestampMonotonic {unit}"));
        assert_eq!(started.stdout.trim(), "0", "{unit}");
    }
    sh("journalctl -b -u rbacd-required").says("`required = true` and is not enforced");
    append(POLICY, "\nno longer valid");
    ctl("boot-check").exits(1);
    write_policy("version = 1");
    ctl("boot-check").succeeds();
    // As after a rollback to a policy that is required.
    let boot = Boot { required: true, released: false, as_of: spare::changed(POLICY.as_ref()) };
    spare::write(daemon::STATE.as_ref(), boot, &(), &(), &(), &()).unwrap();
    ctl("boot-check").exits(1);
}
