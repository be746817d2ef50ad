//! How a task enters a service's session, and how a login leaves it.

use aya_ebpf::macros::{fentry, lsm};
use aya_ebpf::programs::{FEntryContext, LsmContext};
use rbac_common::kernel::Field::*;
use rbac_common::{Command, Image, Session, Ticket, slot_of};

use crate::hooks::guard::{Outcome, Refusal, enforce};
use crate::hooks::lock::rbac_is_locked;
use crate::sys::abi::LSM_SETID_ID;
use crate::sys::{
    Address, Current, TASKS, Typed, argument, current, has_login_uid, has_no_state, is_init,
    pointer_argument,
};
use crate::task::session::{state_of, ticket_of};
use crate::task::tickets::{leave_service, replace_ticket, settle_login};
use crate::task::units::{Unit, cgroup_of};

/// A task is about to be moved to another cgroup. The caller holds the cgroups' lock, so this
/// program is never entered twice at once, and never skipped.
#[fentry(function = "cgroup_attach_task")]
pub fn enter_cgroup(context: FEntryContext) -> i32 {
    let (to, task) = (pointer_argument::<0>(&context).address(), pointer_argument::<1>(&context));
    let from = cgroup_of(task.address());
    if to.follow(CgroupRoot) != from.follow(CgroupRoot) || is_init(task.address()) {
        return 0;
    }
    let (left, unit) = (Unit::around(from), Unit::around(to));
    if left == unit {
        return 0;
    }
    let mover = current().address();
    if left.is_init_scope()
        && is_init(task.address().follow(TaskParent))
        && (is_init(mover) || mover == task.address())
    {
        // After a failure, the exec tries again.
        enforce(|image| start(image, task, unit));
    } else if (unit.is_service() || unit.is_init_scope())
        && let Some(state) = TASKS.get_or_create(task)
    {
        state.set_apart();
    } else if unit.is_scope() {
        // After a failure it has no role until a sweep.
        enforce(|image| enter_scope(image, task, unit, is_init(mover)));
    }
    0
}

/// A container's first process is started by others, who then ask systemd to put it in its slice.
fn enter_scope(image: &Current, task: Typed, unit: Unit, is_by_systemd: bool) -> Outcome {
    let ticket = unit.ticket(image).ok_or(Refusal::Denied)?;
    if ticket == Ticket::NONE {
        return Ok(());
    }
    let state = TASKS.get_or_create(task).ok_or(Refusal::OutOfMemory)?;
    let old = state.ticket;
    if !is_by_systemd {
        state.set_apart();
    } else if !state.is_apart()
        && !has_login_uid(task)
        && (old == Ticket::NONE || (old.is_service() && !old.is_confined()))
    {
        replace_ticket(task, state, old, ticket.starting(true));
    }
    Ok(())
}

/// `task` is a child of systemd's.
fn start(image: &Current, task: Typed, unit: Unit) -> Outcome {
    let systemd = task.follow(TaskParent);
    // Root can have such a unit run any command.
    let is_trusted = unit.is_systemds_work() && rbac_is_locked(image.generation()) == 0;
    let ticket = if is_trusted && !systemd.is_null() {
        ticket_of(systemd).map_err(|_| Refusal::Denied)?
    } else {
        unit.ticket(image).ok_or(Refusal::Denied)?
    };
    if ticket != Ticket::NONE {
        let state = TASKS.get_or_create(task).ok_or(Refusal::OutOfMemory)?;
        if !state.is_apart() {
            replace_ticket(task, state, Ticket::NONE, ticket.starting(true));
        }
    }
    Ok(())
}

/// Later releases of systemd start a child straight in its cgroup. It borrows systemd's memory, and
/// does nothing but run the program that prepares for the unit's own.
#[lsm(hook = "bprm_creds_for_exec")]
pub fn bprm_creds_for_exec(_: LsmContext) -> i32 {
    enforce(|image| {
        let task = current();
        let parent = task.address().follow(TaskParent);
        let [ours, theirs] = [task.address().follow(TaskMemory), parent.follow(TaskMemory)];
        // Each exec opens its program anew, so no orphan that systemd has taken on passes this.
        if is_init(parent) && ours.follow(MemoryExe) == theirs.follow(MemoryExe) {
            start(image, task, Unit::around(cgroup_of(task.address())))?;
        }
        let Some(state) = state_of(task).map_err(|_| Refusal::OutOfMemory)? else {
            return Ok(());
        };
        settle_login(task, state);
        let (ticket, execs) = (state.ticket, task.address().read::<u64>(TaskExecs) + 1);
        if ticket.is_starting() && ours != theirs {
            replace_ticket(task, state, ticket, ticket.starting(false));
            state.first_program = execs;
        } else if state.first_program != execs {
            state.first_program = 0;
        }
        Ok(())
    })
}

/// A login must be seen for what it is while it is still root's.
#[lsm(hook = "task_fix_setuid")]
pub fn task_fix_setuid(_: LsmContext) -> i32 {
    change_ids(false)
}

/// With or without PAM, sshd, cron and login call plain `setgid` as they become a user, even root.
/// For their own work they change ids through other calls.
#[lsm(hook = "task_fix_setgid")]
pub fn task_fix_setgid(context: LsmContext) -> i32 {
    change_ids(argument::<2>(&context) as u32 == LSM_SETID_ID)
}

fn change_ids(may_be_login: bool) -> i32 {
    enforce(|_| {
        let task = current();
        let Some(state) = state_of(task).map_err(|_| Refusal::OutOfMemory)? else {
            return Ok(());
        };
        settle_login(task, state);
        if may_be_login && state.ticket.admits_logins() && !state.ticket.is_starting() {
            leave_service(task, state);
        }
        Ok(())
    })
}

/// The PAM module says that the current task is a login.
pub fn announce_login() -> i32 {
    enforce(|_| {
        let state = TASKS.get_or_create(current()).ok_or(Refusal::OutOfMemory)?;
        leave_service(current(), state);
        Ok(())
    })
}

/// Carries out [`Command::ADOPT`] and the verbs after it. All rests on the task itself, so it does
/// no harm if the daemon's signal reaches another than it meant.
pub fn adopt(image: &Current, command: &mut Command, task: Typed) {
    let is_systemd = is_init(task.address());
    let cgroup = if is_systemd { Address::NULL } else { cgroup_of(task.address()) };
    if cgroup.follow(CgroupNode).read::<u64>(NodeId) != command.label
        || (has_no_state(task) && (command.ticket == Ticket::NONE || has_login_uid(task)))
    {
        return;
    }
    let Some(state) = TASKS.get_or_create(task) else {
        command.outcome += 1;
        return;
    };
    let old = state.ticket;
    let is_idle = old == Ticket::NONE;
    if has_login_uid(task)
        || !(is_idle || (old.is_service() && command.verb != Command::ADOPT_IDLE))
    {
        return;
    }
    let record = image.get::<Session>(slot_of(image, old).record()).map_or(0, |it| it.id);
    // systemd cannot be restarted into another session.
    let is_ended = record == old.session() | Session::ENDED && !is_systemd;
    let is_foreign = state.is_apart() || command.verb == Command::RELEASE;
    let is_bound = command.verb == Command::FOLLOW && command.ticket.session() != old.session();
    if is_ended || ((is_foreign || is_bound) && (record == old.session() || (is_bound && is_idle)))
    {
        return;
    }
    let new = if is_foreign { Ticket::NONE } else { command.ticket.starting(old.is_starting()) };
    if new == old {
        return;
    }
    command.outcome += 1;
    let gains = new != Ticket::NONE && new.session() != old.session();
    if !(gains && command.refuse_traced != 0 && task.address().read::<u32>(TaskTraced) != 0) {
        replace_ticket(task, state, old, new);
    }
}
