//! What narrower grants rest on: which program a process runs, and who has made a file. Only a policy
//! with such grants has these attached.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::{Image, Ops, Place, Program, Row, Ticket};

use super::guard::{Refusal, enforce};
use super::lock::{rbac_is_locked, rbac_is_undisturbed};
use crate::path::locate::{place_of, real_dentry};
use crate::path::walk::place_of_name;
use crate::sys::abi::*;
use crate::sys::{
    Address, Current, Typed, argument, current, exists, has_no_state, leader, pointer_argument,
};
use crate::task::programs::{PROGRAMS, is_sampled, make_secure, program_of};
use crate::task::session::{own_ticket, state_of};
use crate::task::standing::{forget_maker, rbac_note_maker};

/// The kernel has found the binary, which for a script is its interpreter. The exec fails no more, except
/// by ending the process.
#[lsm(hook = "bprm_creds_from_file")]
pub fn bprm_creds_from_file(context: LsmContext) -> i32 {
    enforce(|image| {
        let dentry = real_dentry(pointer_argument::<0>(&context).address().follow(ExecFile));
        let row = image.row(place_of(image, dentry).row()).ok_or(Refusal::Denied)?;
        if row.narrowed & Row::IS_PROGRAM == 0 {
            return Ok(());
        }
        let exec = pointer_argument::<0>(&context);
        // Root can give a program other libraries in a namespace of its own, though not in a service's.
        let is_beyond_root = || {
            rbac_is_locked(image.generation()) == 0
                || own_ticket().is_ok_and(Ticket::is_service)
                || rbac_is_undisturbed(exec.read(ExecUnsafe)) != 0
        };
        if make_secure(exec) && is_its_own_master(exec) && is_beyond_root() {
            let execs = current().read::<u64>(TaskExecs) + 1;
            *PROGRAMS.get_or_create(current()).ok_or(Refusal::OutOfMemory)? =
                Program { label: row.label, execs };
        }
        Ok(())
    })
}

/// False if its caller could put other code in it: as a debugger, by mounts in a user namespace, or by a
/// filter that answers its calls; or sample its stack. Only the filter that systemd gives a unit's own program is trusted.
fn is_its_own_master(exec: Typed) -> bool {
    let (task, dangers) = (current().address(), exec.read::<u32>(ExecUnsafe));
    let is_filtered = dangers & LSM_UNSAFE_NO_NEW_PRIVS != 0
        && exists(TaskSeccomp)
        && task.read::<u32>(TaskSeccomp) != 0;
    let is_units_own = || matches!(state_of(current()), Ok(Some(state)) if state.first_program == task.read::<u64>(TaskExecs) + 1);
    dangers & LSM_UNSAFE_PTRACE == 0
        && task.read::<u32>(TaskTraced) == 0
        && !is_sampled(task)
        && task
            .follow(TaskCredentials)
            .follow(CredentialsUserNamespace)
            .read::<u32>(UserNamespaceLevel)
            == 0
        && (!is_filtered || is_units_own())
}

#[lsm(hook = "task_alloc")]
pub fn inherit_program(context: LsmContext) -> i32 {
    if argument::<1>(&context) & CLONE_THREAD != 0 {
        return 0;
    }
    let label = program_of(current(), leader());
    if label == 0 {
        return 0;
    }
    // With nothing noted, a debugger could get at what the child has of its parent's.
    let Some(child) = PROGRAMS.get_or_create(pointer_argument::<0>(&context)) else {
        return -ENOMEM;
    };
    *child = Program { label, execs: current().read(TaskExecs) };
    0
}

/// A name is about to lead to an inode. A lookup's name is not yet hashed, and a link's inode has another.
/// Other filesystems than these may take a file that was there for a new one.
#[lsm(hook = "d_instantiate")]
pub fn d_instantiate(context: LsmContext) -> i32 {
    let (dentry, inode) =
        (pointer_argument::<0>(&context).address(), pointer_argument::<1>(&context).address());
    if has_no_state(current())
        || (dentry.follow(DentryHashed).is_null() && inode.read::<u32>(InodeLinks) != 0)
        || !inode.follow(InodeAliases).is_null()
    {
        return 0;
    }
    let magic = inode.follow(InodeSuper).read(SuperMagic);
    if (is_local(magic) || magic == OVERLAY_MAGIC)
        && !is_copied_up(dentry)
        && let Some(image) = Current::get()
        && asks_about(&image, place_of_name(&image, dentry), Ops::MADE)
    {
        rbac_note_maker(image.generation(), inode.0);
    }
    0
}

/// Whether a grant on the object does.
pub fn asks_about(image: &Current, place: Place, standing: Ops) -> bool {
    image.row(place.row()).is_some_and(|row| Ops(row.narrowed.into()).intersects(standing))
}

/// An overlay's copy of an older file is made with its mounter's credentials, and no name of its own.
fn is_copied_up(dentry: Address) -> bool {
    let task = current().address();
    task.follow(TaskCredentials) != task.follow(TaskOwnCredentials)
        && matches!(dentry.follow(DentryName).load::<u8>(), b'#' | b'/')
}

#[lsm(hook = "inode_free_security")]
pub fn inode_free_security(context: LsmContext) -> i32 {
    let inode = pointer_argument::<0>(&context).untrusted(InodeSuper);
    let filesystem = inode.follow(InodeSuper);
    let may_come_back = inode.read::<u32>(InodeLinks) != 0 && is_local(filesystem.read(SuperMagic));
    if !may_come_back
        && filesystem.read::<u64>(SuperFlags) & SB_NOUSER == 0
        && let Some(image) = Current::get()
    {
        forget_maker(image.generation(), inode.address());
    }
    0
}
