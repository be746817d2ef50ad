//! Joining, inheriting and leaving sessions.

use aya_ebpf::macros::{btf_tracepoint, lsm};
use aya_ebpf::programs::{BtfTracePointContext, LsmContext};
use aya_log_ebpf::debug;
use rbac_common::kernel::Field::TaskTraced;
use rbac_common::limits::TRACERS;
use rbac_common::{Command, LOGIN_SIGNAL_VALUE, Task, Ticket, slot_of};

use super::services::{adopt, announce_login};
use super::tracing::is_enforcing;
use crate::cache::verdicts;
use crate::hooks::guard::{Refusal, enforce};
use crate::sys::abi::{CLONE_THREAD, SIGINFO_VALUE};
use crate::sys::{
    Current, TASKS, Typed, argument, attendant, current, has_no_state, is_init, leader,
    pointer_argument, swap_if, tracing,
};
use crate::task::session::{count_under, state_of};
use crate::task::tickets::{set_ticket, settle_login};
use crate::task::ties;
use crate::task::tracers::{pid_of, rbac_note_own_tracer, rbac_tracing_ticket};

/// Threads and io_uring workers come through here too. A failed copy fails the fork.
#[lsm(hook = "task_alloc")]
pub fn task_alloc(context: LsmContext) -> i32 {
    enforce(|image| {
        verdicts::rbac_forget_verdicts(pointer_argument::<0>(&context).address().0);
        let parent = current();
        let Some(state) = state_of(parent).map_err(|_| Refusal::OutOfMemory)? else {
            return Ok(());
        };
        settle_login(parent, state);
        let (ticket, is_thread) = (state.ticket, argument::<1>(&context) & CLONE_THREAD != 0);
        let is_own = ticket == Ticket::AGENT || (ticket.is_service() && is_init(parent.address()));
        let stays_behind = is_own && !is_thread;
        let process = state_of(leader()).map_err(|_| Refusal::OutOfMemory)?;
        let process =
            process.filter(|it| it.has_ties() || it.read_as != Ticket::NONE || it.undumpable != 0);
        let ticket = if stays_behind { Ticket::NONE } else { ticket };
        let is_apart = state.is_apart() && !stays_behind;
        if ticket == Ticket::NONE && !is_apart && process.is_none() {
            return Ok(());
        }
        if slot_of(image, ticket).is_kill_pending() {
            return Err(Refusal::Denied);
        }
        // The child may not be traced itself, yet it does what the debugger made its parent do.
        if ticket.session() != 0 && rbac_note_own_tracer(ticket.0) != 0 && is_enforcing(image) {
            return Err(Refusal::OutOfMemory);
        }
        let child = TASKS.get_or_create(pointer_argument::<0>(&context));
        let child = child.ok_or(Refusal::OutOfMemory)?;
        child.ticket = ticket;
        if is_apart {
            child.apart |= state.apart;
        }
        count_under(child, ticket);
        let Some(process) = process else { return Ok(()) };
        (child.read_as, child.undumpable) = (process.read_as, process.undumpable);
        if stays_behind {
            // systemd reads a unit's environment just before it starts that unit.
            (process.read_as, process.undumpable) = (Ticket::NONE, 0);
            verdicts::forget_marks();
        } else if !is_thread
            && process.has_ties()
            && !ties::inherit(pointer_argument::<0>(&context).address(), child, process)
        {
            return Err(Refusal::OutOfMemory);
        }
        Ok(())
    })
}

/// Runs before the parent learns of the exit, so whoever waited sees the session gone. A kernel that
/// preempts tracepoints skips it now and then, and `task_free` then follows a moment later.
#[btf_tracepoint(function = "sched_process_exit")]
pub fn sched_process_exit(context: BtfTracePointContext) -> i32 {
    let task = pointer_argument::<0>(&context);
    // SAFETY: the word is in a live map, and changes only atomically.
    end_attendance(unsafe { &mut *attendant() }, task);
    uncount(task);
    0
}

/// Uncounts a task whose fork failed after `task_alloc`, because such a task never exits. A first
/// thread is freed after all the others.
#[lsm(hook = "task_free")]
pub fn task_free(context: LsmContext) -> i32 {
    let task = pointer_argument::<0>(&context);
    // SAFETY: as above.
    end_attendance(unsafe { &mut *attendant() }, task);
    if let Some(state) = uncount(task) {
        ties::list(task.address(), state, Ticket::NONE);
    }
    0
}

fn end_attendance(attendant: &mut u64, task: Typed) {
    if *attendant == task.address().0 {
        swap_if(attendant, task.address().0, 0);
    }
}

fn uncount(task: Typed) -> Option<&'static mut Task> {
    let state = if has_no_state(task) { None } else { TASKS.get(task) }?;
    count_under(state, Ticket::NONE);
    Some(state)
}

/// The daemon moves a task by sending it signal 0 through a pidfd. Done here, the move and both
/// sessions' counts stay right even if the task exits or the daemon dies meanwhile.
#[lsm(hook = "task_kill")]
pub fn task_kill(context: LsmContext) -> i32 {
    let value = pointer_argument::<1>(&context).address().plus(SIGINFO_VALUE);
    if argument::<2>(&context) as u32 == 0 && value.load::<u64>() == LOGIN_SIGNAL_VALUE {
        return announce_login();
    }
    let Ok(Some(agent)) = state_of(current()) else { return 0 };
    if agent.command.verb == Command::FIND_TRACER && agent.command.outcome == 0 {
        find_tracer(&mut agent.command);
        return 0;
    }
    if (Command::ADOPT..=Command::FOLLOW).contains(&agent.command.verb)
        && let Some(image) = Current::get()
    {
        adopt(&image, &mut agent.command, pointer_argument::<0>(&context));
        return 0;
    }
    if agent.command.verb != Command::JOIN || agent.command.outcome != 0 {
        return 0;
    }
    let target = pointer_argument::<0>(&context);
    if target.read::<u32>(TaskTraced) != 0 && agent.command.refuse_traced != 0 {
        agent.command.outcome = Command::TRACED;
        return 0;
    }
    let Some(state) = TASKS.get_or_create(target) else { return 0 };
    let ticket = agent.command.ticket;
    set_ticket(target, state, ticket);
    agent.command.outcome = Command::DONE;
    if tracing() {
        debug!(&context, "a task joined session {} in slot {}", ticket.session(), ticket.slot());
    }
    0
}

fn find_tracer(command: &mut Command) {
    command.outcome = Command::DONE;
    for index in 0..TRACERS as u32 {
        let ticket = Ticket(rbac_tracing_ticket(command.ticket.0, index));
        if ticket != Ticket::AGENT && u64::from(index) >= command.label {
            command.label = u64::from(pid_of(command.ticket, index)) << 32 | u64::from(index + 1);
            (command.ticket, command.outcome) = (ticket, Command::TRACED);
            return;
        }
    }
}
