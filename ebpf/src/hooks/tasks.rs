//! Joining, inheriting and leaving sessions, and keeping them apart.

use aya_ebpf::helpers::generated::bpf_get_current_uid_gid;
use aya_ebpf::macros::{btf_tracepoint, lsm};
use aya_ebpf::programs::{BtfTracePointContext, LsmContext};
use aya_log_ebpf::debug;
use rbac_common::event::{Action, Cause};
use rbac_common::image::{Image, Place, Session};
use rbac_common::kernel::Field::{TaskFlags, TaskTraced};
use rbac_common::task::{Command, Ticket};
use rbac_common::verdict::{is_confined, slot_of};

use crate::abi::{CLONE_THREAD, PF_EXITING, PTRACE_MODE_ATTACH, SYS_LOOKS};
use crate::guard::{Refusal, enforce, forbid};
use crate::image::Current;
use crate::maps::TASKS;
use crate::memory::{Address, Typed, argument, pointer_argument};
use crate::memos;
use crate::runtime::{swap, tracing};
use crate::session::{count_under, current, has_no_state, state_of, ticket_of};
use crate::syscall;

/// Threads and io_uring workers come through here too. A failed copy fails the fork.
#[lsm(hook = "task_alloc")]
pub fn task_alloc(context: LsmContext) -> i32 {
    enforce(
        #[inline(always)]
        |image| {
            memos::forget(image, pointer_argument::<0>(&context).address());
            let ticket = ticket_of(current()).map_err(|_| Refusal::OutOfMemory)?;
            let is_thread = argument::<1>(&context) & CLONE_THREAD != 0;
            if ticket == Ticket::NONE || (ticket == Ticket::AGENT && !is_thread) {
                return Ok(());
            }
            if slot_of(image, ticket).is_kill_pending() {
                return Err(Refusal::Denied);
            }
            let child = TASKS.get_or_create(pointer_argument::<0>(&context));
            let child = child.ok_or(Refusal::OutOfMemory)?;
            child.ticket = ticket;
            count_under(child, ticket);
            Ok(())
        },
    )
}

/// Runs before the parent learns of the exit, so whoever waited sees the session gone. A kernel that
/// preempts tracepoints skips it now and then, and `task_free` then follows a moment later.
#[btf_tracepoint(function = "sched_process_exit")]
pub fn sched_process_exit(context: BtfTracePointContext) -> i32 {
    uncount(pointer_argument::<0>(&context))
}

/// Uncounts a task whose fork failed after `task_alloc`, because such a task never exits.
#[lsm(hook = "task_free")]
pub fn task_free(context: LsmContext) -> i32 {
    uncount(pointer_argument::<0>(&context))
}

#[inline(always)]
fn uncount(task: Typed) -> i32 {
    if !has_no_state(task)
        && let Some(state) = TASKS.get(task)
    {
        count_under(state, Ticket::NONE);
    }
    0
}

/// The daemon moves a task by sending it signal 0 through a pidfd. Done here, the move and both
/// sessions' counts stay right even if the task exits or the daemon dies meanwhile.
#[lsm(hook = "task_kill")]
pub fn task_kill(context: LsmContext) -> i32 {
    let Ok(Some(agent)) = state_of(current()) else { return 0 };
    if agent.command.verb != Command::JOIN || agent.command.outcome != 0 {
        return 0;
    }
    let target = pointer_argument::<0>(&context);
    if target.read::<u32>(TaskTraced) != 0 && agent.command.refuse_traced != 0 {
        agent.command.outcome = Command::TRACED;
        return 0;
    }
    let Some(image) = Current::get() else { return 0 };
    let Some(state) = TASKS.get_or_create(target) else { return 0 };
    let ticket = agent.command.ticket;
    swap(&mut state.ticket.0, ticket.0);
    memos::forget(&image, target.address());
    count_under(state, ticket);
    if target.read::<u32>(TaskFlags) & PF_EXITING != 0 {
        count_under(state, Ticket::NONE);
    }
    agent.command.outcome = Command::DONE;
    if tracing() {
        debug!(&context, "a task joined session {} in slot {}", ticket.session(), ticket.slot());
    }
    0
}

/// Attaching also covers `process_vm_readv`, `/proc/PID/mem` and `pidfd_getfd`. Reading covers
/// `/proc/PID/fd`, through which the target's pipes and memfds can be opened, and perf.
#[lsm(hook = "ptrace_access_check")]
pub fn ptrace_access_check(context: LsmContext) -> i32 {
    let attaches = argument::<1>(&context) & PTRACE_MODE_ATTACH != 0;
    if !attaches && syscall::is_one_of(SYS_LOOKS) {
        return 0;
    }
    guard_tracing(current(), pointer_argument::<0>(&context), attaches)
}

#[lsm(hook = "ptrace_traceme")]
pub fn ptrace_traceme(context: LsmContext) -> i32 {
    guard_tracing(pointer_argument::<0>(&context), current(), true)
}

#[inline(always)]
fn guard_tracing(tracer: Typed, target: Typed, attaches: bool) -> i32 {
    enforce(
        #[inline(always)]
        |image| {
            let tracer = ticket_of(tracer).map_err(|_| Refusal::Denied)?;
            let target = ticket_of(target).map_err(|_| Refusal::Denied)?;
            // A target in no session has no roles to gain, but a sealed or confined tracer could
            // escape its session through it.
            let is_free = !tracer.is_sealed() && !is_confined(image, tracer);
            if tracer == target
                || (is_free
                    && (target == Ticket::NONE || (!attaches && may_look(image, tracer, target))))
            {
                return Ok(());
            }
            // The unknown place is enforced unless everything is in audit mode.
            forbid(image, Address::NULL, [Place::UNKNOWN; 2], Action::Trace, Cause::OtherSession)
        },
    )
}

/// Root may inspect any process, because system services do. Anyone else may only if the target has
/// no roles or the same roles, so that nothing is gained.
#[inline(always)]
fn may_look(image: &Current, tracer: Ticket, target: Ticket) -> bool {
    let roles = |ticket| match slot_of(image, ticket).record() {
        0 => Some(0),
        record => image.get::<Session>(record).map(|session| session.fingerprint),
    };
    // SAFETY: the helper takes no arguments.
    let is_root = unsafe { bpf_get_current_uid_gid() } as u32 == 0;
    is_root || roles(target).is_some_and(|theirs| theirs == 0 || roles(tracer) == Some(theirs))
}
