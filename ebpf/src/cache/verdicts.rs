//! Tasks' remembered verdicts. They are found by the task's address, which is cheaper than a lookup
//! in task storage.
//!
//! **No memo is read torn.** A task writes only its own address as an owner, and a writer clears the
//! owner, with a swap, before it writes anything else. So a task that reads a memo, passes a fence
//! and then finds itself the owner has read what it wrote itself.
//!
//! **No memo outlives its grounds.** Whoever changes a slot, a ticket, the image, the tracers or the
//! TAI offset moves the epoch afterwards, with an atomic addition. A decision reads the epoch, passes
//! a fence, and only then reads those. So it either sees the change, or is kept for an epoch that has
//! passed by the time the change is reported as done.

use core::mem::offset_of;

use rbac_common::kernel::Field::{
    DentryInode, FileInode, InodeGeneration, InodeNumber, InodeOwner,
};
use rbac_common::limits::{MEMOS, MEMOS_PER_TASK};
use rbac_common::{Caches, Clock, MemoKey, Ops, Place, Question, Row};

use crate::sys::{
    Address, KernelClock, Typed, caches, current, fence, fetch_add, has_no_state, in_caches,
    is_narrowed, login_uid, opaque, rounds, swap, table, tai_offset,
};

/// An allowed access, in the form that is quickest to check.
#[repr(C)]
struct Kept {
    /// The task's address; zero while the memo is empty or being written.
    owner: u64,
    /// Nonzero while a task writes.
    lock: u64,
    epoch: u64,
    /// See [`asked`].
    asked: u64,
    /// The window on the TAI clock. Its length is zero if there is none.
    from: u64,
    length: u64,
    /// Zero if there is none.
    boot_until: u64,
    /// By [`Mark`]: the low half of the owner's address, once that is noted.
    marks: [u32; 2],
}
const _: () = assert!(size_of::<Kept>() == size_of::<[u64; 8]>());

/// What the first access of a kind notes in its process. A memo says so, and later ones need not look.
#[derive(Clone, Copy)]
pub enum Mark {
    Read,
    Tied,
}

/// No task's address is odd.
const UNMARKED: [u32; 2] = [1; 2];

/// With the login uid: setting that takes a task out of a service's session, and no hook sees it.
fn asked(task: Typed, question: MemoKey) -> u64 {
    u64::from(login_uid(task)) << 32 | u64::from(question.0)
}

/// The epoch in which a decision begins.
pub fn begin() -> u64 {
    let epoch = epoch();
    fence();
    epoch
}

pub fn epoch() -> u64 {
    // SAFETY: the word is in a live map.
    unsafe { (&raw const (*caches()).epoch).read_volatile() }
}

/// Whether the answer is yes for a reason that takes no search.
pub fn allow(place: Place, wanted: Ops) -> bool {
    allow_with(place, wanted, None)
}

/// The same, if there is nothing to note either.
pub fn allow_marked(place: Place, wanted: Ops, mark: Mark) -> bool {
    allow_with(place, wanted, Some(mark))
}

/// For an answer that was given because of what the open file is to the session.
pub fn allow_file(place: Place, wanted: Ops, file: Typed, mark: Option<Mark>) -> bool {
    if !is_narrowed() {
        return false;
    }
    let (task, key, inode) =
        (current(), MemoKey::of_file(place.row(), wanted), file.follow(FileInode));
    // SAFETY: the word is in a live map.
    let files =
        unsafe { table!(memo_files, position(task.low_half(), key.index())).read_volatile() };
    let other = files ^ all_of_owner(task, inode.read(InodeOwner));
    (other == 0
        || other == one_file(inode.address(), inode.read(InodeNumber), inode.read(InodeGeneration)))
        && is_remembered(task, key, mark)
}

/// Whether the current task has been allowed this on all files with that one's owner.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_allow_owner(question: u64, dentry: u64) -> u32 {
    let (task, question) = (current(), Question(question));
    let key = MemoKey::of_file(question.row(), question.wanted());
    if !is_remembered(task, key, None) {
        return 0;
    }
    let inode = Address(dentry).follow(DentryInode);
    // SAFETY: the word is in a live map.
    let files =
        unsafe { table!(memo_files, position(task.low_half(), key.index())).read_volatile() };
    u32::from(!inode.is_null() && files == all_of_owner(task, inode.read(InodeOwner)))
}

/// Says for which files the memo holds that the current task has just kept for this question.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_keep_file(question: u64, dentry: u64) -> u32 {
    let (task, question, inode) =
        (current(), Question(question), Address(dentry).follow(DentryInode));
    let mut files = all_of_owner(task, inode.read(InodeOwner));
    if question.wanted().intersects(Ops::MADE) {
        files ^= one_file(inode, inode.read(InodeNumber), inode.read(InodeGeneration));
    }
    let index = question.memo_key().index();
    // SAFETY: both are in a live map. If another task has just taken the memo, the word is not that one's.
    unsafe {
        if (*entry(task.low_half(), index)).asked as u32 == question.memo_key().0 {
            let files = if inode.is_null() { 0 } else { files };
            table!(memo_files, position(task.low_half(), index)).write_volatile(files);
        }
    }
    0
}

fn all_of_owner(task: Typed, uid: u32) -> u64 {
    u64::from(task.low_half()) << 32 | u64::from(uid)
}

fn one_file(inode: Address, number: u64, generation: u32) -> u64 {
    inode.0 ^ (number << 32 | u64::from(generation))
}

fn allow_with(place: Place, wanted: Ops, mark: Option<Mark>) -> bool {
    // Answering here for files in no object keeps them from displacing memos that are needed.
    if place.row() == Row::OUTSIDE {
        // SAFETY: the word is in a live map.
        let is_free = unsafe { (&raw const (*caches()).is_outside_free).read_volatile() } != 0;
        if is_free || has_no_state(current()) {
            return true;
        }
    }
    is_remembered(current(), MemoKey::new(place.row(), wanted), mark)
}

fn is_remembered(task: Typed, question: MemoKey, mark: Option<Mark>) -> bool {
    let entry = entry(task.low_half(), question.index());
    // SAFETY: the entry is in a live map, and any bytes suit it. If another task writes it meanwhile,
    // the answer is thrown away.
    unsafe {
        let read = |word: *const u64| word.read_volatile();
        let is_in_window = || {
            let since = (KernelClock::tai() as u64).wrapping_sub(read(&raw const (*entry).from));
            since < read(&raw const (*entry).length)
        };
        let is_before_deadline =
            || (KernelClock.boot() as u64) < read(&raw const (*entry).boot_until);
        let holds = (*entry).asked == asked(task, question)
            && mark.is_none_or(|mark| (*entry).marks[mark as usize] == task.0 as u32)
            && (*entry).epoch == epoch()
            && ((*entry).length == 0 || is_in_window())
            && ((*entry).boot_until == 0 || is_before_deadline());
        holds && {
            fence();
            read(&raw const (*entry).owner) == task.0 as u64
        }
    }
}

/// Remembers an access that was decided for the current task's own ticket, from `epoch` on.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_keep_verdict(
    epoch: u64,
    question: u32,
    wall_from: i64,
    wall_until: i64,
    boot_until: i64,
) -> u32 {
    if !epoch.is_multiple_of(Caches::STEP) {
        return 0;
    }
    let (offset, question) = (tai_offset(), MemoKey(question));
    let task = current();
    let entry = entry(task.low_half(), question.index());
    // SAFETY: the entry is in a live map, and the lock keeps other writers off it.
    let entry = unsafe { &mut *entry };
    if swap(&mut entry.lock, 1) != 0 {
        return 0;
    }
    swap(&mut entry.owner, 0);
    entry.epoch = epoch;
    entry.marks = UNMARKED;
    entry.asked = asked(task, question);
    // Both bounds lie on either side of the present, so neither length nor deadline is zero.
    let length = wall_until.wrapping_sub(wall_from) as u64;
    entry.from = wall_from.wrapping_add(offset) as u64;
    entry.length = if length == u64::MAX { 0 } else { length };
    entry.boot_until = if boot_until == i64::MAX { 0 } else { boot_until as u64 };
    swap(&mut entry.owner, task.address().0);
    swap(&mut entry.lock, 0);
    0
}

/// Does nothing if the current task has no memo of this.
pub fn mark(question: Question, mark: Mark) {
    let (task, question) = (current(), question.memo_key());
    let entry = entry(task.low_half(), question.index());
    // SAFETY: the entry is in a live map. If another task has just taken it, the mark is not that one's.
    unsafe {
        if (*entry).asked as u32 == question.0 {
            (&raw mut (*entry).marks[mark as usize]).write_volatile(task.low_half());
        }
    }
}

/// For when the current task's notes have gone.
pub fn forget_marks() {
    let task = current().low_half();
    for index in rounds(MEMOS_PER_TASK) {
        // SAFETY: the entry is in a live map. Another task's marks are only made again.
        unsafe { (&raw mut (*entry(task, index.into())).marks).write_volatile(UNMARKED) };
    }
}

/// For the current task, or one that is new at its address: no other task can be keeping its memos.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_forget_verdicts(task: u64) -> u32 {
    for index in rounds(MEMOS_PER_TASK) {
        // SAFETY: the entry is in a live map. Clearing a racing store only costs a search.
        unsafe {
            let owner = &raw mut (*entry(task as u32, index.into())).owner;
            if owner.read_volatile() == task {
                owner.write_volatile(0);
            }
        }
    }
    0
}

/// Call it after the change.
pub fn forget_all() {
    // SAFETY: the word is in a live map, and changes only atomically.
    fetch_add(unsafe { &mut (*caches()).epoch }, Caches::STEP);
}

/// `task` is the low half of its address.
fn entry(task: u32, index: u64) -> *mut Kept {
    // Linux 6.1 does not see that the shift has bounded it.
    let index = opaque(position(task, index)) as usize % MEMOS;
    in_caches::<{ offset_of!(Caches, memos) }, Kept>().wrapping_add(index)
}

fn position(task: u32, index: u64) -> u64 {
    u64::from(task.wrapping_mul(0x61c8_8647) >> (u32::BITS - MEMOS.ilog2())) ^ index
}
