//! From a place and the wanted operations to a hook's return value.

use rbac_common::event::{Action, Cause};
use rbac_common::image::Place;
use rbac_common::ops::Ops;
use rbac_common::verdict::{Verdict, decide, is_plainly_allowed};

use crate::abi::{EACCES, ENOMEM, EXDEV};
use crate::image::{Current, KernelClock};
use crate::locate::place_of;
use crate::memory::Address;
use crate::report::{Decision, count, report};
use crate::session::{current, state_of};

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

#[inline(always)]
pub fn guard_dentry(image: &Current, dentry: Address, wanted: Ops, action: Action) -> Outcome {
    guard(image, place_of(image, dentry), dentry, wanted, action)
}

#[inline(always)]
pub fn guard(image: &Current, place: Place, dentry: Address, ops: Ops, action: Action) -> Outcome {
    if plainly_allowed(image, place, ops) {
        return Ok(());
    }
    let verdict = verdict(image, place, ops);
    conclude(image, &Decision { dentry, place, ops, action, verdict, cause: Cause::Policy })
}

#[inline(always)]
pub fn plainly_allowed(image: &Current, place: Place, wanted: Ops) -> bool {
    state_of(current()).is_ok_and(|task| {
        is_plainly_allowed(image, &KernelClock, task.as_deref(), place.row(), wanted)
    })
}

#[inline(never)]
pub fn verdict(image: &Current, place: Place, wanted: Ops) -> Verdict {
    match state_of(current()) {
        Ok(task) => decide(image, &KernelClock, task, place.row(), wanted),
        Err(_) => Verdict::Deny,
    }
}

/// Reports a decision and gives its outcome, which a full ring buffer does not change.
#[inline(always)]
pub fn conclude(image: &Current, decision: &Decision) -> Outcome {
    let verdict = decision.verdict;
    let is_transfer = matches!(decision.action, Action::Read | Action::Write);
    match verdict {
        Verdict::Ungoverned | Verdict::Allow => return Ok(()),
        Verdict::AllowAndLog if is_transfer => return Ok(()),
        _ => report(image, decision),
    }
    count(verdict);
    match (verdict, decision.cause) {
        (Verdict::Deny, Cause::CrossesObjects) => Err(Refusal::CrossesObjects),
        (Verdict::Deny, _) => Err(Refusal::Denied),
        _ => Ok(()),
    }
}

/// The verdict on something that no role may do: denied, unless nothing involved is enforced.
#[inline(always)]
pub fn forbidden(enforced: bool) -> Verdict {
    if enforced { Verdict::Deny } else { Verdict::WouldDeny }
}
