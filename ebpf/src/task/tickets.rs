//! Changing a task's ticket, with all that rests on it.

use rbac_common::kernel::Field::TaskFlags;
use rbac_common::{Task, Ticket};

use crate::cache::verdicts;
use crate::sys::abi::PF_EXITING;
use crate::sys::{Typed, has_login_uid, swap, swap_if};
use crate::task::session::{as_login, count_under};
use crate::task::ties;

/// For a task that begins something else, such as a login. What it had mapped is no role's any more.
pub fn set_ticket(task: Typed, state: &mut Task, new: Ticket) {
    ties::untie_all(state);
    swap(&mut state.ticket.0, new.0);
    follow_ticket(task, state, new);
}

/// Does nothing if another change has come first.
pub fn replace_ticket(task: Typed, state: &mut Task, old: Ticket, new: Ticket) {
    if swap_if(&mut state.ticket.0, old.0, new.0) {
        follow_ticket(task, state, new);
    }
}

fn follow_ticket(task: Typed, state: &mut Task, new: Ticket) {
    verdicts::forget_all();
    // After a failure it is listed at its next tie, or the next reload.
    ties::list(task.address(), state, if state.has_ties() { new } else { Ticket::NONE });
    count_under(state, new);
    if task.read::<u32>(TaskFlags) & PF_EXITING != 0 {
        count_under(state, Ticket::NONE);
    }
}

/// Makes lasting what a login uid means, before the task forks, execs or changes its ids.
pub fn settle_login(task: Typed, state: &mut Task) {
    if state.ticket.is_service() && has_login_uid(task) {
        leave_service(task, state);
    }
}

pub fn leave_service(task: Typed, state: &mut Task) {
    state.set_apart();
    let ticket = state.ticket;
    if ticket.is_service() {
        set_ticket(task, state, as_login(task, ticket));
    }
}
