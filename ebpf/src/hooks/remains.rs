//! What stays in a process once its access has been checked: its mappings, and what it has read.

use aya_ebpf::helpers::generated::bpf_send_signal;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::{TaskFlags, TaskParent};
use rbac_common::limits::TIES;
use rbac_common::{
    Action, Cause, Clock, Image, Key, Ops, Place, Question, Row, Session, Task, Ticket, Tie,
    Verdict, slot_of,
};

use super::tracing::is_enforcing;
use crate::cache::verdicts;
use crate::hooks::guard::{NO_TRACER, rbac_decide, rbac_log};
use crate::report::send::report;
use crate::sys::abi::{EACCES, PF_EXITING, PF_SIGNALED, SECOND, SIGKILL};
use crate::sys::{
    Address, Current, KernelClock, current, has_login_uid, is_attended, is_init, is_narrowed,
    leader, rounds,
};
use crate::task::programs::own_program;
use crate::task::session::{own_ticket, state_of};
use crate::task::ties::{tie_at, untie_mappings};

/// With no daemon to do it, kills a process that has mapped what it may use no more.
pub fn is_cut_off() -> bool {
    !is_attended() && rbac_end_if_cut_off() != 0
}

/// Attached only while there is no daemon.
#[lsm(hook = "socket_sendmsg")]
pub fn stop_sending(_: LsmContext) -> i32 {
    if is_cut_off() { -EACCES } else { 0 }
}

/// Nonzero to deny.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_end_if_cut_off() -> u32 {
    let Ok(process) = state_of(leader()) else { return 1 };
    let Some(process) = process.filter(|it| it.has_ties()) else { return 0 };
    let Ok(own) = own_ticket() else { return 1 };
    // Otherwise it is becoming a login, and the ties are its service's.
    let lost = if own.session() == process.listed_in.session() {
        lost_mapping(process, own_program())
    } else {
        0
    };
    if lost == 0 {
        return 0;
    }
    rbac_log(lost, 0, Action::EndMapping as u32, Verdict::Deny as u32, NO_TRACER);
    // SAFETY: the helper takes a number. If it fails, each later call is denied too.
    unsafe { bpf_send_signal(SIGKILL) };
    1
}

/// The [`Question`] of a mapping that the process may use no more, or zero.
pub fn lost_mapping(process: &mut Task, program: u64) -> u64 {
    for index in rounds(TIES) {
        let tie = *tie_at(process, index);
        if tie == Tie::NONE {
            break;
        }
        let question = rbac_question_of(tie.0);
        if question != 0
            && rbac_decide(question, process.listed_in.0, program) == Verdict::Deny as u32
        {
            return question;
        }
    }
    if process.has_more_ties == 0 { 0 } else { rbac_doubt_unnoted(process.listed_in.0) }
}

/// Zero for a tie that is no mapping, or does not end with its role.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_question_of(tie: u64) -> u64 {
    let Some(image) = Current::get() else { return 0 };
    let (tie, place) =
        (Tie(tie), image.find(&Key::object_of(Tie(tie))).unwrap_or(Place::UNKNOWN.0));
    if place == 0 || tie.is_connection() {
        return 0;
    }
    Question::new(image.generation(), Place(place).row(), tie.ops()).0
}

/// A mapping for which there was no room may be of anything that the session has lost.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_doubt_unnoted(ticket: u64) -> u64 {
    let Some(image) = Current::get().filter(is_enforcing) else { return 0 };
    let record = image.get::<Session>(slot_of(&image, Ticket(ticket)).record());
    if record.is_some_and(|it| KernelClock.boot() as u64 / SECOND < it.whole_until.into()) {
        return 0;
    }
    Question::new(image.generation(), Row::UNKNOWN, Ops::READ).0
}

/// An exec can no longer fail, and has mapped nothing yet. Its arguments and environment may carry what was read.
#[lsm(hook = "bprm_committed_creds")]
pub fn bprm_committed_creds(_: LsmContext) -> i32 {
    let task = current();
    if let Ok(Some(process)) = state_of(task) {
        untie_mappings(process);
        // What a service has read stays behind when a login begins. A unit with `PAMName` is one, and
        // has just been handed its environment.
        let is_login = process.is_apart() || has_login_uid(task);
        if process.read_as.is_service() && is_login && !is_init(task.address().follow(TaskParent)) {
            (process.read_as, process.undumpable) = (Ticket::NONE, 0);
        }
        verdicts::forget_marks();
    }
    // Even a thread with no state has had its program's grants.
    if is_narrowed() {
        verdicts::rbac_forget_verdicts(task.address().0);
    }
    0
}

/// A core dump begins by copying the credentials, and gives up if it cannot.
#[lsm(hook = "cred_prepare")]
pub fn cred_prepare(_: LsmContext) -> i32 {
    if current().read::<u32>(TaskFlags) & (PF_SIGNALED | PF_EXITING) != PF_SIGNALED {
        return 0;
    }
    let Ok(process) = state_of(leader()) else { return -EACCES };
    let label = process.map_or(0, |process| process.undumpable);
    if label == 0 {
        return 0;
    }
    report(label, Address::NULL, Ops::READ, Action::Dump as u32, Verdict::Deny, Cause::HasRead);
    -EACCES
}
