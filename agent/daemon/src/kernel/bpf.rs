//! The commands of `bpf(2)` that aya does not offer for every kind of object.

use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::path::Path;

use nix::NixPath;
use nix::errno::Errno;

const MAP_DELETE_ELEM: u32 = 3;
const MAP_GET_NEXT_KEY: u32 = 4;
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

/// The key that follows `key` in a map with keys of this size, or the first if there is no such key.
pub fn next_key(map: BorrowedFd, key: &[u32; 4]) -> nix::Result<Option<[u32; 4]>> {
    let mut next = [0; 4];
    let attributes = [map.as_raw_fd() as u64, key.as_ptr() as u64, next.as_mut_ptr() as u64];
    match call(MAP_GET_NEXT_KEY, attributes) {
        Err(Errno::ENOENT) => Ok(None),
        called => called.map(|_| Some(next)),
    }
}

pub fn delete(map: BorrowedFd, key: &[u32; 4]) -> nix::Result<()> {
    call(MAP_DELETE_ELEM, [map.as_raw_fd() as u64, key.as_ptr() as u64]).map(drop)
}

/// `attributes` are the first words of a `bpf_attr`, little-endian. The kernel takes the rest as zero.
fn call<const WORDS: usize>(command: u32, attributes: [u64; WORDS]) -> nix::Result<i32> {
    // SAFETY: the kernel reads the attributes. They point only to a C string or to whole keys, which
    // the caller keeps alive.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, &attributes, size_of_val(&attributes)) };
    Errno::result(result).map(|value| value as i32)
}

fn own(descriptor: i32) -> OwnedFd {
    // SAFETY: the kernel has just returned the descriptor, so nothing else owns it.
    unsafe { OwnedFd::from_raw_fd(descriptor) }
}
