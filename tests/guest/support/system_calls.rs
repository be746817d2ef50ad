//! System calls that the standard library lacks.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::os::unix::net::UnixStream;

use io_uring::{IoUring, squeue};
use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

/// A raw system call, as a `nix::Result<usize>`.
#[macro_export]
macro_rules! syscall {
    ($name:ident $(, $argument:expr)*) => {{
        let mut arguments = vec![$($argument as usize),*];
        arguments.resize(6, 0);
        let [a, b, c, d, e, f] = arguments[..] else { unreachable!() };
        // SAFETY: each use passes pointers to live buffers of the size that its call expects.
        nix::errno::Errno::result(unsafe { libc::syscall(libc::$name, a, b, c, d, e, f) }).map(|it| it as usize)
    }};
}

pub fn c(text: &str) -> CString {
    CString::new(text).unwrap()
}

/// For a descriptor that a raw call has just returned.
pub fn adopt(descriptor: usize) -> File {
    // SAFETY: the descriptor is new, and nothing else owns it.
    unsafe { File::from_raw_fd(descriptor as RawFd) }
}

pub fn open(path: &str, flags: i32) -> io::Result<File> {
    let mode = flags & libc::O_ACCMODE;
    File::options()
        .read(mode != libc::O_WRONLY)
        .write(mode != libc::O_RDONLY)
        .custom_flags(flags)
        .open(path)
}

pub fn peek(file: &File) -> io::Result<usize> {
    file.read_at(&mut [0], 0)
}

pub fn map(file: &File, protection: i32, flags: i32) -> nix::Result<usize> {
    syscall!(SYS_mmap, 0, 4096, protection, flags, file.as_raw_fd(), 0)
}

pub fn unmap(address: usize) -> nix::Result<usize> {
    syscall!(SYS_munmap, address, 4096)
}

pub fn protect(address: usize, protection: i32) -> nix::Result<usize> {
    syscall!(SYS_mprotect, address, 4096, protection)
}

/// Submits one request, whose buffers must outlive the call, and waits for it.
pub fn through_ring(ring: &mut IoUring, request: &squeue::Entry) -> nix::Result<usize> {
    // SAFETY: the request completes before this returns.
    unsafe { ring.submission().push(request) }.unwrap();
    let result = loop {
        ring.submit_and_wait(1).unwrap();
        if let Some(done) = ring.completion().next() {
            break done.result();
        }
    };
    if result < 0 { Err(Errno::from_raw(-result)) } else { Ok(result as usize) }
}

pub fn send_file(socket: &UnixStream, file: &File) {
    let rights = [file.as_raw_fd()];
    sendmsg::<()>(
        socket.as_raw_fd(),
        &[IoSlice::new(b".")],
        &[ControlMessage::ScmRights(&rights)],
        MsgFlags::empty(),
        None,
    )
    .unwrap();
}

pub fn receive_file(socket: &UnixStream) -> File {
    let (mut byte, mut control) = ([0], nix::cmsg_space!(RawFd));
    let mut buffers = [IoSliceMut::new(&mut byte)];
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut buffers, Some(&mut control), MsgFlags::empty())
            .unwrap();
    let Some(ControlMessageOwned::ScmRights(rights)) = message.cmsgs().unwrap().next() else {
        panic!("no descriptor came")
    };
    adopt(rights[0] as usize)
}

/// Becomes root of new user and mount namespaces, with no privilege outside them.
pub fn enter_namespaces() {
    use nix::sched::{CloneFlags, unshare};
    let (uid, gid) = (nix::unistd::getuid(), nix::unistd::getgid());
    unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS).unwrap();
    for (file, text) in [
        ("setgroups", "deny".into()),
        ("uid_map", format!("0 {uid} 1")),
        ("gid_map", format!("0 {gid} 1")),
    ] {
        std::fs::write(format!("/proc/self/{file}"), text).unwrap();
    }
}
