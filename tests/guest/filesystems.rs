//! Each kind of filesystem, and mounts that come and go.

use std::fs::{self, File};

use nix::sys::signal::Signal;

use crate::support::*;

/// Expects a filesystem at `disk`.
fn is_mediated(test: &Test) {
    std::env::set_current_dir("disk").unwrap();
    put("secret/sub/file");
    put("open/file");
    fs::copy("/bin/true", "secret/program").unwrap();
    fs::hard_link("secret/sub/file", "secret/linked").unwrap();
    // Subvolumes take no link from outside.
    let has_link = fs::hard_link("secret/sub/file", "open/link").is_ok();
    test.load(&STANDARD.replace("$D/secret", "$D/disk/secret"));
    for _ in ["warm", "cold"] {
        is_governed("secret/sub/file");
        is_governed(if has_link { "open/link" } else { "secret/linked" });
        allowed(read("open/file"));
        drop_caches();
    }
    needs("writer", "reader", || fs::write("secret/new", CONTENT));
    needs("writer", "appender", || fs::rename("secret/new", "secret/sub/new"));
    needs("writer", "appender", || fs::remove_file("secret/sub/new"));
    needs("runner", "reader", || std::process::Command::new("secret/program").status());
    in_session("root", &["writer"], || {
        fails(Errno::EXDEV, fs::rename("secret/sub", "open/sub"));
        let file = File::open("secret/program").unwrap();
        let mapped = map(&file, libc::PROT_READ, libc::MAP_PRIVATE).unwrap();
        denied(protect(mapped, libc::PROT_EXEC));
        unmap(mapped).unwrap();
        deactivate(&["writer"]);
        denied(peek(&file));
    });
}

fn on(kind: &str) {
    let test = Test::new();
    test.mount(kind, "disk");
    is_mediated(&test);
}

#[test]
fn ext4() {
    on("ext4");
}

#[test]
fn xfs() {
    on("xfs");
}

#[test]
fn tmpfs() {
    on("tmpfs");
}

#[test]
fn an_overlay_as_the_governed_filesystem() {
    let test = Test::new();
    put("disk.l/secret/lower");
    test.mount("overlay", "disk");
    is_mediated(&test);
    is_governed("secret/lower");
    needs("writer", "reader", || open("secret/lower", libc::O_WRONLY));
    is_governed("secret/lower");
}

#[test]
fn btrfs_with_a_subvolume_as_the_object() {
    let test = Test::new();
    test.mount("btrfs", "disk");
    // Subvolumes number their inodes alike, so `twin` has the numbers of the linked file.
    sh("btrfs subvolume create disk/secret; btrfs subvolume create disk/twin").succeeds();
    put("disk/twin/sub/file");
    is_mediated(&test);
    allowed(read("twin/sub/file"));

    std::env::set_current_dir("..").unwrap();
    test.afterwards("umount alone");
    sh("mkdir alone; mount -o subvol=secret $(findmnt -no SOURCE disk) alone").succeeds();
    is_governed("alone/sub/file");
    test.load(&STANDARD.replace("$D/secret", "$D/alone/sub"));
    is_governed("disk/secret/sub/file");
    allowed(File::open("alone/program"));
}

#[test]
fn a_mount_beneath_an_object_belongs_to_it() {
    let test = Test::with_files();
    test.mount("tmpfs", "secret/early");
    put("secret/early/file");
    test.bind("secret/early", "alias");
    test.load(STANDARD);
    is_governed("secret/early/file");
    is_governed("alias/file");
}

/// `path` is governed after `change` while the daemon cannot react, and also once it has.
fn with_no_gap(change: impl FnOnce(), path: &str) {
    let mut reader = spawn_in("root", &["reader"], |parent| {
        parent.pause();
        allowed(read(path));
    });
    daemon::signal(Signal::SIGSTOP);
    reader.meanwhile(|| {
        change();
        denied(read(path));
    });
    reader.finish();
    daemon::signal(Signal::SIGCONT);
    is_governed(path);
}

#[test]
fn a_later_mount_at_above_or_beneath_a_policy_path_opens_no_gap() {
    let test = Test::new();
    test.mount("ext4", "staging");
    ["file", "b/secret/file", "b/free"].iter().for_each(|name| put(format!("staging/{name}")));
    sh("umount staging; mkdir -p a/b/secret/later").succeeds();
    test.afterwards("umount a");
    test.load(&STANDARD.replace("$D/secret", "$D/a/b/secret"));
    for (point, file) in [
        ("a/b/secret/later", "a/b/secret/later/file"),
        ("a/b/secret", "a/b/secret/file"),
        ("a", "a/b/secret/file"),
    ] {
        with_no_gap(|| drop(sh(&format!("mount -o loop staging.img {point}")).succeeds()), file);
        with_no_gap(|| drop(sh(&format!("mount -o remount,ro {point}")).succeeds()), file);
        with_no_gap(
            || drop(sh(&format!("umount {point}; mount -o loop staging.img {point}")).succeeds()),
            file,
        );
        if point == "a" {
            allowed(read("a/b/free"));
        }
        sh(&format!("umount {point}")).succeeds();
    }
}

#[test]
fn a_device_number_that_is_reused_carries_nothing_over() {
    let test = Test::with_files();
    sh("mkdir secret/sub; mount -t tmpfs none secret/sub").succeeds();
    test.load(STANDARD);
    let device = |path: &str| std::os::unix::fs::MetadataExt::dev(&fs::metadata(path).unwrap());
    let first = device("secret/sub");
    daemon::signal(Signal::SIGSTOP);
    sh("umount secret/sub").succeeds();
    test.mount("tmpfs", "free");
    assert_eq!(device("free"), first);
    allowed(fs::write("free/file", CONTENT));
    daemon::signal(Signal::SIGCONT);
}

#[test]
fn a_bind_of_usr_beneath_an_object_does_not_pull_usr_in() {
    let test = Test::with_files();
    test.bind("/usr", "secret/usr");
    test.bind("/proc", "secret/proc");
    test.load(STANDARD)
        .says("is a bind mount of /usr, so it is left out")
        .says("bind mount of /proc");
    allowed(File::open("/usr/bin/true"));
    allowed(File::open("/proc/version"));
    is_governed("secret/file");
}

#[test]
fn data_that_is_bound_beneath_an_object_is_in_it_under_both_names() {
    let test = Test::with_files();
    put("disk/data/file");
    test.bind("disk/data", "secret/data");
    test.load(STANDARD).omits("warning");
    ["secret/data/file", "disk/data/file"].into_iter().for_each(is_governed);
    allowed(read("open/file"));
}

#[test]
fn what_a_mount_hides_is_governed_too() {
    let test = Test::with_files();
    test.mount("tmpfs", "secret");
    test.load(STANDARD);
    test.bind(".", "/mnt");
    is_governed("/mnt/secret/file");
}

#[test]
fn open_files_of_a_lazily_unmounted_filesystem_stay_governed() {
    let test = Test::new();
    test.mount("tmpfs", "secret");
    put("secret/file");
    test.load(STANDARD);
    in_session("root", &["reader"], || {
        let file = File::open("secret/file").unwrap();
        sh("umount -l secret").succeeds();
        ctl("reload").succeeds();
        allowed(peek(&file));
        deactivate(&["reader"]);
        denied(peek(&file));
    });
}

#[test]
fn a_namespace_that_is_mounted_beneath_an_object_closes_no_other() {
    let test = Test::with_files();
    test.afterwards("umount secret/namespace");
    sh("touch secret/namespace; unshare --net=secret/namespace true").succeeds();
    test.load(STANDARD);
    allowed(File::open("/proc/self/ns/net"));
    is_governed("secret/file");
}
