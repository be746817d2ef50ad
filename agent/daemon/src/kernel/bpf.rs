//! The commands of `bpf(2)` that aya does not offer for every kind of object.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::path::Path;

use aya_obj::generated::{bpf_link_info, bpf_prog_info};
use nix::NixPath;
use nix::errno::Errno;

const MAP_DELETE_ELEM: u32 = 3;
const MAP_GET_NEXT_KEY: u32 = 4;
const OBJ_PIN: u32 = 6;
const OBJ_GET: u32 = 7;
const PROG_GET_FD_BY_ID: u32 = 13;
const OBJ_GET_INFO_BY_FD: u32 = 15;
const RAW_TRACEPOINT_OPEN: u32 = 17;
const LINK_CREATE: u32 = 28;
const CGROUP_SYSCTL: u32 = 18;

pub fn pin(object: BorrowedFd, path: &Path) -> nix::Result<()> {
    path.with_nix_path(|path| call(OBJ_PIN, [path.as_ptr() as u64, object.as_raw_fd() as u64]))?
        .map(drop)
}

pub fn open_pin(path: &Path) -> nix::Result<OwnedFd> {
    path.with_nix_path(|path| call(OBJ_GET, [path.as_ptr() as u64, 0]))?.map(own)
}

/// For an LSM program, which knows its hook.
pub fn link(program: BorrowedFd) -> nix::Result<OwnedFd> {
    call(RAW_TRACEPOINT_OPEN, [0, program.as_raw_fd() as u64]).map(own)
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

/// How often the kernel has skipped the program of this link.
pub fn skips(link: BorrowedFd) -> nix::Result<u64> {
    let link: bpf_link_info = info(link)?;
    let program = own(call(PROG_GET_FD_BY_ID, [link.prog_id.into()])?);
    Ok(info::<bpf_prog_info>(program.as_fd())?.recursion_misses)
}

/// `T` is the kernel's struct for this kind of object.
fn info<T>(object: BorrowedFd) -> nix::Result<T> {
    // SAFETY: both structs that are asked for have only numbers. With zeros, they ask for no lists.
    let mut info: T = unsafe { std::mem::zeroed() };
    let object = object.as_raw_fd() as u64 | (size_of::<T>() as u64) << 32;
    call(OBJ_GET_INFO_BY_FD, [object, &raw mut info as u64]).map(|_| info)
}

/// `attributes` are the first words of a `bpf_attr`, little-endian. The kernel takes the rest as zero.
fn call<const WORDS: usize>(command: u32, mut attributes: [u64; WORDS]) -> nix::Result<i32> {
    // SAFETY: the kernel reads the attributes. They point only to a C string, or to keys and structs
    // of the right size, which the caller keeps alive.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, &raw mut attributes, size_of_val(&attributes))
    };
    Errno::result(result).map(|value| value as i32)
}

fn own(descriptor: i32) -> OwnedFd {
    // SAFETY: the kernel has just returned the descriptor, so nothing else owns it.
    unsafe { OwnedFd::from_raw_fd(descriptor) }
}
