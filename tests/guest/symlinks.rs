//! Policy paths through symlinks that change.

use std::fs;
use std::os::unix::fs::symlink;

use nix::sys::signal::Signal;

use crate::support::*;

fn becomes_governed(path: &str) {
    wait_until("the symlink is followed", || read(path).is_err());
    is_governed(path);
}

#[test]
fn each_release_that_current_has_led_to_is_governed_for_as_long_as_it_exists() {
    let test = Test::new();
    (1..=5).for_each(|release| put(format!("releases/{release}/config")));
    sh("ln -s releases/1 latest; ln -s latest current").succeeds();
    let policy = governing(&["current/config"]);
    test.load(&policy)
        .says("current/config has a symlink in it")
        .says("releases/1/config is what is governed")
        .says("releases/*/config, which leaves no gap");
    for (release, switch) in [
        (2, "ln -sfn releases/2 latest"),
        (3, "ln -s releases/3 next; mv -T next current"),
        (4, "rm current; ln -s releases/4 current"),
    ] {
        allowed(read(format!("releases/{release}/config")));
        sh(switch).succeeds();
        becomes_governed(&format!("releases/{release}/config"));
    }
    ctl("status").succeeds().omits("ALARM");
    as_writer("rm -r releases/2");
    daemon::stop(Signal::SIGTERM);
    daemon::unload();
    daemon::start();
    test.load(&policy).says("2 more that it leads or once led to");
    [1, 3, 4].into_iter().for_each(|it| is_governed(format!("releases/{it}/config")));
    allowed(read("releases/5/config"));

    sh("rm current; mv releases/5 current").succeeds();
    becomes_governed("current/config");
    test.load(&governing(&["releases/4/config"]));
    allowed(read("releases/1/config"));
}

#[test]
fn the_first_link_takes_root_with_the_role() {
    let test = Test::new();
    put("releases/1/config");
    test.load(&governing(&["current/config"]));
    in_session("ann", &["writer"], || denied(symlink("releases/1", "current")));
    needs("writer", "reader", || symlink("releases/1", "current"));
    becomes_governed("releases/1/config");
}

#[test]
fn a_link_that_someone_else_replaces_is_not_followed_and_raises_an_alarm() {
    let test = Test::with_files();
    symlink("secret", "link").unwrap();
    test.load(&governing(&["link"]));
    in_session("ann", &[], || drop(sh("ln -sfn open link").succeeds()));
    wait_until("there is an alarm", || {
        ctl("status").stdout.contains("root does not own the symlink")
    });
    is_governed("secret/file");
    allowed(read("open/file"));
    sh("ln -sfn secret link").succeeds();
    wait_until("the alarm has ended", || !ctl("status").stdout.contains("ALARM"));
}

#[test]
fn a_renewed_certificate_is_governed_and_a_log_may_be_linked_to_dev_null() {
    let test = Test::new();
    ["archive/site/key1.pem", "archive/site/key2.pem", "open/file"].into_iter().for_each(put);
    sh("mkdir -pm 755 live/site logs; ln -s ../../archive/site/key1.pem live/site/key.pem; ln -s ../open/file logs/a.log").succeeds();
    test.load(&governing(&["live/*/key.pem", "logs/*.log", "logs/off"]))
        .says("archive/site/key*.pem, which leaves no gap")
        .says("open/file is not governed");
    is_governed("archive/site/key1.pem");
    allowed(read("open/file"));
    as_writer("ln -s /dev/null logs/off; ln -sf ../../archive/site/key2.pem live/site/key.pem");
    becomes_governed("archive/site/key2.pem");
    allowed(fs::write("/dev/null", "x"));
}

#[test]
fn a_link_into_another_object_or_to_the_root_is_not_followed() {
    let test = Test::with_files();
    put("next/file");
    symlink("open", "link").unwrap();
    test.load(&format!("{STANDARD}[objects.weak]\npaths = ['$D/link']\npublic = ['read']"));
    for (target, alarm) in
        [("secret/file", "is in another object"), ("/", "the system's own files")]
    {
        sh(&format!("ln -sfn {target} link")).succeeds();
        wait_until("there is an alarm", || ctl("status").stdout.contains(alarm));
        is_governed("secret/file");
        allowed(fs::write("anywhere", ""));
    }
    sh("ln -sfn next link").succeeds();
    wait_until("the symlink is followed", || open("next/file", libc::O_WRONLY).is_err());
}

#[test]
fn what_a_link_has_replaced_stays_governed_and_so_does_an_old_target_that_is_unmounted() {
    let test = Test::with_files();
    test.mount("ext4", "disk");
    ["disk/1/file", "disk/2/file"].into_iter().for_each(put);
    test.load(STANDARD);
    as_writer("mv secret secret.dpkg-backup; ln -s disk/1 secret");
    becomes_governed("disk/1/file");
    is_governed("secret.dpkg-backup/file");
    sh("ln -sfn disk/2 secret; umount disk").succeeds();
    test.load(STANDARD);
    sh("mount -o loop disk.img disk").succeeds();
    test.load(STANDARD);
    ["disk/1/file", "disk/2/file"].into_iter().for_each(is_governed);
}

#[test]
fn with_the_daemon_dead_a_link_that_has_changed_leads_nowhere() {
    let test = Test::new();
    ["releases/1/config", "releases/2/config", "other/config"].into_iter().for_each(put);
    sh("ln -s releases/1 current; ln -s other still; sleep 2").succeeds();
    test.load(&governing(&["current/config", "still/key"]));
    daemon::kill_9();
    sh("ln -sfn releases/2 current; ln -s other unrelated").succeeds();
    denied(read("current/config"));
    allowed(read("still/config"));
    allowed(read("unrelated/config"));
    sh("rm still; mkdir still").gets_denied();
    daemon::start();
    is_governed("current/config");
    allowed(fs::read_dir("current"));
    logged(serde_json::json!({ "op": "follow", "reason": "unfollowed" }));
}
