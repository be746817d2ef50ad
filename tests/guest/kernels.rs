//! What differs between kernels, and must come out the same on each.

use std::fs::{self, File};
use std::os::fd::AsRawFd;

use libc::{MAP_ANONYMOUS, MAP_PRIVATE, O_RDWR, O_WRONLY, PROT_EXEC, PROT_READ};

use crate::support::*;
use crate::syscall;

#[test]
fn every_program_loads() {
    let _test = Test::new();
    sh("rbacd probe").succeeds();
    assert_eq!(json("status")["enforcing"], true);
}

#[test]
fn a_mapping_without_a_file_is_free_and_one_with_a_file_is_checked() {
    let _test = Test::standard();
    let anonymous = syscall!(SYS_mmap, 0, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1_i32, 0);
    allowed(protect(anonymous.unwrap(), PROT_READ | PROT_EXEC));
    for (role, errno) in [("reader", Some(Errno::EACCES)), ("loader", None)] {
        in_session("root", &[role], || {
            let file = File::open("secret/file").unwrap();
            assert_eq!(map(&file, PROT_EXEC, MAP_PRIVATE).errno(), errno);
            let mapped = map(&file, PROT_READ, MAP_PRIVATE).unwrap();
            assert_eq!(protect(mapped, PROT_EXEC).errno(), errno);
        });
    }
}

#[test]
fn a_filesystem_that_the_daemon_has_not_seen_stands_where_it_was_first_mounted() {
    let test = Test::with_files();
    for point in ["inner", "outer"] {
        test.mount("ext4", point);
        put(format!("{point}/sub/file"));
    }
    sh("umount inner outer; mkdir secret/inner secret/outer").succeeds();
    test.afterwards("umount secret/inner");
    test.load(STANDARD);
    let mut reader = spawn_in("root", &["reader"], |parent| {
        parent.pause();
        allowed(read("alias-2/sub/file"));
    });
    reader.meanwhile(|| {
        daemon::kill_9();
        sh("mount -o loop inner.img secret/inner; mount -o loop outer.img outer").succeeds();
        assert_ne!(sh("mount --bind outer secret/outer").code, 0);
        (0..3).for_each(|it| test.bind("secret/inner", &format!("alias-{it}")));
        test.bind("secret/inner/sub", "part");
        for path in ["secret/inner/sub/file", "alias-0/sub/file", "alias-2/sub/file", "part/file"] {
            drop_caches();
            denied(read(path));
        }
        // A new namespace copies every mount.
        drop_caches();
        sh("unshare -m cat alias-1/sub/file").gets_denied();
        allowed(read("outer/sub/file"));
    });
    reader.finish();
}

#[test]
fn security_attributes_need_the_capability_that_they_need_without_bpf() {
    let _test = Test::standard();
    let (path, name) = (c"open/file".as_ptr(), c"security.x".as_ptr());
    let set = |name| syscall!(SYS_setxattr, path, name, name, 4, 0);
    let remove = |name| syscall!(SYS_removexattr, path, name);
    allowed(set(name));
    // Version 2, with CAP_NET_RAW.
    let capability = [0x0200_0000_u32, 1 << 13, 0, 0, 0];
    let capability_name = c"security.capability".as_ptr();
    allowed(syscall!(SYS_setxattr, path, capability_name, capability.as_ptr(), 20, 0));
    in_session("ann", &[], || {
        fails(Errno::EPERM, set(name));
        fails(Errno::EPERM, remove(name));
        fails(Errno::EPERM, remove(capability_name));
        allowed(set(c"user.x".as_ptr()));
        allowed(remove(c"user.x".as_ptr()));
        enter_namespaces();
        fails(Errno::EPERM, set(name));
    });
    sh("setpriv --bounding-set -sys_admin setfattr -n security.y open/file").exits(1);
    sh("setpriv --bounding-set -sys_admin setfattr -x security.capability open/file").succeeds();
    allowed(remove(name));
    needs("writer", "reader", || syscall!(SYS_setxattr, c"secret/file".as_ptr(), name, name, 4, 0));
}

#[test]
fn every_request_that_trades_blocks_is_refused_on_a_filesystem_with_objects() {
    const EXCHANGE_RANGE: usize = 0x4028_5881;
    const COMMIT_RANGE: usize = 0x4058_5883;
    const F2FS_MOVE_RANGE: usize = 0xc020_f509;
    let test = Test::with_files();
    let file = open("open/file", O_RDWR).unwrap();
    let ask = |request| syscall!(SYS_ioctl, file.as_raw_fd(), request, [0_u64; 16].as_mut_ptr());
    let requests = [EXCHANGE_RANGE, COMMIT_RANGE, F2FS_MOVE_RANGE];
    // They get past the hook to ext4, which does not know them.
    requests.into_iter().for_each(|request| fails(Errno::ENOTTY, ask(request)));
    test.load(STANDARD);
    requests.into_iter().for_each(|request| denied(ask(request)));
}

#[test]
fn splicing_into_an_overlay_needs_write_on_its_upper_layer() {
    let test = Test::with_files();
    sh("mkdir secret/upper secret/work merged; cp secret/file secret/upper").succeeds();
    test.afterwards("umount merged");
    sh("mount -t overlay none -o lowerdir=open,upperdir=secret/upper,workdir=secret/work merged")
        .succeeds();
    test.load(STANDARD);
    in_session("root", &["writer"], || {
        let target = open("merged/file", O_WRONLY).unwrap();
        let send = || {
            let source = File::open("open/file").unwrap();
            syscall!(SYS_sendfile, target.as_raw_fd(), source.as_raw_fd(), 0, 4)
        };
        allowed(send());
        deactivate(&["writer"]);
        denied(send());
    });
}

#[test]
fn an_old_mount_that_is_moved_onto_a_newer_one_is_the_one_that_is_checked() {
    let test = Test::new();
    test.afterwards("umount top; umount top");
    sh("truncate -s 16M image; mkfs.ext4 -q -O casefold image; mkdir folded top
        mount -o loop image folded; mkdir folded/f; chattr +F folded/f; mkdir folded/f/secret
        mount -t tmpfs none top; mount --move folded top")
    .succeeds();
    test.load(&STANDARD.replace("$D/secret", "$D/top/f"));
    test.write_policy(&STANDARD.replace("$D/secret", "$D/top/f/secret"));
    ctl("reload").exits(1).says("on a ext4 filesystem, which ignores the case");
    denied(fs::read_dir("top/f/SECRET"));
}
