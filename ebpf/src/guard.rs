//! From a place and the wanted operations to a hook's return value.

use rbac_common::event::{Action, Cause};
use rbac_common::image::{Image, Place, Row};
use rbac_common::memo::MemoKey;
use rbac_common::ops::Ops;
use rbac_common::verdict::{Verdict, decide};

use crate::abi::{EACCES, ENOMEM, EXDEV};
use crate::image::{Current, KernelClock};
use crate::locate::{place_of, place_of_argument};
use crate::memory::{Address, Typed};
use crate::memos;
use crate::report::{is_transfer, rbac_report_move, report};
use crate::session::{current, has_no_state, ticket_of};

#[derive(Clone, Copy, PartialEq)]
pub enum Refusal {
    Denied,
    CrossesObjects,
    OutOfMemory,
}

pub type Outcome = Result<(), Refusal>;

/// Runs a hook's body against the image in force.
#[inline(always)]
pub fn enforce(body: impl FnOnce(&Current) -> Outcome) -> i32 {
    match Current::get().map_or(Err(Refusal::Denied), |image| body(&image)) {
        Ok(()) => 0,
        Err(Refusal::Denied) => -EACCES,
        Err(Refusal::CrossesObjects) => -EXDEV,
        Err(Refusal::OutOfMemory) => -ENOMEM,
    }
}

/// For a dentry that is a hook's argument.
#[inline(always)]
pub fn guard_argument(image: &Current, dentry: Typed, wanted: Ops, action: Action) -> Outcome {
    guard(image, place_of_argument(image, dentry), dentry.address(), wanted, action)
}

#[inline(always)]
pub fn guard_dentry(image: &Current, dentry: Address, wanted: Ops, action: Action) -> Outcome {
    guard(image, place_of(image, dentry), dentry, wanted, action)
}

#[inline(always)]
pub fn guard(image: &Current, place: Place, dentry: Address, ops: Ops, action: Action) -> Outcome {
    if is_plainly_allowed(image, place, ops) {
        Ok(())
    } else {
        guard_anew(image, place, dentry, ops, action)
    }
}

/// Whether the answer is yes for a reason that takes no search.
#[inline(always)]
pub fn is_plainly_allowed(image: &Current, place: Place, wanted: Ops) -> bool {
    let task = current();
    // Most of a host's tasks are in no session. Answering for them here keeps them from displacing
    // other tasks' memos.
    (place.row() == Row::OUTSIDE && has_no_state(task))
        || memos::allow(image, task.address(), MemoKey::new(place.row(), wanted))
}

#[inline(always)]
pub fn guard_anew(
    image: &Current,
    place: Place,
    dentry: Address,
    ops: Ops,
    action: Action,
) -> Outcome {
    match rbac_guard(image.generation(), place.row(), dentry.0, ops.0, action as u32) {
        0 => Ok(()),
        _ => Err(Refusal::Denied),
    }
}

/// Zero to allow.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_guard(generation: u32, row: u32, dentry: u64, ops: u32, action: u32) -> u32 {
    let Some(image) = Current::of(generation) else { return 1 };
    let verdict = match ticket_of(current()) {
        Ok(ticket) => decide(
            &image,
            &KernelClock,
            ticket,
            row,
            Ops(ops),
            #[inline(always)]
            |memo| memos::keep(&image, ticket, memo),
        ),
        Err(_) => Verdict::Deny,
    };
    match verdict {
        Verdict::Ungoverned | Verdict::Allow => {}
        Verdict::AllowAndLog if is_transfer(action) => {}
        _ => report(label(&image, row), Address(dentry), Ops(ops), action, verdict, Cause::Policy),
    }
    u32::from(verdict == Verdict::Deny)
}

/// Refuses something that no role may do, unless nothing that it involves is enforced. It is
/// logged against the first of `places` that is in an object.
#[inline(always)]
pub fn forbid(
    image: &Current,
    dentry: Address,
    places: [Place; 2],
    action: Action,
    cause: Cause,
) -> Outcome {
    let (label, verdict) = judge_forbidden(image, places);
    report(label, dentry, Ops::WRITE.when(action != Action::Trace), action as u32, verdict, cause);
    if verdict == Verdict::Deny { Err(Refusal::Denied) } else { Ok(()) }
}

/// The same for a link or a rename that would change a file's object. Both pairs have the old first.
#[inline(always)]
pub fn forbid_move(
    image: &Current,
    [old, new]: [Address; 2],
    places: [Place; 2],
    action: Action,
) -> Outcome {
    let (label, verdict) = judge_forbidden(image, places);
    rbac_report_move(label, old.0, new.0, action as u32, verdict as u32);
    if verdict == Verdict::Deny { Err(Refusal::CrossesObjects) } else { Ok(()) }
}

#[inline(always)]
fn judge_forbidden(image: &Current, places: [Place; 2]) -> (u64, Verdict) {
    let [first, second] = [places[0].row(), places[1].row()];
    let is_enforced = |row| image.row(row).is_none_or(|row| row.has(Row::ENFORCED_WITHIN));
    let verdict =
        if is_enforced(first) | is_enforced(second) { Verdict::Deny } else { Verdict::WouldDeny };
    (label(image, if first == Row::OUTSIDE { second } else { first }), verdict)
}

#[inline(always)]
pub fn label(image: &Current, row: u32) -> u64 {
    image.row(row).map_or(0, |row| row.label)
}
