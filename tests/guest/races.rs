//! Calls that a hook allows under one policy, and that take effect under the next.

use std::fs::{self, File};
use std::os::fd::AsRawFd;

use crate::support::*;
use crate::syscall;

/// A child that holds a lock in the kernel, because its call waits for a page of its buffer.
fn holding_a_lock(call: impl FnOnce(usize) + Send) -> Child {
    const UFFDIO_API: usize = 0xc018_aa3f;
    const UFFDIO_REGISTER: usize = 0xc020_aa00;
    let mut holder = spawn(|parent| {
        let (access, private) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        let page = syscall!(SYS_mmap, 0, 4096, access, private, -1_i32, 0).unwrap();
        let mut faults = adopt(syscall!(SYS_userfaultfd, 0).unwrap());
        let (mut api, mut range) = ([0xaa_usize, 0, 0], [page, 4096, 1, 0]);
        syscall!(SYS_ioctl, faults.as_raw_fd(), UFFDIO_API, api.as_mut_ptr()).unwrap();
        syscall!(SYS_ioctl, faults.as_raw_fd(), UFFDIO_REGISTER, range.as_mut_ptr()).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| call(page));
            std::io::Read::read_exact(&mut faults, &mut [0; 32]).unwrap();
            parent.pause();
            drop(faults);
        });
    });
    holder.arrives();
    holder
}

/// Starts `call`, does `meanwhile` once it waits for the lock, and lets it finish.
fn held_up(holder: Child, call: impl FnOnce(), meanwhile: impl FnOnce()) {
    // After a failure the holder must end first, since the caller cannot be killed while it waits.
    let caller = spawn(|_| call());
    let mut holder = holder;
    let waits_in = || fs::read_to_string(format!("/proc/{}/wchan", caller.pid)).unwrap();
    let is_past_its_hook = || ["vfs_rename", "vfs_link"].contains(&&*waits_in());
    wait_until("the call waits for the lock", is_past_its_hook);
    meanwhile();
    assert!(is_past_its_hook());
    holder.resume();
    holder.finish();
    caller.finish();
}

#[test]
fn a_directory_that_is_on_its_way_into_an_object_at_a_reload_is_governed() {
    let test = Test::new();
    put("open/moving/sub/file");
    put("open/moving/linked");
    fs::hard_link("open/moving/linked", "open/link").unwrap();
    let holder = holding_a_lock(|page| {
        let directory = File::open("open/moving").unwrap();
        syscall!(SYS_getdents64, directory.as_raw_fd(), page, 4096).unwrap();
    });
    let rename = || allowed(fs::rename("open/moving", "secret"));
    held_up(holder, rename, || {
        test.load(STANDARD);
        // The new image learns the old place, and the daemon gets no chance to mend that.
        (0..2).for_each(|_| allowed(read("open/moving/sub/file")));
        daemon::signal(nix::sys::signal::Signal::SIGSTOP);
    });
    denied(read("secret/sub/file"));
    daemon::signal(nix::sys::signal::Signal::SIGCONT);
    is_governed("secret/sub/file");
    wait_until("its links are found", || read("open/link").is_err());
    daemon::wait_for_searches();
    is_governed("open/link");
}

#[test]
fn a_link_that_is_on_its_way_out_of_an_object_at_a_reload_is_governed() {
    let test = Test::with_files();
    let holder = holding_a_lock(|page| {
        let file = open("secret/file", libc::O_WRONLY).unwrap();
        syscall!(SYS_write, file.as_raw_fd(), page, 1).unwrap();
    });
    let link = || allowed(fs::hard_link("secret/file", "open/link"));
    held_up(holder, link, || drop(test.load(STANDARD)));
    denied(File::open("open/link"));
    in_session("root", &["reader"], || {
        wait_until("it is bound", || File::open("open/link").is_ok())
    });
    daemon::wait_for_searches();
    needs("reader", "runner", || File::open("open/link"));
}
