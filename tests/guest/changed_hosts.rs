//! A policy that has loaded once, and cannot be refused now, on a host that has changed since.

use std::fs;
use std::os::unix::fs::symlink;

use nix::sys::signal::Signal;

use crate::support::*;

#[test]
fn a_path_that_can_no_longer_be_resolved_governs_what_it_last_led_to() {
    let test = Test::with_files();
    symlink("secret", "link").unwrap();
    test.load(&STANDARD.replace("$D/secret", "$D/link"));
    test.load("");
    sh("ln -sfn open link; chown -h ann link").succeeds();
    let holds = || {
        is_governed("secret/file");
        allowed(read("open/file"));
        ctl("status").succeeds().says("ALARM").says("root does not own the symlink");
    };
    ctl("rollback").succeeds();
    holds();
    daemon::stop(Signal::SIGTERM);
    daemon::start();
    holds();
}

#[test]
fn where_the_search_for_hard_links_fails_files_with_several_names_are_denied() {
    let test = Test::with_files();
    test.mount("ext4", "disk");
    ["disk/secret/broken/file", "disk/lone"].iter().for_each(put);
    fs::hard_link("disk/secret/broken/file", "disk/link").unwrap();
    fs::hard_link("open/file", "open/link").unwrap();
    let policy = STANDARD.replace("$D/secret\"]", "$D/disk/secret\"]\nmode = 'audit'");
    test.load(&policy);
    test.load(&policy.replace("audit", "enforce"));

    daemon::stop(Signal::SIGTERM);
    sh("umount disk; debugfs -w -R 'clri secret/broken' disk.img; mount -o loop,errors=continue disk.img disk").succeeds();
    daemon::start();
    denied(read("disk/link"));
    allowed(read("disk/lone"));
    allowed(read("open/link"));
    ctl("status").succeeds().says("ALARM").says("hard links");

    ctl("rollback").succeeds();
    allowed(read("disk/link"));
}

#[test]
fn no_depth_makes_the_search_for_hard_links_run_out_of_descriptors() {
    let test = Test::with_files();
    for (index, branch) in ["a", "b"].into_iter().enumerate() {
        let deep = format!("secret/{branch}/{}file", "d/".repeat(300));
        put(&deep);
        fs::hard_link(deep, format!("open/{index}")).unwrap();
    }
    let limit =
        |most: u32| sh(&format!("prlimit --pid {} --nofile={most}:", daemon::pid())).succeeds();
    limit(200);
    test.load(STANDARD);
    limit(20_000);
    is_governed("open/0");
    is_governed("open/1");
}

#[test]
fn other_spellings_are_denied_on_a_filesystem_that_folds_case_and_is_mounted_later() {
    let test = Test::new();
    test.afterwards("umount folded");
    sh("truncate -s 16M image; mkfs.ext4 -q -O casefold image; mkdir folded; mount -o loop image folded; mkdir folded/f; chattr +F folded/f").succeeds();
    ["folded/f/secret/file", "folded/beside"].iter().for_each(put);
    sh("umount folded").succeeds();
    let policy = STANDARD.replace("$D/secret\"]", "$D/folded/f/secret\"]\nmode = 'audit'");
    test.load(&policy);
    test.load(&policy.replace("audit", "enforce"));
    sh("mount -o loop image folded").succeeds();
    wait_until("the mount is seen", || ctl("status").stdout.contains("ignores the case of names"));
    drop_caches();
    denied(read("folded/f/SECRET/file"));
    allowed(read("folded/beside"));
    drop_caches();
    is_governed("folded/f/secret/file");

    ctl("rollback").succeeds();
    drop_caches();
    allowed(read("folded/f/SECRET/file"));
}

#[test]
fn the_list_of_confined_users_is_in_doubt_until_it_can_be_written() {
    use rbac_host::confined::{Confined, FILE, is_in_doubt};

    let test = Test::new();
    let list = std::path::Path::new(daemon::STATE).join(FILE);
    test.load("[users.cat]\nconfined = true");
    test.load("");
    assert!(!is_in_doubt());
    let obstacle = list.with_added_extension("new");
    fs::create_dir(&obstacle).unwrap();
    ctl("rollback").succeeds();
    assert!(is_in_doubt());
    ctl("status").succeeds().says("only root can log in");

    fs::remove_dir(obstacle).unwrap();
    wait_until("the list is written", || !is_in_doubt());
    assert!(!Confined::read(&list).unwrap().is_empty());
}

#[test]
fn a_directory_that_cannot_be_asked_whether_it_folds_case_is_taken_to() {
    let test = Test::new();
    ["above/secret/file", "above/beside"].iter().for_each(put);
    test.load(&STANDARD.replace("$D/secret", "$D/above/secret"));
    sh("chown ann above; chmod 711 above").succeeds();
    daemon::start_with("setpriv --bounding-set -dac_override,-dac_read_search rbacd");
    denied(read("above/beside"));
    is_governed("above/secret/file");
    ctl("status").succeeds().says("ALARM").says("does not say whether");
    ctl("reload").exits(1).says("does not say whether");

    daemon::start();
    allowed(read("above/beside"));
    is_governed("above/secret/file");
}

#[test]
fn a_survey_that_fails_is_tried_again() {
    let test = Test::with_files();
    test.mount("tmpfs", "staging");
    test.afterwards("umount secret/later");
    put("staging/file");
    fs::create_dir("secret/later").unwrap();
    test.load(STANDARD);
    let limit =
        |most: u32| sh(&format!("prlimit --pid {} --nofile={most}:", daemon::pid())).succeeds();
    let logged = daemon::log().len();
    limit(3);
    sh("mount --move staging secret/later").succeeds();
    wait_until("the survey fails", || daemon::log()[logged..].contains("rbacd keeps trying"));
    allowed(read("secret/later/file"));
    limit(20_000);
    wait_until("it has been tried again", || read("secret/later/file").is_err());
    is_governed("secret/later/file");
    ctl("status").succeeds().omits("ALARM");
}
