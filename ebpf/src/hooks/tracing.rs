//! One process reaching into another. It is refused only where that would lend a role, or lead out
//! of a sealed or confined session.

use core::mem::offset_of;

use aya_ebpf::helpers::generated::bpf_get_current_uid_gid;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use bytemuck::Zeroable;
use rbac_common::kernel::Field::*;
use rbac_common::{Action, Cause, Comparison, Image, Ops, Row, Ticket, Verdict, is_confined};

use crate::hooks::guard::{Outcome, Refusal, enforce};
use crate::report::send::{report, with_other_pid};
use crate::sys::abi::*;
use crate::sys::syscall::is_among;
use crate::sys::{
    Address, Current, Generation, KernelClock, Typed, argument, current, is_capable, is_init,
    pointer_argument, rounds, steps, syscall,
};
use crate::task::programs::{self, program_of, rbac_own_program};
use crate::task::session::{own_ticket, state_of, ticket_of};
use crate::task::tracers::{
    HOLDERS, Noted, note_memory, note_tracer, owner_of_memory, rbac_holding_ticket,
    rbac_note_own_tracer,
};

/// What the kernel's one check is being made for.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// Figures and names: `maps`, `smaps`, `io`, `fdinfo`, `ns`, and where a descriptor leads.
    Figures,
    /// A little of what the target holds: `stack` and `syscall`.
    Glimpse,
    Environment,
    /// Opening its pipes and memfds through `/proc/PID/fd`, or sampling it with perf.
    Channel,
    /// `process_vm_readv`, `process_vm_writev`, `pidfd_getfd`, and opening its shared memory
    /// through `/proc/PID/map_files`.
    Once,
    /// Opening `/proc/PID/mem`.
    Memory,
    Debugger,
}

#[lsm(hook = "ptrace_access_check")]
pub fn ptrace_access_check(context: LsmContext) -> i32 {
    let reach = reach_of(argument::<1>(&context));
    // Tools ask systemd's environment whether they are in a container.
    let is_harmless = reach == Reach::Glimpse
        || (reach == Reach::Environment && is_init(pointer_argument::<0>(&context).address()));
    if reach == Reach::Figures || (is_harmless && is_privileged()) {
        return 0;
    }
    enforce(|image| guard_reach(image, current(), pointer_argument::<0>(&context), reach))
}

/// What a grant gives a program, it gives no other that reaches into it.
#[lsm(hook = "ptrace_access_check")]
pub fn guard_program(context: LsmContext) -> i32 {
    let (target, reach) = (pointer_argument::<0>(&context), reach_of(argument::<1>(&context)));
    if matches!(reach, Reach::Figures | Reach::Glimpse | Reach::Environment)
        || (reach == Reach::Channel && is_root())
    {
        return 0;
    }
    let theirs = program_of(target, target.follow(TaskLeader));
    let is_daemon = own_ticket().is_ok_and(|ticket| ticket == Ticket::AGENT);
    if theirs == 0 || is_daemon || (theirs != programs::UNREADABLE && theirs == rbac_own_program())
    {
        return 0;
    }
    enforce(|image| {
        let verdict = if is_enforcing(image) { Verdict::Deny } else { Verdict::WouldDeny };
        let binary = target.address().follow(TaskMemory).follow(MemoryExe).follow(FileDentry);
        let ops = with_other_pid(Ops::NONE, target.read(TaskProcess));
        report(theirs, binary, ops, Action::Trace as u32, verdict, Cause::OtherProgram);
        if verdict == Verdict::Deny { Err(Refusal::Denied) } else { Ok(()) }
    })
}

#[lsm(hook = "ptrace_traceme")]
pub fn ptrace_traceme(context: LsmContext) -> i32 {
    enforce(|image| guard_reach(image, pointer_argument::<0>(&context), current(), Reach::Debugger))
}

pub fn reach_of(mode: u64) -> Reach {
    let (attaches, is_for_file) = (mode & PTRACE_MODE_ATTACH != 0, mode & PTRACE_MODE_FSCREDS != 0);
    if !is_for_file {
        let call = syscall::entered();
        return match attaches {
            _ if is_among!(call, ptrace) => Reach::Debugger,
            true => Reach::Once,
            false if is_among!(call, perf_event_open) => Reach::Channel,
            false => Reach::Figures,
        };
    }
    let lookup = current().address().follow(TaskLookup);
    if attaches {
        return if lookup.is_null() { Reach::Glimpse } else { Reach::Memory };
    }
    if lookup.is_null() {
        return Reach::Figures;
    }
    if lookup.read::<u32>(LookupDepth) == 0 {
        let name: [u8; 8] = lookup.follow(LookupDentry).follow(DentryName).load();
        return if name == *b"environ\0" { Reach::Environment } else { Reach::Figures };
    }
    // A link at the end of a path is the only one on the stack, whose entries begin with a path.
    // One before the end can only lead to a directory.
    let link = lookup.follow(LookupStack).follow(PathDentry);
    let directory: [u8; 3] = link.follow(DentryParent).follow(DentryName).load();
    let opened = match &directory {
        b"fd\0" => Reach::Channel,
        b"map" => Reach::Once,
        _ => return Reach::Figures,
    };
    if is_among!(syscall::number(), looks) { Reach::Figures } else { opened }
}

fn guard_reach(image: &Current, tracer: Typed, target: Typed, reach: Reach) -> Outcome {
    let ours = ticket_of(tracer).map_err(|_| Refusal::Denied)?;
    let theirs = ticket_of(target).map_err(|_| Refusal::Denied)?;
    // System services open other processes' descriptors, such as the standard output of init.
    if reach == Reach::Channel && is_root() && !ours.is_sealed() && !is_confined(image, ours) {
        return Ok(());
    }
    // Looking leads nowhere, so only what it would lend counts.
    let asker =
        if matches!(reach, Reach::Glimpse | Reach::Environment) { ours.unsealed() } else { ours };
    let is_spared =
        ours == theirs || (reach == Reach::Environment && theirs.session() == 0 && is_privileged());
    let lender = rbac_lender(ours.0, theirs.0, read_as(tracer)?.0, read_as(target)?.0);
    let (generation, task) = (image.generation(), target.address().0);
    let is_refused = (!is_spared && rbac_guard_reach(generation, asker.0, theirs.0, task) != 0)
        || (lender != Ticket::NONE.0 && rbac_guard_reach(generation, asker.0, lender, task) != 0);
    let note = || {
        let file = current().follow(TaskLookup).follow(LookupDentry);
        note_memory(file.follow(DentryInode), target, theirs)
    };
    // Newer kernels let `CAP_PERFMON` open an environment whatever the answer, so its reads are judged.
    let is_noted = match reach {
        _ if reach == if is_refused { Reach::Environment } else { Reach::Memory } => note(),
        _ if is_refused => true,
        Reach::Debugger if ours != theirs && theirs.session() != 0 => note_tracer(tracer, theirs),
        _ => true,
    };
    if is_refused {
        return Err(Refusal::Denied);
    }
    if is_noted || !is_enforcing(image) { Ok(()) } else { Err(Refusal::OutOfMemory) }
}

fn read_as(task: Typed) -> Result<Ticket, Refusal> {
    Ok(state_of(task).map_err(|_| Refusal::Denied)?.map_or(Ticket::NONE, |state| state.read_as))
}

/// The other service whose data the target was handed and we were not, as systemd's with an environment
/// file. Its roles are needed too. Otherwise no ticket.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_lender(ours: u64, theirs: u64, we_read_as: u64, they_read_as: u64) -> u64 {
    let (session, lender) = (|ticket| Ticket(ticket).session(), Ticket(they_read_as));
    let is_shared = [ours, theirs, we_read_as].iter().any(|it| session(*it) == lender.session())
        || (ours == theirs && session(ours) != 0);
    if lender.is_service() && !is_shared { lender.0 } else { Ticket::NONE.0 }
}

/// Each use of a `/proc/PID/mem` is judged as its open was. True for any other file.
pub fn may_use_memory(file: Typed) -> bool {
    let owner = owner_of_memory(file.follow(FileInode));
    if owner.is_null() {
        return true;
    }
    let (Some(image), Ok(ours)) = (Current::get(), own_ticket()) else { return false };
    let (generation, theirs) = (image.generation(), rbac_last_ticket(owner.0));
    let task = owner.plus(offset_of!(Noted, task) as u64).load();
    if ours.0 != theirs && rbac_guard_reach(generation, ours.0, theirs, task) != 0 {
        return false;
    }
    let lender = rbac_lender_of_memory(owner.0, ours.0);
    lender == Ticket::NONE.0 || rbac_guard_reach(generation, ours.0, lender, task) == 0
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_lender_of_memory(owner: u64, ours: u64) -> u64 {
    let owner = Address(owner).load::<Noted>();
    let we_read_as = read_as(current()).unwrap_or(Ticket::NONE);
    rbac_lender(ours, owner.last_ticket().0, we_read_as.0, owner.read_as().0)
}

/// Apart, so that the copy does not add to the stack of the deepest chain of calls.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_last_ticket(owner: u64) -> u64 {
    Address(owner).load::<Noted>().last_ticket().0
}

/// Zero to let a task with the ticket `ours` into `target`, whose ticket is another.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_guard_reach(generation: u32, ours: u64, theirs: u64, target: u64) -> u32 {
    let mut verdict = rbac_judge_reach(generation, ours, theirs);
    // Whoever holds a task of the asking session gets in with it. One that cannot be noted has no role.
    if Ticket(ours).session() != 0 && rbac_note_own_tracer(ours) != 0 {
        verdict = verdict.max(rbac_judge_reach(generation, Ticket::NONE.0, theirs));
    }
    for index in rounds(HOLDERS as usize) {
        let tracer = rbac_holding_ticket(ours, index);
        // For a glimpse, `ours` has lost the seal that its own session's debugger still has.
        if tracer != Ticket::AGENT.0 && tracer != theirs && Ticket(tracer).unsealed().0 != ours {
            verdict = verdict.max(rbac_judge_reach(generation, tracer, theirs));
        }
    }
    let verdict = match verdict {
        verdict if verdict == Verdict::Allow as u32 => return 0,
        verdict if verdict == Verdict::WouldDeny as u32 => Verdict::WouldDeny,
        _ => Verdict::Deny,
    };
    let target = Address(target);
    let program = target.follow(TaskMemory).follow(MemoryExe).follow(FileDentry);
    let ops = with_other_pid(Ops::NONE, target.read(TaskProcess));
    let session = Ticket(theirs).session();
    report(session, program, ops, Action::Trace as u32, verdict, Cause::OtherSession);
    u32::from(verdict == Verdict::Deny)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_judge_reach(generation: u32, ours: u64, theirs: u64) -> u32 {
    let mut comparison = Comparison::zeroed();
    let verdict = rbac_begin_reach(generation, ours, theirs, (&raw mut comparison).cast());
    if verdict & UNLESS_ROLES_MATCH != 0 && comparison.finds_every_role(&Generation(generation)) {
        return Verdict::Allow as u32;
    }
    verdict & !UNLESS_ROLES_MATCH
}

/// In a refusal that the comparison may still lift.
const UNLESS_ROLES_MATCH: u32 = 1 << 8;

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_begin_reach(
    generation: u32,
    ours: u64,
    theirs: u64,
    comparison: *mut [u64; size_of::<Comparison>() / 8],
) -> u32 {
    let (ours, theirs) = (Ticket(ours), Ticket(theirs));
    // SAFETY: the one caller passes a comparison, which nothing else uses meanwhile.
    let Some(comparison) = (unsafe { comparison.cast::<Comparison>().as_mut() }) else {
        return Verdict::Deny as u32;
    };
    let Some(image) = Current::of(generation) else { return Verdict::Deny as u32 };
    let Some(flags) = image.row(Row::OUTSIDE).map(|row| row.flags) else {
        return Verdict::Deny as u32;
    };
    // A session stays confined under a policy that confines nobody any more.
    let confined = is_confined(&image, ours);
    let is_enforced = flags & Row::HOOKS_NEEDED != 0 || (confined && flags & Row::AUDIT_ONLY == 0);
    let refusal = if is_enforced { Verdict::Deny } else { Verdict::WouldDeny } as u32;
    if ours == Ticket::AGENT || (flags & Row::GOVERNS == 0 && !confined) {
        Verdict::Allow as u32
    } else if confined || ours.is_sealed() || theirs == Ticket::AGENT {
        refusal
    } else {
        comparison.begin(&image, &KernelClock, ours, theirs);
        refusal | UNLESS_ROLES_MATCH
    }
}

steps!(rbac_step_comparison, Comparison);

pub fn is_enforcing(image: &Current) -> bool {
    image.row(Row::OUTSIDE).is_none_or(|row| row.has(Row::HOOKS_NEEDED))
}

fn is_privileged() -> bool {
    is_root() || is_capable(CAP_SYS_PTRACE)
}

fn is_root() -> bool {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_get_current_uid_gid() as u32 == 0 }
}
