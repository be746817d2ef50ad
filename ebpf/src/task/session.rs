//! Which session a task is in, and the count of each session's tasks.

use rbac_common::kernel::Field::*;
use rbac_common::{Clock, Task, Ticket};

use crate::sys::{
    CENSUS, KernelClock, NOTICES, TASKS, Typed, current, fetch_add, has_login_uid, has_no_state,
    swap,
};

/// The task's storage could not be read, so it may be confined.
pub struct Unknown;

/// `None` for a task that has never been in a session.
pub fn state_of(task: Typed) -> Result<Option<&'static mut Task>, Unknown> {
    if has_no_state(task) {
        return Ok(None);
    }
    // On 6.1 a plain lookup answers "nothing" when it is merely busy. This one fails instead.
    TASKS.get_or_create(task).map(Some).ok_or(Unknown)
}

pub fn ticket_of(task: Typed) -> Result<Ticket, Unknown> {
    let ticket = state_of(task)?.map_or(Ticket::NONE, |state| state.ticket);
    // No hook sees a login uid being set, so it is looked for at each use.
    Ok(if ticket.is_service() && has_login_uid(task) { as_login(task, ticket) } else { ticket })
}

/// No task has this ticket.
pub const UNREADABLE: u64 = u64::MAX;

pub fn own_ticket() -> Result<Ticket, Unknown> {
    match rbac_own_ticket() {
        UNREADABLE => Err(Unknown),
        ticket => Ok(Ticket(ticket)),
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_own_ticket() -> u64 {
    ticket_of(current()).map_or(UNREADABLE, |ticket| ticket.0)
}

/// Anyone may set a login uid, so only root is freed by it. A service that lets users in may have
/// put root's uid aside meanwhile, as atd does.
pub fn as_login(task: Typed, ticket: Ticket) -> Ticket {
    let is_root = task.address().follow(TaskCredentials).read::<u32>(CredentialsUid) == 0;
    if is_root || ticket.admits_logins() { Ticket::NONE } else { ticket.without_session() }
}

/// Counts the task under `ticket` alone. The swap makes it safe to race with the task's exit,
/// and to run twice while an upgrade has two sets of programs attached.
pub fn count_under(state: &mut Task, ticket: Ticket) {
    if ticket.session() != 0
        && let Some(count) = CENSUS.get_ptr_mut(ticket.slot())
    {
        // SAFETY: the pointer is a live map value, and the count changes only atomically.
        fetch_add(unsafe { &mut (*count).tasks }, 1);
    }
    let left = Ticket(swap(&mut state.counted.0, ticket.0));
    if left.session() != 0
        && let Some(count) = CENSUS.get_ptr_mut(left.slot())
    {
        // SAFETY: as above; the time is one word, stored before the count can reach zero.
        let count = unsafe { &mut *count };
        count.left_at = KernelClock.boot() as u64;
        if fetch_add(&mut count.tasks, u64::MAX) == 1 {
            // The ring has room for every slot, and the daemon reads all counts when it starts, so
            // a failure here loses nothing.
            let _ = NOTICES.output(u64::from(left.slot()), 0);
        }
    }
}
