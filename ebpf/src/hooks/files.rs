//! What the hooks on content, mappings and attributes all ask about an open file.

use rbac_common::kernel::Field::*;
use rbac_common::{Ops, Place, Row};

use crate::sys::abi::*;
use crate::sys::syscall::is_among;
use crate::sys::{Typed, syscall};

pub fn filesystem_of(file: Typed) -> Typed {
    file.follow(FileInode).follow(InodeSuper)
}

/// Pipes, sockets, memfds and the like, which no path names and so no role can be granted.
pub fn is_unnamed(file: Typed) -> bool {
    let flags: u64 = filesystem_of(file).read(SuperFlags);
    flags & (SB_NOUSER | SB_KERNMOUNT) != 0
}

/// EROFS can serve files of equal content from one nameless file, which the kernel itself opens
/// once the named one has been checked.
pub fn is_shared_copy(file: Typed) -> bool {
    file.read::<u32>(FileMode) & FMODE_NOACCOUNT != 0 && is_unnamed(file)
}

/// A confined session keeps the terminal and the pipes that it was handed.
pub fn is_ungoverned_channel(file: Typed, place: Place) -> bool {
    if place.row() != Row::OUTSIDE {
        return false;
    }
    let kind = file.follow(FileInode).read::<u16>(InodeMode) & S_IFMT;
    kind == S_IFCHR || kind == S_IFIFO || is_unnamed(file)
}

/// `execute` alone is enough for the kernel to read the binary that it runs. It is not for an
/// interpreter that binfmt_misc hands that open file to.
pub fn wanted_to_read(flags: u32) -> Ops {
    if flags & OPENED_TO_EXECUTE != 0
        && (is_among!(syscall::number(), execs) || syscall::is_kernels_own())
    {
        Ops::EXECUTE
    } else {
        Ops::READ
    }
}
