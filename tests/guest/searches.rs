//! The search for hard links: when it runs, and what holds until it has ended.

use std::fs;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::MetadataExt;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::sys::signal::Signal;

use crate::support::*;
use crate::syscall;

/// Whoever opens the directory waits until this is dropped. A child keeps it, so that no other
/// process of the test inherits it.
pub struct Gate(Child);

impl Gate {
    fn at(directory: &str) -> Self {
        let mut keeper = spawn(|parent| {
            let group = adopt(
                syscall!(SYS_fanotify_init, libc::FAN_CLASS_CONTENT, libc::O_RDONLY).unwrap(),
            );
            let (events, name) = (libc::FAN_OPEN_PERM | libc::FAN_ONDIR, c(directory));
            syscall!(
                SYS_fanotify_mark,
                group.as_raw_fd(),
                libc::FAN_MARK_ADD,
                events,
                libc::AT_FDCWD,
                name.as_ptr()
            )
            .unwrap();
            parent.pause();
            let mut waiting = [PollFd::new(group.as_fd(), PollFlags::POLLIN)];
            wait_until("a search is at the gate", || {
                poll(&mut waiting, PollTimeout::ZERO) == Ok(1)
            });
            parent.pause();
        });
        keeper.meanwhile(|| ());
        Self(keeper)
    }

    fn wait_for_search(&mut self) {
        self.0.arrives();
    }
}

pub fn start_with_search_held_at(directory: &str) -> Gate {
    let mut gate = Gate::at(directory);
    daemon::spawn("rbacd");
    gate.wait_for_search();
    wait_until("rbacd answers", || daemon::status().is_some());
    assert_eq!(json("status")["searching"], 1);
    gate
}

fn linked(first: &str, second: &str) {
    put(first);
    fs::hard_link(first, second).unwrap();
}

const KEPT: &str =
    "[objects.kept]\npaths = ['$D/kept']\n[roles.keeper]\nallow.kept = ['read', 'write']
                    [users.root]\nroles = ['keeper']\n";

#[test]
fn during_a_search_sessions_open_and_only_files_that_it_could_claim_are_denied() {
    let test = Test::with_files();
    linked("secret/sub/file", "open/link");
    linked("open/one", "open/twin");
    linked("kept/file", "open/kept");
    linked("secret/sub/held", "open/lost");
    let held = fs::File::open("open/lost").unwrap();
    fs::remove_file("open/lost").unwrap();
    test.load(KEPT);

    let mut gate = Gate::at("secret/sub");
    test.write_policy(&format!("{STANDARD}{KEPT}"));
    let reload = spawn(|_| drop(ctl("reload").succeeds()));
    gate.wait_for_search();
    ctl("status").succeeds().says("searching");
    is_governed("secret/sub/file");
    denied(read("open/link"));
    denied(peek(&held));
    denied(read("open/twin"));
    allowed(read("open/file"));
    needs("keeper", "reader", || read("open/kept"));
    in_session("root", &["keeper"], || {
        put("kept/new");
        allowed(fs::hard_link("kept/new", "kept/newer").and_then(|()| fs::remove_file("kept/new")));
    });
    let names = || (0..3000).map(|it| [format!("open/{it}"), format!("open/{it}.old")]);
    for [name, other] in names() {
        allowed(fs::write(&name, "").and_then(|()| fs::hard_link(name, other)));
    }
    names().for_each(|[name, other]| {
        allowed(fs::remove_file(other).and_then(|()| fs::remove_file(name)))
    });
    assert!(fs::metadata("/usr/bin/perl").unwrap().nlink() > 1);
    sh("perl -e 1").succeeds();
    sh("mkdir -p package/DEBIAN package/opt; chmod 755 package/DEBIAN; echo text > package/opt/probe
        printf 'Package: probe\\nVersion: 1\\nArchitecture: all\\nMaintainer: x\\nDescription: x\\n' > package/DEBIAN/control
        dpkg-deb -Znone -b package probe.deb; dpkg -i probe.deb; dpkg -i probe.deb; dpkg -P probe
        useradd probe; userdel probe")
    .succeeds();
    // Nor does another reload wait for it.
    test.load(&format!("{STANDARD}{KEPT}[roles.new]"));
    assert_eq!(json("status")["searching"], 1);

    drop(gate);
    reload.finish();
    is_governed("open/link");
    needs("reader", "runner", || peek(&held));
    allowed(read("open/twin"));
}

#[test]
fn a_reload_searches_each_new_tree_once_and_no_other() {
    let test = Test::with_files();
    linked("secret/sub/file", "open/link");
    put("kept/sub/file");
    let events = Inotify::init(InitFlags::IN_NONBLOCK).unwrap();
    // Each close keeps the kernel from merging two opens.
    let [secret, kept] = ["secret/sub", "kept/sub"]
        .map(|it| events.add_watch(it, AddWatchFlags::IN_OPEN | AddWatchFlags::IN_CLOSE).unwrap());
    let searches_of = |policy: &str| {
        test.load(policy);
        let all = events.read_events().unwrap_or_default();
        let opens =
            all.iter().filter(|it| it.name.is_none() && it.mask.contains(AddWatchFlags::IN_OPEN));
        [secret, kept].map(|tree| opens.clone().filter(|it| it.wd == tree).count())
    };
    assert_eq!(searches_of(STANDARD), [1, 0]);
    assert_eq!(searches_of(&format!("{STANDARD}[roles.new]")), [0, 0]);
    assert_eq!(searches_of(&format!("{STANDARD}{KEPT}")), [0, 1]);
    assert_eq!(searches_of(STANDARD), [0, 0]);
    is_governed("open/link");
}

#[test]
fn a_link_that_was_made_in_audit_mode_or_within_an_object_that_is_split_is_found() {
    let test = Test::with_files();
    test.load(&format!("mode = 'audit'\n{STANDARD}"));
    linked("secret/first", "open/first");
    test.load(STANDARD);
    is_governed("open/first");

    test.load(&STANDARD.replace(r#""$D/secret""#, r#""$D/secret", "$D/open""#));
    in_session("root", &["writer"], || linked("secret/second", "open/second"));
    test.load(STANDARD);
    is_governed("open/second");
    allowed(read("open/file"));
}

#[test]
fn a_start_does_not_wait_for_the_search_and_denies_only_what_has_changed_since_the_last() {
    let test = Test::with_files();
    linked("secret/sub/file", "open/link");
    linked("open/one", "open/twin");
    test.load(STANDARD);
    let made = fs::metadata("open/twin").unwrap().ctime();
    wait_until("the files are old", || jiff::Timestamp::now().as_second() > made + 1);
    daemon::unload();
    linked("secret/sub/late", "open/late");

    let gate = start_with_search_held_at("secret/sub");
    is_governed("open/link");
    is_governed("secret/sub/late");
    denied(read("open/late"));
    allowed(read("open/twin"));

    // The worker dies with the daemon, and the doubt stays in the kernel.
    daemon::stop(Signal::SIGKILL);
    wait_until("the worker has gone", || sh("pgrep -r D,S,R rbacd-survey").code == 1);
    denied(read("open/late"));
    drop(gate);
    daemon::start();
    is_governed("open/late");
}

#[test]
fn what_a_search_has_found_holds_for_no_other_disk_and_no_older_image() {
    let test = Test::new();
    test.afterwards("umount disk");
    linked("content/secret/sub/file", "content/link");
    linked("content/one", "content/twin");
    sh("mkdir disk; for image in first other; do mkfs.ext4 -q -d content $image 8M; done
        cp first older; sleep 1; mount -o loop first disk; rm disk/link; umount disk; sleep 2")
    .succeeds();
    for image in ["first", "other", "older"] {
        sh("mount -o loop first disk").succeeds();
        test.load(&governing(&["disk/secret"]));
        daemon::wait_for_searches();
        daemon::unload();
        sh(&format!("umount disk; mount -o loop {image} disk")).succeeds();
        let gate = start_with_search_held_at("disk/secret/sub");
        if image == "first" {
            allowed(read("disk/twin"))
        } else {
            denied(read("disk/link"))
        }
        drop(gate);
        daemon::clear_policy();
        if image != "older" {
            wait_until("it is free", || sh("umount disk").code == 0);
        }
    }
}

#[test]
fn a_search_whose_worker_dies_is_reported_and_tried_again() {
    let test = Test::with_files();
    linked("secret/sub/file", "open/link");
    let mut gate = Gate::at("secret/sub");
    test.write_policy(STANDARD);
    let reload = spawn(|_| drop(ctl("reload").succeeds().says("cannot look for hard links")));
    gate.wait_for_search();
    sh(&format!("kill -9 $(pgrep -P {} rbacd-survey)", daemon::pid())).succeeds();
    reload.finish();
    ctl("status").says("ALARM").says("hard links");
    denied(read("open/link"));
    drop(gate);
    wait_until("the alarm has ended", || !ctl("status").stdout.contains("ALARM"));
    is_governed("open/link");
}

#[test]
fn a_file_is_not_kept_from_a_new_object_by_an_old_one_or_by_a_mount() {
    let test = Test::with_files();
    linked("deep/watched/file", "open/link");
    linked("secret/under/file", "open/under");
    test.mount("tmpfs", "secret/under");
    let watched = "[objects.watched]\npaths = ['$D/deep/watched']\nmode = 'audit'";
    test.load(watched);
    fs::rename("deep/watched/file", "secret/file").unwrap();
    test.load(&format!("{STANDARD}{watched}"));
    daemon::wait_for_searches();
    is_governed("secret/file");
    is_governed("open/link");

    sh("umount secret/under").succeeds();
    wait_until("what it hid is found", || read("open/under").is_err());
    daemon::wait_for_searches();
    is_governed("open/under");
}
