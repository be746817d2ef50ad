//! Symlinks and directories that change where a policy path leads.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::{Action, Cause, Header, Image, Key, Ops, PATHS_NOTICE, Place, Ticket, Verdict};

use super::tracing::is_enforcing;
use crate::hooks::guard::{Outcome, Refusal, enforce, forbid, guard};
use crate::path::walk::place_of_name;
use crate::report::send::report;
use crate::sys::{Address, Current, Generation, NOTICES, is_attended, pointer_argument};
use crate::task::session::own_ticket;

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

/// For any new name. What takes a symlink's place is in no object until the daemon has seen it.
pub fn watch(image: &Current, dentry: Address, place: Place, action: Action) -> Outcome {
    if !place.has(Place::WATCHED) {
        return Ok(());
    }
    rbac_ask_to_follow(image.generation());
    if action == Action::Symlink || is_attended() {
        Ok(())
    } else {
        unfollowed(image, dentry, action)
    }
}

/// With no daemon, a symlink on a policy path that has changed leads nowhere.
#[lsm(hook = "inode_follow_link")]
pub fn inode_follow_link(context: LsmContext) -> i32 {
    if is_attended() {
        return 0;
    }
    let dentry = pointer_argument::<0>(&context).address();
    enforce(|image| {
        let (told, inode) =
            (image.header().told_of_paths & !Header::UNTAKEN, dentry.follow(DentryInode));
        // Files are dated by a coarse clock.
        if told == 0 || inode.read::<u64>(InodeChanged) + 1 < told {
            return Ok(());
        }
        let place = place_of_name(image, dentry);
        let is_first = place.has(Place::ANCESTOR | Place::NAMED)
            && !place.has(Place::MATCHED)
            && inode.read::<u32>(InodeOwner) == 0;
        if place.has(Place::WATCHED) || is_first {
            return unfollowed(image, dentry, Action::Follow);
        }
        Ok(())
    })
}

pub fn unfollowed(image: &Current, dentry: Address, action: Action) -> Outcome {
    if !is_enforcing(image) || own_ticket().is_ok_and(|ticket| ticket == Ticket::AGENT) {
        return Ok(());
    }
    report(0, dentry, Ops::NONE, action as u32, Verdict::Deny, Cause::Unfollowed);
    Err(Refusal::Denied)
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
