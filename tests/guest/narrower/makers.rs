//! `create`.

use std::fs;
use std::io::Write;
use std::os::fd::AsRawFd;

use crate::support::*;
use crate::syscall;

const ARCHIVES: &str = r#"timezone = "UTC"
[objects]
archives = ["$D/disk/archives"]

[roles]
backup = { allow = { archives = ["read", "create"] }, when = "13:00-14:00" }
keeper = { allow = { archives = ["read", "write"] } }

[groups.testers]
roles = ["backup", "keeper"]
"#;

fn with_archives(kind: &str) -> Test {
    let test = Test::with_files();
    if kind == "overlay" {
        put("disk.l/archives/lower");
    }
    test.mount(kind, "disk");
    ["disk/archives/old", "disk/archives/week/old"].into_iter().for_each(put);
    sh("cd disk/archives; mkdir empty; test -e lower || cp old lower").succeeds();
    set_clock("2027-01-04T13:00:00Z");
    test.load(ARCHIVES);
    test
}

fn in_archives(script: &str) -> Ran {
    sh(&format!("cd disk/archives; {script}"))
}

#[track_caller]
fn cannot_change(file: &str) {
    for change in [
        "echo >> $it",
        ": > $it",
        "truncate -s 0 $it",
        "rm $it",
        "mv $it renamed",
        "ln $it linked",
        "chmod 600 $it",
        "touch -c $it",
        "echo > mine; mv mine $it",
    ] {
        in_archives(&format!("it={file}; {change}")).gets_denied();
    }
    allowed(read(format!("disk/archives/{file}")));
}

#[test]
fn a_session_changes_what_it_has_made_and_nothing_older_on_each_filesystem() {
    for kind in ["ext4", "xfs", "btrfs", "tmpfs", "overlay"] {
        println!("{kind}");
        let _test = with_archives(kind);
        in_session("root", &["backup"], || {
            in_archives("mkdir -p day/data; echo draft > day/data/.part; chmod 400 day/data/.part; ln -s old latest
                mv day/data/.part day/data/pack; touch -d 2020-01-01 day day/data/pack; chown ann day/data/pack
                echo lock > week/lock; rm week/lock latest; cp -a ../../open/file week/new")
            .succeeds();
            // An overlay's inodes have no lasting numbers.
            (kind != "overlay").then(drop_caches);
            in_archives(
                "echo the content > day/data/pack; mv day/data day/packs; ln day/packs/pack again",
            )
            .succeeds();
            cannot_change("old");
            cannot_change("lower");
            for change in ["rmdir empty", "mv week day", "chmod 700 week", "mv -T day empty"] {
                in_archives(change).gets_denied();
            }
        });
        in_session("root", &["backup"], || cannot_change("day/packs/pack"));
        in_child(|| denied(fs::write("disk/archives/new", "")));
    }
}

#[test]
fn a_file_with_no_name_yet_is_its_makers_too() {
    let _test = with_archives("ext4");
    in_session("root", &["backup"], || {
        let mut file = open("disk/archives", libc::O_TMPFILE | libc::O_RDWR).unwrap();
        allowed(file.write_all(CONTENT.as_bytes()));
        let (from, to) =
            (c(&format!("/proc/self/fd/{}", file.as_raw_fd())), c("disk/archives/new"));
        let here = libc::AT_FDCWD;
        allowed(syscall!(
            SYS_linkat,
            here,
            from.as_ptr(),
            here,
            to.as_ptr(),
            libc::AT_SYMLINK_FOLLOW
        ));
        allowed(read("disk/archives/new"));
    });
}

#[test]
fn a_file_that_takes_the_place_of_ones_own_is_not_ones_own() {
    let _test = with_archives("ext4");
    let mut child = spawn_in("root", &["backup"], |parent| {
        put("disk/archives/reused");
        put("disk/archives/reused");
        parent.pause();
        cannot_change("reused");
    });
    child.meanwhile(|| {
        let replace = "ls -i reused; rm reused; echo the content > reused; ls -i reused";
        let numbers =
            in_archives(&format!("rbacctl run --role keeper -- sh -ec '{replace}' | uniq"));
        assert_eq!(numbers.succeeds().stdout.lines().count(), 1, "the inode is the same");
    });
    child.finish();
}

#[test]
fn it_outlasts_the_daemon_and_ends_with_its_window() {
    let _test = with_archives("ext4");
    let mut child = spawn_in("root", &["backup"], |parent| {
        let mut file = fs::File::create("disk/archives/first").unwrap();
        for name in ["second", "third"] {
            parent.pause();
            allowed(file.write(b"."));
            in_archives(&format!("echo >> first; echo > {name}; echo >> {name}")).succeeds();
            cannot_change("old");
        }
        set_clock("2027-01-04T14:00:00Z");
        denied(file.write(b"."));
        denied(fs::remove_file("disk/archives/second"));
        denied(fs::write("disk/archives/late", ""));
    });
    child.meanwhile(daemon::start);
    child.meanwhile(daemon::kill_9);
    child.finish();
}
