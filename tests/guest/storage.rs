//! Tools that work on a whole filesystem or on an image.

use std::fs::{self, File};
use std::os::fd::AsRawFd;

use crate::support::*;
use crate::syscall;

#[test]
fn a_governed_filesystem_is_frozen_and_trimmed_without_a_role_and_still_not_listed() {
    let test = Test::new();
    test.mount("ext4", "secret");
    put("secret/sub/file");
    let lists = |directory: &File| {
        let mut names = [0u8; 1024];
        syscall!(SYS_getdents64, directory.as_raw_fd(), names.as_mut_ptr(), names.len())
    };
    for revalidate in [true, false] {
        test.load(&format!("revalidate = {revalidate}\n{STANDARD}"));
        sh("fsfreeze -f secret; fsfreeze -u secret; fstrim secret; sync -f secret").succeeds();

        let top = File::open("secret").unwrap();
        needs("reader", "runner", || lists(&top));
        needs("reader", "runner", || fs::read_dir("secret"));
        needs("reader", "runner", || File::open("secret/sub"));
        needs("writer", "reader", || {
            syscall!(SYS_ioctl, top.as_raw_fd(), libc::FS_IOC_SETFLAGS, &raw const EXTENTS)
        });
        in_session("ann", &[], || denied(File::open("secret")));
    }
}

static EXTENTS: u32 = 0x8_0000;

#[test]
fn xfsdump_backs_up_what_its_roles_may_read() {
    let test = Test::new();
    test.mount("xfs", "disk");
    test.afterwards("rm -rf /var/lib/xfsdump/*");
    put("disk/secret/file");
    let dumps_it = |roles: &str| {
        drop_caches();
        let dump = format!("rbacctl run {roles} -- xfsdump -J -F -L a -M b - $PWD/disk > dump");
        sh(&format!("{dump} || true; grep -q '{}' dump", CONTENT.trim()))
    };
    for governed in ["$D/disk/secret", "$D/disk"] {
        test.load(&STANDARD.replace("$D/secret", governed));
        dumps_it("--role reader").succeeds().omits("WARNING");
        dumps_it("--role runner").exits(1);
    }
}

#[test]
fn a_governed_image_is_mounted_with_the_role() {
    let test = Test::with_files();
    sh("mkdir point; mkfs.ext4 -q -d open secret/image 8M").succeeds();
    test.afterwards("umount point");
    test.load(STANDARD);
    assert_ne!(ctl("run --role runner -- mount -o loop secret/image point").code, 0);
    ctl("run --role writer -- mount -o loop secret/image point").succeeds();
    allowed(read("point/file"));
    sh("echo new > point/new; sync point/new").succeeds();
    denied(File::open("secret/image"));
}
