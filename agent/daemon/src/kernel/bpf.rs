//! The commands of `bpf(2)` that aya does not offer for every kind of object.

use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::path::Path;

use nix::NixPath;
use nix::errno::Errno;

const OBJ_PIN: u32 = 6;
const OBJ_GET: u32 = 7;
const LINK_CREATE: u32 = 28;
const CGROUP_SYSCTL: u32 = 18;

pub fn pin(object: BorrowedFd, path: &Path) -> nix::Result<()> {
    path.with_nix_path(|path| call(OBJ_PIN, [path.as_ptr() as u64, object.as_raw_fd() as u64]))?
        .map(drop)
}

pub fn open_pin(path: &Path) -> nix::Result<OwnedFd> {
    path.with_nix_path(|path| call(OBJ_GET, [path.as_ptr() as u64, 0]))?.map(own)
}

pub fn link_to_sysctls(program: BorrowedFd, cgroup: BorrowedFd) -> nix::Result<OwnedFd> {
    let descriptors = program.as_raw_fd() as u64 | (cgroup.as_raw_fd() as u64) << 32;
    call(LINK_CREATE, [descriptors, CGROUP_SYSCTL.into()]).map(own)
}

/// `attributes` are the first words of a `bpf_attr`, little-endian. The kernel takes the rest as zero.
fn call(command: u32, attributes: [u64; 2]) -> nix::Result<i32> {
    // SAFETY: the kernel reads the attributes, and at most a C string that the caller keeps alive.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, &attributes, size_of_val(&attributes)) };
    Errno::result(result).map(|value| value as i32)
}

fn own(descriptor: i32) -> OwnedFd {
    // SAFETY: the kernel has just returned the descriptor, so nothing else owns it.
    unsafe { OwnedFd::from_raw_fd(descriptor) }
}
