//! NFS and SMB look a name up, open it and truncate it in one request, before `file_open` runs.
//! The last hook before that request is the check that a directory may be searched. So an open
//! that truncates needs `write` in the directory in which it looks its last name up.
//!
//! That check runs for each name of each path, so these are attached only where they are needed.

use aya_ebpf::helpers::generated::bpf_send_signal_thread;
use aya_ebpf::macros::{fentry, lsm};
use aya_ebpf::programs::{FEntryContext, LsmContext};
use rbac_common::arch::OF_32_BITS;
use rbac_common::kernel::Field::*;
use rbac_common::{Action, Image, MOUNT_NOTICE, Ops, Repeat, Row, Ticket};

use crate::hooks::guard::{enforce, guard_dentry};
use crate::path::walk::place_of_name;
use crate::sys::abi::*;
use crate::sys::syscall::{CALLS, is_among, registers};
use crate::sys::{
    Address, Current, FLAGS_DISTANCE, Generation, NOTICES, caches, current, exists, is_attended,
    pointer_argument, steps, syscall,
};
use crate::task::session::own_ticket;

/// Holds back a mount that needs the other two programs, until the daemon has attached them.
pub fn hold_back_mount(kind: Address, point: Address, flags: u64) -> i32 {
    let [first, end] = [kind.load::<u32>(), kind.plus(4).load::<u8>().into()];
    let is = |name: &[u8; 4]| first == u32::from_le_bytes(*name);
    let is_served = is(b"nfs\0") || (end == 0 && (is(b"nfs4") || is(b"cifs") || is(b"smb3")));
    // SAFETY: the word is in a live map.
    let is_guarded = unsafe { (*caches()).guards_servers != 0 };
    if !is_served || is_guarded || flags & (MS_REMOUNT | MS_BIND | MS_MOVE) != 0 {
        return 0;
    }
    let Some(image) = Current::get() else { return -EACCES };
    let row = image.row(place_of_name(&image, point).row());
    let confines = image.row(Row::OUTSIDE).is_none_or(|row| row.has(Row::CONFINES));
    if !confines && row.is_some_and(|row| !row.has(Row::ENFORCED_WITHIN)) {
        return 0;
    }
    if !is_attended() {
        // mount.nfs keeps trying for two minutes.
        return -EAGAIN;
    }
    // SAFETY: the helper takes a number.
    if unsafe { bpf_send_signal_thread(SIGSTOP) } != 0 {
        return -EAGAIN;
    }
    // The ring fills only without a daemon.
    let _ = NOTICES.output(u64::from(MOUNT_NOTICE + current().read::<u32>(TaskProcess)), 0);
    -ERESTARTNOINTR
}

#[lsm(hook = "inode_permission")]
pub fn inode_permission(context: LsmContext) -> i32 {
    let inode = pointer_argument::<0>(&context);
    let magic: u64 = inode.follow(InodeSuper).read(SuperMagic);
    if !matches!(magic, NFS_MAGIC | CIFS_MAGIC | SMB2_MAGIC)
        || inode.read::<u16>(InodeMode) & S_IFMT != S_IFDIR
    {
        return 0;
    }
    let directory = Address(rbac_truncating_in(inode.address().0));
    if directory.is_null() {
        return 0;
    }
    enforce(|image| guard_dentry(image, directory, Ops::WRITE | Ops::BEYOND_FILE, Action::Open))
}

/// The directory's dentry, if a truncating open may be about to look its last name up there.
/// Otherwise zero. As a function of its own, it does not add its stack to the verdict's.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_truncating_in(inode: u64) -> u64 {
    let lookup = current().address().follow(TaskLookup);
    let directory = lookup.follow(LookupDentry);
    // A lookup inside another is the kernel's own, as for an automount.
    let is_callers = lookup.follow(LookupOuter).is_null();
    if directory.follow(DentryInode) != Address(inode) || !is_callers {
        return 0;
    }
    if truncates(open_flags(lookup)) && !leads_further(lookup) { directory.0 } else { 0 }
}

/// An exclusive creation fails on a file that exists, so it empties none.
fn truncates(flags: u32) -> bool {
    flags & (O_TRUNC | O_PATH) == O_TRUNC && flags & (O_CREAT | O_EXCL) != O_CREAT | O_EXCL
}

/// Whether the name that is about to be looked up is known not to be the last. A lookup shows only
/// the name before it, and nothing at the start of a symlink's text.
fn leads_further(lookup: Address) -> bool {
    let (cursor, names) = if lookup.read::<u32>(LookupLastKind) != LAST_ROOT {
        (lookup.follow(LookupLastName), 0)
    } else if lookup.read::<u32>(LookupLinks) == 0 {
        (lookup.follow(LookupPath).follow(FilenameText), 1)
    } else {
        return false;
    };
    let mut count = NameCount { cursor, left: PATH_MAX.into(), names, is_in_name: 0 };
    Generation(0).repeat(&mut count);
    count.names > 2
}

#[repr(C)]
pub struct NameCount {
    cursor: Address,
    left: u64,
    names: u32,
    is_in_name: u32,
}

steps!(rbac_step_name_count, NameCount, |_, count| {
    let byte: u8 = count.cursor.load();
    let is_in_name = u32::from(byte != b'/' && byte != 0);
    count.names = count.names.wrapping_add(is_in_name & !count.is_in_name);
    (count.cursor, count.is_in_name) = (count.cursor.plus(1), is_in_name);
    count.left = count.left.wrapping_sub(1);
    byte == 0 || count.left == 0
});

/// The flags of the open that `lookup` is for; zero if it is for no open that can truncate.
///
/// The hook is not told them, and a tracing program cannot note them for it, since the kernel skips
/// such a program while another task is preempted inside it.
fn open_flags(lookup: Address) -> u32 {
    let task = current().address();
    if syscall::is_uring_worker() {
        return flags_of_request(task);
    }
    match syscall::entered() {
        call if is_among!(call, open) && call & OF_32_BITS != 0 => registers().read(SyscallCx),
        call if is_among!(call, open) => registers().read(SyscallSi),
        call if is_among!(call, openat) => registers().read(SyscallDx),
        call if call == CALLS.openat2 => flags_on_stack(lookup),
        call if is_among!(call, creat) || call == OF_32_BITS | CALLS.openat2 => O_TRUNC,
        _ => 0,
    }
}

/// The caller of `openat2` could have changed its own copy of the flags by now, so the kernel's is
/// read. Each place where it may be is tried, and any that looks like a truncating open counts.
fn flags_on_stack(lookup: Address) -> u32 {
    const PLACES: u64 = 4;
    let Some(&[least, most]) = FLAGS_DISTANCE.get(0) else { return O_TRUNC };
    if least == 0 || most.wrapping_sub(least) >= PLACES * 8 {
        return O_TRUNC;
    }
    let mut found = 0;
    for place in 0..PLACES {
        let request = lookup.plus(least.wrapping_add(place * 8).min(most));
        let access = u64::from(request.read::<u32>(OpenAccess));
        let only_writes_or_reads = access & !(MAY_READ | MAY_APPEND) == MAY_WRITE;
        found |= u32::from(only_writes_or_reads & truncates(request.read(OpenFlags)));
    }
    found * O_TRUNC
}

/// io_uring leaves every open that truncates to a worker.
fn flags_of_request(task: Address) -> u32 {
    let fields = [TaskWorker, WorkerWork, RequestWork, RequestOpcode, RequestOpenFlags];
    if !fields.into_iter().fold(true, |all, field| all & exists(field)) {
        return O_TRUNC;
    }
    let request = task.follow(TaskWorker).follow(WorkerWork).container(RequestWork);
    match request.read::<u8>(RequestOpcode) {
        IORING_OP_OPENAT | IORING_OP_OPENAT2 => request.read(RequestOpenFlags),
        _ => 0,
    }
}

/// The lookup and the flags are in the frames of two fixed callers, so the daemon's own calls of
/// `openat2` give their distance for all. It varies a little where the compiler realigns a frame,
/// since the kernel starts each call at a random depth.
#[fentry(function = "path_openat")]
pub fn measure_open(context: FEntryContext) -> i32 {
    if syscall::number() == CALLS.openat2
        && own_ticket().is_ok_and(|ticket| ticket == Ticket::AGENT)
        && let Some(distance) = FLAGS_DISTANCE.get_ptr_mut(0)
    {
        let lookup = pointer_argument::<0>(&context).address();
        let flags = pointer_argument::<1>(&context).address().member(OpenFlags);
        let seen = flags.0.wrapping_sub(lookup.0);
        // SAFETY: the pointer is a live map value, and only the daemon's main thread gets here.
        let [least, most] = unsafe { &mut *distance };
        *most = seen.max(*most);
        *least = if *least == 0 { seen } else { seen.min(*least) };
    }
    0
}
