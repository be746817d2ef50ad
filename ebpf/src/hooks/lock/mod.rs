//! What a lock keeps from root. Each hook works out what a call needs of a [`BuiltIn`] object, and
//! the usual verdict decides. Only a policy with a lock has these attached.

mod capabilities;
mod devices;
mod kernel;
mod mounts;
mod processes;

use rbac_common::kernel::Field::*;
use rbac_common::{Action, BuiltIn, DAEMON_LABEL, Image, Key, Ops, Place, Question, Row, Verdict};

pub use self::processes::rbac_is_undisturbed;
use super::guard::{Outcome, Refusal, enforce, judge, rbac_guard};
use crate::sys::abi::PF_KTHREAD;
use crate::sys::{Address, Current, Generation, current, is_init, unknown};
use crate::task::programs::rbac_own_program;

/// An object, operations and an action in one number, so that a hook's branches join before the verdict.
#[derive(Clone, Copy, PartialEq)]
pub struct Need(u32);

impl Need {
    const NOTHING: Self = Self(0);

    const fn of(object: BuiltIn, ops: Ops, action: Action) -> Self {
        Self(object as u32 | ops.0 << 8 | (action as u32) << 16)
    }

    const fn write(object: BuiltIn, action: Action) -> Self {
        Self::of(object, Ops::WRITE, action)
    }

    const fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::NOTHING }
    }
}

/// A hook's return value.
fn demand(need: Need, dentry: Address) -> i32 {
    let need = Need(unknown(need.0));
    if need == Need::NOTHING { 0 } else { enforce(|image| guard(image, need, dentry)) }
}

pub fn guard(image: &Current, need: Need, dentry: Address) -> Outcome {
    let question = rbac_lock_question(image.generation(), need.0);
    if question == 0 || rbac_guard(question, dentry.0, need.0 >> 16) != 0 {
        Ok(())
    } else {
        Err(Refusal::Denied)
    }
}

/// The [`Verdict`], with no record of it.
fn verdict_on(need: Need) -> u32 {
    let Some(image) = Current::get() else { return Verdict::Deny as u32 };
    match rbac_lock_question(image.generation(), need.0) {
        0 => Verdict::Allow as u32,
        question => judge(question).0,
    }
}

/// Zero if no lock concerns the task.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_lock_question(generation: u32, need: u32) -> u64 {
    let place = Generation(generation).find(&Key::built_in(need & 0xff));
    let place = Place(place.unwrap_or(Place::UNKNOWN.0));
    if place.0 == 0
        || current().read::<u32>(TaskFlags) & PF_KTHREAD != 0
        || rbac_own_program() == DAEMON_LABEL
    {
        return 0;
    }
    Question::new(generation, place.row(), Ops(need >> 8 & 0xff) | Ops::BEYOND_FILE).0
}

/// Whether the place is in that object.
fn is_in(image: &Current, place: Place, object: BuiltIn) -> bool {
    let own = Place(image.find(&Key::built_in(object as u32)).unwrap_or(0));
    own.0 != 0 && image.row(place.row()).is_some_and(|row| row.object == own.row())
}

/// Whether the image has a lock, and not in audit mode.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_is_locked(generation: u32) -> u32 {
    let Some(image) = Current::of(generation) else { return 1 };
    match image.find(&Key::built_in(BuiltIn::State as u32)).unwrap_or(Place::UNKNOWN.0) {
        0 => 0,
        place => image.row(Place(place).row()).is_none_or(|row| !row.has(Row::AUDIT_ONLY)).into(),
    }
}

/// For the hooks that every policy has, as a name is removed or replaced. Outside any object, a symlink
/// that a policy path leads through decides what a program reads or runs. Removing a directory in one
/// namespace unmounts what others have on it.
pub fn guard_way(image: &Current, place: Place, dentry: Address, action: Action) -> Outcome {
    let may_matter =
        Place::WATCHED | if action == Action::Rmdir { Place::ANCESTOR } else { Place::WATCHED };
    if !place.has(may_matter) || rbac_is_open_way(image.generation(), place.0, dentry.0) == 0 {
        return Ok(());
    }
    guard(image, Need::write(BuiltIn::Programs, action), dentry)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_is_open_way(generation: u32, place: u32, dentry: u64) -> u32 {
    let (place, dentry) = (Place(place), Address(dentry));
    let is_at_top = dentry.follow(DentryParent) == dentry.follow(DentrySuper).follow(SuperRoot);
    let is_outside =
        |image: Current| image.row(place.row()).is_none_or(|it| it.object == Row::OUTSIDE);
    ((is_at_top || place.has(Place::WATCHED)) && Current::of(generation).is_none_or(is_outside))
        .into()
}

/// Root can have systemd make any symlink for a socket unit, and so add to the units that it has made.
pub fn guard_symlink(image: &Current, place: Place, dentry: Address) -> Outcome {
    if !is_init(current().address())
        || image.row(place.row()).is_some_and(|it| it.object == Row::OUTSIDE)
    {
        return Ok(());
    }
    guard(image, Need::write(BuiltIn::State, Action::Symlink), dentry)
}
