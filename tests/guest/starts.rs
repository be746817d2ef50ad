//! Whatever is wrong at a start, the governed paths end up shut, with an alarm.

use std::fs;
use std::os::unix::fs::FileExt;

use nix::sys::signal::Signal;

use crate::support::*;

const DATABASE: &str = "/var/lib/rbac/state.db";
const STATEFUL: &str = "
    [roles.metered]
    user_limits = { activations = 2 }
    [roles.left]
    [roles.right]
    [roles.fired]
    [[walls]]
    roles = ['left', 'right']
    [[triggers]]
    on = 'event fire'
    do = 'disable fired'
    [users.ann]
    roles = ['metered', 'left', 'fired']";

fn corrupt() -> Vec<u8> {
    open(DATABASE, libc::O_WRONLY).unwrap().write_all_at(&[0xff; 4096], 4096).unwrap();
    fs::read(DATABASE).unwrap()
}

fn stands_in() {
    is_governed("secret/file");
    allowed(read("open/file"));
    ctl("status").succeeds().says("ALARM").says("Restore it from a backup");
    for role in ["metered", "left", "fired"] {
        ctl_as("ann", &format!("run --role {role} -- true")).exits(125).says("state-lost");
    }
}

#[test]
fn with_a_corrupt_store_objects_are_shut_and_roles_that_need_no_history_work() {
    let test = Test::with_files();
    test.load(&format!("{STANDARD}{STATEFUL}"));
    ctl_as("ann", "run --role metered --role left --role fired -- true").succeeds();
    sh("rbacd backup copy.db").succeeds();
    daemon::unload();
    let damaged = corrupt();
    sh("rbacd backup copy.db").exits(2).says("cannot copy");
    test.write_policy("nonsense");
    daemon::start();
    stands_in();
    ctl("status").says("cannot use the state database").says("left as it is");

    let mut session = spawn_in("bob", &["reader"], |parent| {
        parent.pause();
        allowed(read("secret/file"));
        parent.pause();
        denied(read("secret/file"));
    });
    session.meanwhile(|| {
        ctl("disable writer").succeeds();
        daemon::start();
        ctl("run --role writer -- true").exits(125).says("role-disabled");
        assert_eq!(fs::read(DATABASE).unwrap(), damaged);
    });
    session.meanwhile(|| {
        daemon::stop(Signal::SIGTERM);
        fs::copy("copy.db", DATABASE).unwrap();
        daemon::start();
    });
    session.finish();
    ctl("status").succeeds().omits("state database");
    ctl("run --role writer -- true").exits(125).says("role-disabled");
    assert_eq!(json("usage --user ann")[0]["activations_left"], 1);
    ctl_as("ann", "run --role metered -- true").succeeds();
    daemon::forget();
}

#[test]
fn a_corrupt_store_that_is_moved_away_is_replaced_by_what_stood_in() {
    let test = Test::with_files();
    test.load(&format!("{STANDARD}{STATEFUL}"));
    daemon::stop(Signal::SIGTERM);
    let damaged = corrupt();
    denied(read("secret/file"));
    daemon::start();
    stands_in();
    assert_eq!(fs::read(DATABASE).unwrap(), damaged);
    ctl("disable writer").succeeds();
    fs::rename(DATABASE, "damaged.db").unwrap();
    daemon::start();
    ctl_as("ann", "run --role metered -- true").exits(125).says("state-lost");
    ctl("reload").succeeds();
    ctl("status").succeeds().omits("ALARM");
    ctl("run --role writer -- true").exits(125).says("role-disabled");
    ctl_as("ann", "run --role metered -- true").succeeds();
    daemon::forget();
}

#[test]
fn a_store_that_is_too_new_or_cannot_be_made_is_stood_in_for() {
    let test = Test::with_files();
    test.load(&format!("{STANDARD}{STATEFUL}"));
    daemon::stop(Signal::SIGTERM);
    sh(&format!("sqlite3 {DATABASE} 'PRAGMA user_version = 99'")).succeeds();
    daemon::start();
    stands_in();
    ctl("status").says("from a newer rbacd");

    daemon::wipe();
    sh(&format!("mount -t tmpfs -o ro none {}", daemon::STATE)).succeeds();
    daemon::start();
    ctl("run --role reader -- true").exits(125).says("whether it has been taken away");
    daemon::stop(Signal::SIGTERM);
    sh(&format!("umount {0}; mount -t tmpfs none {0}; mkdir {0}/state.new", daemon::STATE))
        .succeeds();
    daemon::start();
    ctl("reload").succeeds();
    stands_in();
    ctl("status").says("cannot create");
    daemon::forget();
}

#[test]
fn a_first_policy_that_is_invalid_still_shuts_what_it_names() {
    let test = Test::with_files();
    ["watched/file", "shared/file"].iter().for_each(put);
    let others = "[objects.watched]\npaths = ['$D/watched']\nmode = 'audit'
                  [objects.shared]\npaths = ['$D/shared']\npublic = ['read']";
    let valid = format!("{STANDARD}{others}");
    let is_shut = |cause: &str| {
        denied(read("secret/file"));
        denied(open("shared/file", libc::O_WRONLY));
        ["open/file", "watched/file", "shared/file"].iter().for_each(|it| allowed(read(it)));
        ctl("run --role reader -- true").exits(125);
        ctl("status").succeeds().says("NO ROLE WORKS").says(cause);
    };
    daemon::wipe();
    test.write_policy(&format!("{valid}\n[roles.broken]\nallow = {{ secret = ['read"));
    daemon::start();
    is_shut("policy.toml:");
    // It is stored now, and must not pass for a policy that was once good.
    daemon::start();
    is_shut("policy.toml:");

    daemon::forget();
    test.write_policy(&format!("{valid}\n[[ssd]]\nroles = ['reader', 'writer']"));
    daemon::start();
    daemon::start();
    is_shut("SSD");

    daemon::forget();
    test.write_policy(&valid);
    sh(&format!("chmod g+w {POLICY}")).succeeds();
    daemon::start();
    is_shut("someone other than root");
    test.load(&valid);
    is_governed("secret/file");
    ctl("status").succeeds().omits("ALARM");
}

#[test]
fn a_first_policy_with_a_path_that_cannot_be_resolved_is_enforced() {
    let test = Test::with_files();
    daemon::forget();
    sh("ln -s loop loop").succeeds();
    test.write_policy(&format!("{STANDARD}[objects.other]\npaths = ['$D/loop/x', '$D/missing/y']"));
    daemon::start();
    is_governed("secret/file");
    ctl("status").succeeds().says("cannot resolve");
    fs::remove_file("loop").unwrap();
    wait_until("it is tried again", || !ctl("status").stdout.contains("ALARM"));
}

#[test]
fn a_socket_or_a_bpffs_that_cannot_be_used_leaves_the_paths_shut() {
    let test = Test::standard();
    test.afterwards("umount /run/rbac-bpf; mount -o remount,rw /sys/fs/bpf");
    daemon::unload();
    sh("mount -o remount,ro /sys/fs/bpf").succeeds();
    sh("rbacd --socket open/file").exits(2).says("is not a socket");
    denied(read("secret/file"));
    daemon::start();
    is_governed("secret/file");
    daemon::wipe();
    allowed(read("secret/file"));
}

#[test]
fn a_state_that_is_not_mounted_or_has_gone_is_not_taken_for_a_first_start() {
    let test = Test::with_files();
    test.afterwards("sed -i /nofail/d /etc/fstab");
    test.load(&format!("{STANDARD}{STATEFUL}"));
    daemon::stop(Signal::SIGTERM);
    fs::remove_file(DATABASE).unwrap();
    append("/etc/fstab", "/dev/missing /var/lib ext4 nofail 0 0\n");
    daemon::start();
    stands_in();
    ctl("status").says("/var/lib is not mounted");
    assert!(!fs::exists(DATABASE).unwrap());

    sh("sed -i /nofail/d /etc/fstab").succeeds();
    daemon::start();
    is_governed("secret/file");
    ctl("status").succeeds().says("had gone");
    ctl("reload").succeeds();
    ctl("status").succeeds().omits("ALARM");
}

#[test]
fn no_damage_to_the_store_undoes_a_revocation_or_renews_a_limit() {
    let test = Test::with_files();
    let policy = format!("{STANDARD}{STATEFUL}\n[services.shop]\nroles = ['reader']");
    let refused = |user, role: &str, why| {
        ctl_as(user, &format!("run --role {role} -- true")).exits(125).says(why)
    };
    test.load(&policy);
    sh("rbacd backup old.db").succeeds();
    ctl("deassign bob reader").succeeds();
    ctl("disable writer --after 1h").succeeds();
    for damage in [
        format!(": > {DATABASE}"),
        format!("rm -f {}/*.db", daemon::STATE),
        format!("cp old.db {DATABASE}"),
    ] {
        daemon::stop(Signal::SIGKILL);
        sh(&damage).succeeds();
        for _ in 0..2 {
            daemon::start();
            refused("bob", "reader", "assignment-closed");
            ctl_as("cat", "run --role reader -- cat secret/file").succeeds();
            ctl("overrides").says("disable writer");
            if !damage.starts_with("cp") {
                refused("ann", "metered", "state-lost");
                ctl("status").says("to accept the loss");
            }
        }
    }

    daemon::stop(Signal::SIGKILL);
    sh(&format!("cd {}; rm state.db; sed -i 2s/./x/ spare.jsonl", daemon::STATE)).succeeds();
    for _ in 0..2 {
        daemon::start();
        refused("bob", "reader", "state-lost");
        assert_eq!(json("sessions")[0]["active"][0]["role"], "reader");
    }
    ctl("reload").succeeds();
    ctl_as("bob", "run --role reader -- cat secret/file").succeeds();
    ctl("status").succeeds().omits("ALARM");
}

#[test]
fn a_host_that_is_renamed_keeps_its_objects_until_a_reload() {
    let test = Test::with_files();
    let rename = |name: &str| {
        fs::write("/proc/sys/kernel/hostname", name).unwrap();
        daemon::start();
    };
    let own = fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
    let webs = "\n[objects.site]\npaths = ['$D/open']\nhosts = ['web*']";
    rename("db1");
    test.load(&(STANDARD.replace("\n\n[roles]", "\nhosts = ['db*']\n[roles]") + webs));
    allowed(read("open/file"));
    for name in ["web1", "web1", "spare"] {
        rename(name);
        is_governed("secret/file");
        denied(read("open/file"));
        ctl("status").says("ALARM").says("as db1");
    }
    ctl("reload").succeeds();
    allowed(read("secret/file"));
    ctl("status").omits("ALARM");
    rename(own.trim());
}
