//! Tasks' remembered verdicts. They live in the image, so a new one starts with none, and are
//! found by the task's address, which is cheaper than a lookup in task storage.
//!
//! A task writes only its own address as an owner, and a writer clears the owner first. So a task
//! that reads a memo and then finds itself the owner has read what it wrote. This leans on
//! x86-64 keeping loads in order, and stores.

use rbac_common::limits::{MEMOS, MEMOS_PER_TASK};
use rbac_common::memo::{Memo, MemoKey, OwnedMemo};
use rbac_common::task::Ticket;

use crate::image::{Current, KernelClock};
use crate::memory::{Address, Typed, repeat};
use crate::runtime::{barrier, swap};
use crate::session::{current, login_uid, ticket_of};

#[inline(always)]
pub fn allow(image: &Current, task: Typed, question: MemoKey) -> bool {
    let (login, task) = (login_uid(task), task.address());
    let entry = entry(image, task, question.index());
    // SAFETY: the entry is inside the front page, and any bytes suit it. If another task writes it
    // meanwhile, the answer is thrown away.
    unsafe {
        let memo = &(*entry).memo;
        let allows = memo.reserved == login && memo.allows(image, &KernelClock, question);
        barrier();
        allows && (&raw const (*entry).owner).read_volatile() == task.0
    }
}

/// `memo` was decided for `ticket`. It is kept only if that is still the current task's.
#[inline(always)]
pub fn keep(image: &Current, ticket: Ticket, memo: Memo) {
    let task = current().address();
    let entry = entry(image, task, memo.question.index());
    // SAFETY: the entry is inside the front page, and the lock keeps other writers off the memo.
    unsafe {
        let (owner, lock) = (&raw mut (*entry).owner, &raw mut (*entry).lock);
        if swap(&mut *lock, 1) != 0 {
            return;
        }
        owner.write_volatile(0);
        barrier();
        (*entry).memo = memo;
        (*entry).memo.reserved = login_uid(current());
        swap(&mut *owner, task.0);
        // The task may be moved to another session meanwhile. Either this check sees the new
        // ticket, or the move's `forget` sees the owner, so no memo outlives its ticket.
        if !ticket_of(current()).is_ok_and(|now| now == ticket) {
            owner.write_volatile(0);
        }
        lock.write_volatile(0);
    }
}

/// For a task that is new at its address, or has just been given another ticket.
#[inline(always)]
pub fn forget(image: &Current, task: Address) {
    for index in 0..MEMOS_PER_TASK {
        // SAFETY: the entry is inside the front page. Clearing a racing store only costs a search.
        unsafe {
            let owner = &raw mut (*entry(image, task, index as u64)).owner;
            if owner.read_volatile() == task.0 {
                owner.write_volatile(0);
            }
        }
    }
}

#[inline(always)]
fn entry(image: &Current, task: Address, index: u64) -> *mut OwnedMemo {
    let first = task.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - MEMOS.ilog2());
    image.memo(first ^ index)
}

/// For when a verdict has come to depend on something that no memo records.
#[inline(always)]
pub fn forget_all(image: &Current) {
    repeat(MEMOS as u32, image, &mut 0u64, |image, index| {
        // SAFETY: the entry is inside the front page. Clearing a racing store only costs a search.
        unsafe { (&raw mut (*image.memo(*index)).owner).write_volatile(0) };
        *index = index.wrapping_add(1);
        0
    });
}
