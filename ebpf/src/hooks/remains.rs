//! What stays in a process once its access has been checked: its mappings, and what it has read.

use aya_ebpf::helpers::generated::bpf_send_signal;
use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::TaskFlags;
use rbac_common::limits::TIES;
use rbac_common::{Action, Cause, Image, Key, Ops, Place, Question, Ticket, Tie, Verdict};

use crate::cache::verdicts;
use crate::hooks::guard::{NO_TRACER, OWN, rbac_decide, rbac_log};
use crate::report::send::report;
use crate::sys::abi::{EACCES, PF_EXITING, PF_SIGNALED, SIGKILL};
use crate::sys::{Address, Current, attendant, current, has_login_uid, leader, rounds};
use crate::task::session::{own_ticket, state_of};
use crate::task::ties::{tie_at, untie_mappings};

/// With no daemon to do it, kills a process that has mapped what it may use no more.
pub fn is_cut_off() -> bool {
    // SAFETY: the word is in a live map.
    unsafe { attendant().read_volatile() == 0 && rbac_end_if_cut_off() != 0 }
}

/// Nonzero to deny.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_end_if_cut_off() -> u32 {
    for index in rounds(TIES) {
        match rbac_doubt_about_tie(index) {
            NO_MORE => break,
            UNREADABLE => return 1,
            NO_DOUBT => {}
            question if rbac_decide(question, OWN) == Verdict::Deny as u32 => {
                rbac_log(question, 0, Action::EndMapping as u32, Verdict::Deny as u32, NO_TRACER);
                // SAFETY: the helper takes a number. If it fails, each later call is denied too.
                unsafe { bpf_send_signal(SIGKILL) };
                return 1;
            }
            _ => {}
        }
    }
    0
}

/// No image's generation is zero, so these are no questions.
const NO_MORE: u64 = 0;
const NO_DOUBT: u64 = 1;
const UNREADABLE: u64 = 2;

/// The [`Question`] that the current process's tie at this position leaves open.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_doubt_about_tie(index: u32) -> u64 {
    let Ok(process) = state_of(leader()) else { return UNREADABLE };
    let Some(process) = process else { return NO_MORE };
    let tie = *tie_at(process, index);
    if tie == Tie::NONE {
        return NO_MORE;
    }
    let Ok(own) = own_ticket() else { return UNREADABLE };
    // It is becoming a login, and the ties are its service's.
    if own.session() != process.listed_in.session() {
        return NO_MORE;
    }
    let Some(image) = Current::get() else { return UNREADABLE };
    let Ok(place) = image.find(&Key::object_of(tie)) else { return UNREADABLE };
    if place == 0 || tie.is_connection() || verdicts::allow(Place(place), tie.ops()) {
        return NO_DOUBT;
    }
    Question::new(image.generation(), Place(place).row(), tie.ops()).0
}

/// An exec can no longer fail, and has mapped nothing yet. Its arguments and environment may carry what was read.
#[lsm(hook = "bprm_committed_creds")]
pub fn bprm_committed_creds(_: LsmContext) -> i32 {
    let task = current();
    if let Ok(Some(process)) = state_of(task) {
        untie_mappings(process);
        // What a service has read stays behind when a login begins.
        if process.read_as.is_service() && (process.is_apart() || has_login_uid(task)) {
            (process.read_as, process.undumpable) = (Ticket::NONE, 0);
        }
        verdicts::forget_marks();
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
