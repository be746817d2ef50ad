//! The package's scripts under dpkg, starting from the last release's real package. The tests are
//! one story, and run in the order of their names.

use std::fs;

use super::packaged::{console, prepare_host};
use crate::support::*;

pub const POLICY_FILE: &str = "/etc/rbac/policy.d/test.toml";
pub const WARD: &str = "
    [objects]
    secret = ['/t/secret']
    [roles]
    reader = { allow = { secret = ['read'] } }
    metered = { user_limits = { activations = 1 } }
    [users.ann]
    roles = ['reader', 'metered']
    default = ['reader']";

#[track_caller]
pub fn logins_work() {
    sh("su ann -c 'echo inside'").succeeds().says("inside");
    console("ann").says("inside");
}

#[track_caller]
pub fn is_in_force() {
    ctl("status").succeeds().omits("ALARM");
    denied(read("/t/secret/file"));
    console("ann").says(CONTENT.trim());
}

pub fn daemons_pid() -> String {
    sh("systemctl show -P MainPID rbacd").stdout
}

fn pins() -> String {
    sh("ls /sys/fs/bpf/rbacd").succeeds().stdout
}

#[test]
fn step_0_the_package_changes_nothing_while_programs_are_pinned_as_0_1_pins_them() {
    prepare_host();
    ["/t/secret/file", "/t/open/file"].iter().for_each(put);
    sh("dpkg -i /guest/released.deb").succeeds();
    let installed =
        || (daemons_pid(), sh("dpkg-query -s rbacd; rbacd --version").succeeds().stdout);
    let before = installed();
    fs::create_dir_all("/sys/fs/bpf/rbacd/programs-0/whole").unwrap();
    sh("dpkg -i /guest/rbacd.deb").exits(1).says("install 0.2.0");
    fs::remove_dir_all("/sys/fs/bpf/rbacd/programs-0").unwrap();
    assert_eq!(installed(), before);
}

#[test]
fn step_1_sessions_and_state_carry_over_from_the_last_release() {
    std::env::set_current_dir("/t").unwrap();
    fs::write(POLICY_FILE, WARD).unwrap();
    sh("cp /usr/bin/rbacctl released-rbacctl; rbacctl reload; rbacctl assign bob reader")
        .succeeds();
    ctl_as("ann", "run --role metered -- true").succeeds();
    let overrides = json("overrides");

    // Unlike dpkg, apt passes over a package that it takes for the installed one.
    let upgrade = "apt-get --yes install /guest/rbacd.deb";
    let (daemon, programs) = (daemons_pid(), pins());
    crate::failures::under_load(|| drop(sh(upgrade).succeeds()));
    assert_ne!(daemons_pid(), daemon);
    assert_ne!(pins(), programs);
    ctl("status --metrics").says("rbacd_enforcing 1");
    assert_eq!(json("overrides"), overrides);
    ctl_as("ann", "run --role metered -- true").exits(125).says("limit of 1");
    sh("rbacctl log --user ann").succeeds().says("metered");
    sh("./released-rbacctl run --user bob --role reader -- cat secret/file")
        .succeeds()
        .says(CONTENT);
    is_in_force();
}

#[test]
fn step_2_a_removal_that_is_aborted_leaves_all_as_it_was() {
    let script = "/var/lib/dpkg/info/rbacd.prerm";
    let original = fs::read(script).unwrap();
    append(script, "exit 1\n");
    sh("dpkg --remove rbacd").exits(1);
    fs::write(script, original).unwrap();
    sh("dpkg -s rbacd; systemctl is-enabled rbacd").succeeds().says("ok installed");
    is_in_force();
}

#[test]
fn step_3_policy_rc_d_is_obeyed() {
    sh("printf '#!/bin/sh\\nexit 101\\n' > /usr/sbin/policy-rc.d; chmod +x /usr/sbin/policy-rc.d")
        .succeeds();
    let before = daemons_pid();
    sh("dpkg --remove rbacd").succeeds().says("stays in force");
    logins_work();
    // Nor may the starter take the place of a policy file that is missing.
    sh(&format!("mv {POLICY} /t; dpkg -i /guest/rbacd.deb; mv -n /t/policy.toml {POLICY}"))
        .succeeds();
    sh("rm /usr/sbin/policy-rc.d; test ! -e /t/policy.toml").succeeds();
    assert_eq!(daemons_pid(), before);
    is_in_force();
}

#[test]
fn step_4_logins_outlast_a_removal_from_a_host_with_edited_pam_files() {
    sh("cd /etc/pam.d; sed -i '/^auth.*pam_unix.so/i auth optional pam_echo.so' common-auth
        echo 'session  requisite  pam_rbac.so keep=x # by hand' >> su
        echo '-session [success=ok default=die]' /usr/lib/*-linux-gnu/security/pam_rbac.so >> login")
    .succeeds();
    is_in_force();
    sh("DEBIAN_FRONTEND=noninteractive dpkg --remove rbacd")
        .succeeds()
        .says("common-session still names");
    logins_work();
    allowed(read("/t/secret/file"));
    sh("grep pam_echo /etc/pam.d/common-auth; grep 'keep=x # by hand' /etc/pam.d/su").succeeds();

    sh("DEBIAN_FRONTEND=noninteractive dpkg -i /guest/rbacd.deb").succeeds();
    is_in_force();
    sh("mount --bind /etc/rbac /etc/rbac; DEBIAN_FRONTEND=noninteractive dpkg --purge rbacd")
        .succeeds();
    assert_eq!(fs::read_dir("/etc/rbac").unwrap().count(), 0);
    logins_work();
    sh("find /etc/systemd /var/lib/systemd -name 'rbacd*'").succeeds().omits("rbacd");
}
