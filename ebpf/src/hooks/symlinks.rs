//! Symlinks and directories that change where a policy path leads.

use rbac_common::{Action, Cause, Key, Ops, PATHS_NOTICE, Place};

use crate::hooks::guard::{Outcome, forbid, guard};
use crate::sys::{Address, Current, Generation, NOTICES};

/// For a symlink of `owner`'s that is about to be at `place`.
pub fn admit_symlink(
    image: &Current,
    dentry: Address,
    place: Place,
    owner: u32,
    action: Action,
) -> Outcome {
    if !place.has(Place::ANCESTOR | Place::NAMED) {
        return Ok(());
    }
    if !place.has(Place::MATCHED | Place::WATCHED) {
        // The daemon follows only root's. Another at a plain path would keep the policy from loading.
        let may_try = owner == 0 || place.has(Place::LOOSE);
        match Place(if may_try { rbac_redirected(image.generation(), place.0) } else { 0 }) {
            Place(0) => forbid(image, dentry, [place; 2], action, Cause::Unmediated)?,
            object => guard(image, object, dentry, Ops::WRITE, action)?,
        }
    }
    if owner == 0 {
        rbac_ask_to_follow(image.generation());
    }
    Ok(())
}

/// Changing what the policy paths at and beneath `place` lead to is a write to their object. Gives
/// its place, or zero if there are several, which no role may change at once.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_redirected(generation: u32, place: u32) -> u32 {
    if !Place(place).has(Place::ANCESTOR) {
        return place;
    }
    let key = Key::sole_object(Place(place).row());
    Generation(generation).find(&key).unwrap_or(0)
}

/// For any new name.
pub fn watch(image: &Current, place: Place) {
    if place.has(Place::WATCHED) {
        rbac_ask_to_follow(image.generation());
    }
}

/// The caller holds the directory's lock, which the daemon waits for before it looks. One notice at
/// a time is enough, and more could displace those of sessions.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_ask_to_follow(generation: u32) -> u32 {
    if Current::of(generation).is_none_or(|image| !image.was_told_of_paths()) {
        // The ring is full only while the daemon is away, and it surveys when it starts.
        let _ = NOTICES.output(u64::from(PATHS_NOTICE), 0);
    }
    0
}
