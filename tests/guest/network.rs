//! NFS and SMB, whose servers truncate a file before this host has checked the open.

use std::fs;
use std::io::Write;

use io_uring::{IoUring, opcode, types};
use libc::{AT_FDCWD, O_APPEND, O_CREAT, O_EXCL, O_RDONLY, O_TRUNC, O_WRONLY};
use nix::sys::signal::Signal;

use crate::support::*;
use crate::syscall;

/// Through `int 0x80`, whose path must lie in the low 4 GB.
#[cfg(target_arch = "x86_64")]
fn open_as_32_bit(path: &str, flags: i32) -> nix::Result<usize> {
    let low = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_32BIT;
    let page = syscall!(SYS_mmap, 0, 4096, libc::PROT_READ | libc::PROT_WRITE, low, -1_i32, 0)?;
    let mut result = 5_i32;
    // SAFETY: the page is new, zeroed and longer than the path, and the call only reads it.
    unsafe {
        std::ptr::copy(path.as_ptr(), page as *mut u8, path.len());
        std::arch::asm!(
            "xchg rbx, {path}", "int 0x80", "xchg rbx, {path}",
            path = inout(reg) page => _, inout("eax") result, in("ecx") flags, in("edx") 0o666,
            out("r8") _, out("r9") _, out("r10") _, out("r11") _,
        );
    }
    if result < 0 { Err(Errno::from_raw(-result)) } else { Ok(result as usize) }
}

/// Each way of opening `path`.
fn each_open(path: &str, flags: i32, check: impl Fn(&str, Option<Errno>)) {
    let name = c(path);
    let how = [flags as u64, if flags & O_CREAT == 0 { 0 } else { 0o666 }, 0];
    let mut ring = IoUring::new(2).unwrap();
    let request =
        opcode::OpenAt::new(types::Fd(AT_FDCWD), name.as_ptr()).flags(flags).mode(0o666).build();
    let routes: [(&str, &mut dyn FnMut() -> nix::Result<usize>); _] = [
        #[cfg(target_arch = "x86_64")]
        ("open", &mut || syscall!(SYS_open, name.as_ptr(), flags, 0o666)),
        ("openat", &mut || syscall!(SYS_openat, AT_FDCWD, name.as_ptr(), flags, 0o666)),
        ("openat2", &mut || syscall!(SYS_openat2, AT_FDCWD, name.as_ptr(), how.as_ptr(), 24)),
        #[cfg(target_arch = "x86_64")]
        ("int 0x80", &mut || open_as_32_bit(path, flags)),
        ("io_uring", &mut || {
            let later = io_uring::squeue::Flags::ASYNC;
            through_ring(&mut ring, &request.clone().flags(later))
        }),
    ];
    for (route, attempt) in routes {
        // Only a name that has not been looked up goes to the server with its flags.
        fs::write("/proc/sys/vm/drop_caches", "2").unwrap();
        // Where `openat2` keeps its flags can differ from one call to the next.
        for _ in 0..if route == "openat2" { 16 } else { 1 } {
            check(route, attempt().map(adopt).errno());
        }
    }
}

/// `secret` is a mount of `served`, which is in no object.
fn truncating_needs_write() {
    let is_whole = || assert_eq!(fs::read_to_string("served/log").unwrap(), CONTENT);
    let refused = |route: &str, errno| {
        assert_eq!(errno, Some(Errno::EACCES), "{route}");
        is_whole();
    };
    let works = |route: &str, errno| assert_eq!(errno, None, "{route}");
    in_child(|| each_open("secret/log", O_WRONLY | O_CREAT | O_TRUNC, refused));
    in_session("root", &["appender"], || {
        each_open("secret/log", O_WRONLY | O_CREAT | O_TRUNC, refused);
        each_open("secret/log", O_WRONLY | O_APPEND | O_TRUNC, refused);
        drop_caches();
        #[cfg(target_arch = "x86_64")]
        refused("creat", syscall!(SYS_creat, c"secret/log".as_ptr(), 0o666).errno());
        each_open("secret/log", O_RDONLY, works);
    });
    // Not in a task that has used io_uring, which `append` does not cover.
    in_session("root", &["appender"], || {
        allowed(fs::metadata("secret/log"));
        // Only the directory of the last name counts.
        allowed(fs::write("secret/../outside", CONTENT));
        for path in ["secret/./log", "secret//log", "secret/sub/../log", "secret/here/log", "link"]
        {
            drop_caches();
            refused(path, open(path, O_WRONLY | O_TRUNC).errno());
        }
        std::env::set_current_dir("secret").unwrap();
        allowed(fs::write("../outside", CONTENT));
        drop_caches();
        let errno = open("log", O_WRONLY | O_TRUNC).errno();
        std::env::set_current_dir("..").unwrap();
        refused("a bare name", errno);
        allowed(open("secret/new", O_WRONLY | O_CREAT | O_EXCL | O_TRUNC | O_APPEND));
        allowed(open("secret/log", O_WRONLY | O_CREAT | O_APPEND).unwrap().write_all(b"more"));
    });
    in_session("root", &["writer"], || each_open("secret/log", O_WRONLY | O_TRUNC, works));
    assert_eq!(fs::read_to_string("served/log").unwrap(), "");
}

fn has_server_hooks() -> bool {
    sh("ls /sys/fs/bpf/rbacd/*/inode_permission").code == 0
}

fn with_a_served_directory() -> Test {
    let test = Test::new();
    test.mount("ext4", "served");
    put("served/log");
    sh("mkdir secret served/sub; ln -s . served/here; ln -s secret/log link; ip link set lo up")
        .succeeds();
    test
}

#[test]
fn on_nfs_a_truncating_open_needs_write() {
    let test = with_a_served_directory();
    test.serve_nfs();
    test.afterwards("umount secret; sed -i /nfs4/d /etc/fstab");
    test.load(STANDARD);
    assert!(!has_server_hooks());
    sh("echo \"127.0.0.1:/ $PWD/secret nfs4 noauto 0 0\" >> /etc/fstab").succeeds();
    ctl("reload").succeeds();
    daemon::kill_9();
    sh("mount secret").succeeds();
    denied(open("secret/log", O_WRONLY | O_TRUNC));
    daemon::start();
    truncating_needs_write();
    test.load("");
    assert!(!has_server_hooks());
}

#[test]
fn a_mount_that_fstab_does_not_have_waits_for_the_hooks() {
    let test = with_a_served_directory();
    test.serve_nfs();
    test.afterwards("umount secret elsewhere");
    test.load(STANDARD);
    sh("mkdir elsewhere; mount -t nfs4 127.0.0.1:/ elsewhere; umount elsewhere").succeeds();
    assert!(!has_server_hooks());
    daemon::signal(Signal::SIGSTOP);
    let emptier =
        spawn(|_| drop(sh("mount -t nfs4 127.0.0.1:/ secret; : > secret/log").gets_denied()));
    wait_until("the mount waits, or is done", || {
        sh("pgrep -r T mount || mountpoint -q secret").code == 0
    });
    daemon::signal(Signal::SIGCONT);
    emptier.finish();
    allowed(read("served/log"));

    sh("umount secret").succeeds();
    wait_until("the hooks have gone", || test.load(STANDARD).code == 0 && !has_server_hooks());
    daemon::kill_9();
    sh("mount -t nfs4 -o retry=0 127.0.0.1:/ secret").exits(32);
}

#[test]
fn on_smb_a_truncating_open_needs_write() {
    let test = with_a_served_directory();
    test.afterwards("umount secret; kill $(cat /run/samba/smbd.pid)");
    sh("printf '[global]\\ninterfaces = lo\\nbind interfaces only = yes\\nmap to guest = bad user
disable spoolss = yes\\nload printers = no\\n[share]\\npath = %s\\nguest ok = yes\\nwritable = yes\\n' $PWD/served > smb.conf
        mkdir -p /run/samba; smbd -D -s $PWD/smb.conf")
    .succeeds();
    test.load(STANDARD);
    let mount = "mount -t cifs -o guest,noperm,nolease,closetimeo=0 //127.0.0.1/share secret";
    wait_until("the share is mounted", || sh(mount).code == 0);
    assert!(has_server_hooks());
    truncating_needs_write();
}
