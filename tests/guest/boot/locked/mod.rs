//! What root can and cannot do under a lock. The tests run in the order of their names, over two boots.

mod host;
pub mod signers;

use std::fs;
use std::os::fd::AsFd;

use nix::sys::signal::Signal;
use serde_json::json;
use signers::*;

use crate::support::*;

const REFUSAL: &str = "this host is locked";

fn is_locked() -> bool {
    json("status")["lock"] == "enforce"
}

#[test]
fn boot_1_1_a_first_lock_is_a_trial_that_its_signers_confirm() {
    set_up();
    write(&locked(""));
    ctl("reload").exits(1).says("needs 2 of its signers").says("and has 0");
    sign(&["sam", "sam", "eve"]);
    ctl("reload").exits(1).says("and has 1");
    assert!(!is_locked());

    sign(&["sue"]);
    ctl("reload --try 1s").succeeds().says("2 more signers must run `rbacctl confirm`");
    wait_until("it has gone back", || !is_locked());
    allowed(read(SECRET));

    ctl("reload").succeeds().says("on trial").omits("warning");
    denied(read(SECRET));
    ctl("confirm").exits(1).says("needs a signature");
    ctl("confirm --key /t/eve.key").exits(1);
    ctl_as("bob", "confirm --key /t/sam.key").succeeds().says("1 more signer must");
    ctl("confirm --key /t/sam.key").exits(1);
    ctl("reload").succeeds().says("2 more signers must");
    confirm(&["sam", "sue"]);
    assert!(is_locked() && json("status")["trial_ends"].is_null());
    ctl("status").succeeds().omits("ALARM");
}

#[test]
fn boot_1_2_root_takes_access_away_and_gives_none() {
    for gain in ["assign bob reader", "enable spare", "grant nothing read secret", "event opening"]
    {
        ctl(gain).exits(1).says(REFUSAL);
    }
    logged(json!({ "op": "assign", "reason": "not-permitted" }));
    ctl("run --user ann --role admin -- true").exits(125);
    as_admin("assign bob reader").succeeds();
    as_admin("grant nothing write @rbacd-state").exits(1).says("the daemon's alone");
    in_session("bob", &["reader"], || allowed(read(SECRET)));

    let id = json("deassign bob reader")["id"].clone();
    ctl_as("bob", "run --role reader -- true").exits(125);
    ctl(&format!("reset {id}")).exits(1).says(REFUSAL);
    as_admin(&format!("reset {id}")).succeeds();
    let id = as_admin("--json assign bob reader").succeeds().json()["id"].clone();
    ctl(&format!("reset {id}")).succeeds();
    ctl("suspend dan").succeeds();
    ctl("resume dan").exits(1).says(REFUSAL);

    // A loss neither cuts another short, nor fires the trigger that waits for it.
    as_admin("deassign cat reader").succeeds();
    ctl("deassign cat reader --for 1s").succeeds();
    ctl("disable bait --for 1s").succeeds();
    wait_until("both have ended", || !ctl("overrides").stdout.contains("disable bait"));
    ctl_as("cat", "run --role reader -- true").exits(125);
    ctl("run --role spare -- true").exits(125);
    as_admin("disable bait").succeeds();
    ctl("run --role spare -- true").succeeds();
}

#[test]
fn boot_1_3_only_a_later_policy_with_a_quorum_loads() {
    sh("cp /etc/rbac/policy.toml* /t").succeeds();
    ctl("reload").succeeds();
    write("");
    ctl("reload").exits(1).says("none of the lock's signers");
    write(&locked("").replace(&public("sam"), &public("eve")));
    sign(&["eve", "sue"]);
    ctl("reload").exits(1).says("and has 1");
    write(&format!("include = ['{SECRET}']"));
    ctl("reload").exits(1).omits("the content");
    ctl("status").omits("the content");

    write(&format!("include = ['policy.d/*.toml']\n{}", locked("[roles.later]")));
    sign(&["sam", "sue"]);
    sh("mkdir -m 755 /etc/rbac/policy.d; cd /etc/rbac/policy.d; echo 'users.eve.roles = \"reader\"' > more.toml; chmod 644 *").succeeds();
    ctl("reload").exits(1).says("none of the lock's signers");
    sh("rm /etc/rbac/policy.d/*; sed -i 's/$/\\r/' /etc/rbac/policy.toml.sig").succeeds();
    ctl("reload").succeeds().omits("on trial");

    ctl("rollback").exits(1).says("no earlier policy");
    as_admin("rollback").exits(1).says("no earlier policy");
    sh("cp /t/policy.toml* /etc/rbac").succeeds();
    ctl("reload").exits(1).says("2 signed it no later than");
    logged(json!({ "op": "load", "result": "failed" }));
    sign(&["sam", "sue"]);
    ctl("reload --try 365d").exits(1).says(REFUSAL);
    ctl("reload --try 10m").succeeds();
    ctl("confirm").succeeds();
}

#[test]
fn boot_1_4_the_state_the_pins_the_maps_and_the_daemon_are_not_roots() {
    let (pins, pid) = ("/sys/fs/bpf/rbacd", daemon::pid());
    let tamper = || {
        denied(open("/var/lib/rbac/state.db", libc::O_WRONLY));
        denied(fs::write("/var/lib/rbac/switched-off", ""));
        denied(fs::remove_dir_all(pins));
        denied(host::open_pin(&format!("{pins}/maps-1/TASKS")));
        denied(open(&format!("/proc/{pid}/mem"), libc::O_RDWR));
        allowed(fs::read("/var/lib/rbac/confined.json"));
    };
    in_child(tamper);
    in_session("root", &["maintainer"], tamper);
    logged(json!({ "op": "bpf", "object": "@rbacd-state" }));
    let map = host::new_map().unwrap();
    allowed(
        host::pin(map.as_fd(), "/sys/fs/bpf/own").and_then(|()| host::open_pin("/sys/fs/bpf/own")),
    );

    needs("maintainer", "nothing", || {
        sh("touch /usr/sbin/rbacd").code.eq(&0).then_some(()).ok_or(Errno::EACCES)
    });
    denied(fs::write("/etc/rbac/fleet.toml", ""));
    denied(fs::remove_file("/lib"));
    for script in [
        "umount /sys/fs/bpf",
        "umount -l /sys",
        "mount -t tmpfs none /var/lib",
        "mount --bind /dev/null /proc/cmdline",
        "mount --move /proc /mnt",
        "unshare -m sh -c 'umount -l /proc; rmdir /proc'",
    ] {
        assert_ne!(sh(script).code, 0, "{script}");
    }
    logged(json!({ "op": "umount", "object": "@disks" }));
    sh("unshare -m sh -ec 'mount -t tmpfs none /var/lib; umount -l /sys'").succeeds();
    // The copy's unmount would spread to the pins.
    sh("mkdir /t/trap; mount -t tmpfs none /t/trap; mkdir /t/trap/sys; mount --make-rshared /sys; mount --rbind /sys /t/trap/sys").succeeds();
    assert_ne!(sh("umount -l /t/trap").code, 0);
}

#[test]
fn boot_1_5_root_gains_nothing_by_stopping_the_daemon_or_starting_another() {
    // A dump would be written where root says, with the daemon's rights.
    fs::write("/proc/sys/kernel/core_pattern", "/var/lib/rbac/switched-off").unwrap();
    sh(&format!("prlimit --pid {} --core=unlimited", daemon::pid())).succeeds();
    daemon::stop(Signal::SIGABRT);
    assert!(!fs::exists("/var/lib/rbac/switched-off").unwrap());
    sh("echo /t/core > /proc/sys/kernel/core_pattern; sh -c 'ulimit -c unlimited; kill -ABRT $$' || test -e /t/core").succeeds();
    assert_ne!(sh("rbacd backup /var/lib/rbac/switched-off").code, 0);
    sh("rbacd backup /t/state.db").succeeds();
    write("");
    sh("rbacd unload").exits(2).says(REFUSAL);
    sh("rbacd --state /t/state").exits(2).says("works only with /var/lib/rbac");
    sh("cp /usr/sbin/rbacd /t; /t/rbacd").exits(2).says("works only with /usr/sbin/rbacd");
    for wrapper in ["unshare -m", "unshare -T", "strace -o /dev/null", &loader()] {
        assert_ne!(sh(&format!("{wrapper} /usr/sbin/rbacd")).code, 0, "{wrapper}");
    }
    denied(read(SECRET));
    daemon::start();
    ctl("status").succeeds().says("was NOT loaded");
    assert!(is_locked());
    denied(read(SECRET));
    in_session("root", &["reader"], || allowed(read(SECRET)));
}

#[test]
fn boot_1_6_the_kernel() {
    host::kernel();
}

#[test]
fn boot_1_7_the_disks() {
    host::disks();
}

#[test]
fn boot_1_8_the_clock() {
    host::clock();
}

#[test]
fn boot_1_9_other_sessions_and_their_terminals() {
    host::sessions();
}

#[test]
fn boot_2_1_nor_by_a_reboot() {
    std::env::set_current_dir("/t").unwrap();
    daemon::start();
    assert!(is_locked());
    denied(read(SECRET));
    denied(open("/dev/vda", libc::O_RDONLY));
    ctl("assign bob reader").exits(1).says(REFUSAL);
    let routes = ctl("review root").exits(1);
    routes
        .says("secret: role `reader` needs no key")
        .says("root can change /boot")
        .says("required = true");
}

#[test]
fn boot_2_2_in_audit_mode_it_logs_and_learn_gives_the_roles() {
    write(&locked("").replace("quorum", "mode = 'audit'\nquorum"));
    sign(&["sam", "sue"]);
    ctl("reload").succeeds();
    in_child(|| {
        // As after sudo.
        let login = rbac_protocol::Open { user: Some("dan".into()), ..Default::default() };
        client().call::<serde_json::Value>(rbac_protocol::Request::Open(login)).unwrap();
        allowed(open("/dev/vda", libc::O_RDONLY));
    });
    logged(json!({ "op": "open", "object": "@disks", "result": "would-deny" }));
    ctl("learn").succeeds().says("\"@disks\"").omits("NOT SOLVED");
    ctl("assign bob reader").succeeds();
    logged(json!({ "op": "unsigned" }));

    write(&locked(""));
    ctl("reload").exits(1).says("and has 0");
    sign(&["sam", "sue"]);
    ctl("reload").succeeds().says("on trial");
    confirm(&["sam", "sue"]);
    denied(open("/dev/vda", libc::O_RDONLY));
}

#[test]
fn boot_2_3_the_signers_remove_it() {
    write("");
    sign(&["sam", "sue"]);
    ctl("reload").succeeds();
    allowed(open("/dev/vda", libc::O_RDONLY));
    daemon::unload();
}
