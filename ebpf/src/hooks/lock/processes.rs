//! Who the daemon is, and the processes that root must stay out of.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::limits::STEPS;
use rbac_common::{Action, BuiltIn, Cause, DAEMON_LABEL, Ops, Program, Ticket, Verdict, words_of};

use super::{Need, demand, guard, is_in, rbac_is_locked};
use crate::hooks::guard::{Refusal, enforce};
use crate::hooks::tracing::{Reach, reach_of};
use crate::path::locate::{place_of, real_dentry};
use crate::report::send::report;
use crate::sys::abi::*;
use crate::sys::{
    Address, TASKS, argument, current, exists, has_login_uid, is_init, pointer_argument, repeat,
};
use crate::task::programs::{PROGRAMS, is_sampled, make_secure, rbac_own_program};
use crate::task::session::{own_ticket, rbac_own_ticket, state_of, ticket_of};
use crate::task::tickets::replace_ticket;
use crate::task::units::{Unit, cgroup_of};

const DAEMON: u64 = words_of("rbacd")[0];
const SYSTEMD: u64 = words_of("systemd")[0];
const EXECUTOR: [u64; 2] = words_of("systemd-executor");

/// PID 1, or null for a task that the kernel has started.
pub fn init() -> Address {
    Address(rbac_init())
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_init() -> u64 {
    let mut task = current().address();
    repeat(STEPS, &mut task, |task| {
        if task.read::<u32>(TaskProcess) <= 1 {
            return 1;
        }
        *task = task.follow(TaskParent);
        0
    });
    if is_init(task) { task.0 } else { 0 }
}

fn binary_of(task: Address) -> Address {
    task.follow(TaskMemory).follow(MemoryExe)
}

/// Its first 16 bytes, and whatever follows a shorter one.
fn name_of(dentry: Address) -> [u64; 2] {
    let text = dentry.follow(DentryName);
    [text.load(), text.plus(8).load()]
}

/// A child of systemd's that has yet to run its unit's program. Each exec opens its program anew, so no
/// process that root has started has systemd's own open file.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_is_systemds_own(task: u64) -> u32 {
    let (task, parent) = (Address(task), Address(task).follow(TaskParent));
    let (ours, theirs) = (binary_of(task).follow(FileDentry), binary_of(parent).follow(FileDentry));
    let is_executor = task.read::<u64>(TaskExecs) == parent.read::<u64>(TaskExecs) + 1
        && ours.follow(DentryParent) == theirs.follow(DentryParent)
        && name_of(ours)[0] == EXECUTOR[0]
        && name_of(ours)[1] == EXECUTOR[1];
    (is_init(parent) && (binary_of(task) == binary_of(parent) || is_executor)).into()
}

/// A session's processes, systemd and the children that it is preparing. Their roles are asked for besides.
#[lsm(hook = "ptrace_access_check")]
pub fn lock_reach(context: LsmContext) -> i32 {
    let (target, reach) = (pointer_argument::<0>(&context), reach_of(argument::<1>(&context)));
    if matches!(reach, Reach::Figures | Reach::Glimpse | Reach::Environment) {
        return 0;
    }
    let is_anothers = match (own_ticket(), ticket_of(target)) {
        // A login while the daemon was away. It may yet open a session.
        (Ok(_), Ok(Ticket::NONE)) => {
            has_login_uid(target) && target.address().follow(TaskParent) != current().address()
        }
        (Ok(ours), Ok(theirs)) => {
            theirs == Ticket::AGENT || (theirs.session() != 0 && theirs.session() != ours.session())
        }
        _ => true,
    };
    let target = target.address();
    let is_systemd = binary_of(target) == binary_of(init()) || rbac_is_systemds_own(target.0) != 0;
    let need = Need::write(BuiltIn::Kernel, Action::Trace);
    demand(
        need.when(is_anothers || is_systemd || is_init(target)),
        binary_of(target).follow(FileDentry),
    )
}

#[lsm(hook = "bprm_creds_from_file")]
pub fn lock_exec(context: LsmContext) -> i32 {
    enforce(|image| {
        let exec = pointer_argument::<0>(&context);
        let (task, dentry) = (current().address(), real_dentry(exec.address().follow(ExecFile)));
        // As `systemctl switch-root` would have it.
        if is_init(task) {
            let own = binary_of(task).follow(FileDentry).follow(DentryParent);
            let need = Need::write(BuiltIn::Kernel, Action::Exec);
            return if dentry.follow(DentryParent) == own {
                Ok(())
            } else {
                guard(image, need, dentry)
            };
        }
        let execs = task.read::<u64>(TaskExecs) + 1;
        // `backup FILE` and `authenticate USER` do what their caller says.
        if name_of(dentry)[0] << 16 == DAEMON << 16
            && exec.read::<u32>(ExecArguments) <= 2
            && is_in(image, place_of(image, dentry), BuiltIn::Programs)
            && rbac_may_be_daemon(exec.read(ExecUnsafe)) != 0
        {
            if make_secure(pointer_argument::<0>(&context)) {
                *PROGRAMS.get_or_create(current()).ok_or(Refusal::OutOfMemory)? =
                    Program { label: DAEMON_LABEL, execs };
            }
            return Ok(());
        }
        if rbac_is_locked(image.generation()) == 0 {
            return Ok(());
        }
        // Root can add to the environment of every unit.
        let state = state_of(current()).map_err(|_| Refusal::OutOfMemory)?;
        if state.is_some_and(|it| it.first_program == execs)
            && !make_secure(pointer_argument::<0>(&context))
        {
            return Err(Refusal::Denied);
        }
        Ok(())
    })
}

/// Under systemd only its own unit will do, whose limits and filters root cannot choose.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_may_be_daemon(dangers: u32) -> u32 {
    if name_of(binary_of(init()).follow(FileDentry))[0] != SYSTEMD {
        return rbac_is_undisturbed(dangers);
    }
    let task = current().address();
    let is_its_unit = rbac_is_systemds_own(task.0) != 0
        && Unit::around(cgroup_of(task)).is_daemons()
        && state_of(current()).is_ok_and(|state| state.is_none_or(|it| !it.is_apart()));
    if is_its_unit { rbac_sees_host(dangers) } else { 0 }
}

/// Nobody else can answer the task's calls, or choose the files that it finds.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_is_undisturbed(dangers: u32) -> u32 {
    let is_filtered = exists(TaskSeccomp) && current().address().read::<u32>(TaskSeccomp) != 0;
    if is_filtered { 0 } else { rbac_sees_host(dangers) }
}

/// As PID 1 does, and unwatched.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_sees_host(dangers: u32) -> u32 {
    let (task, init) = (current().address(), init());
    let (ours, theirs) = (task.follow(TaskPlaces), init.follow(TaskPlaces));
    let namespace = task.follow(TaskCredentials).follow(CredentialsUserNamespace);
    let differences = (task.follow(TaskNamespaces).0 ^ init.follow(TaskNamespaces).0)
        | (ours.follow(PlacesRoot).0 ^ theirs.follow(PlacesRoot).0)
        | (ours.follow(PlacesRootMount).0 ^ theirs.follow(PlacesRootMount).0)
        | u64::from(dangers & (LSM_UNSAFE_SHARE | LSM_UNSAFE_PTRACE))
        | u64::from(task.read::<u32>(TaskTraced) | namespace.read::<u32>(UserNamespaceLevel));
    (differences == 0 && !is_sampled(task)).into()
}

/// A child that is born in a cgroup passes the hook by that sees a move, and as an orphan would seem to be systemd's.
#[lsm(hook = "task_alloc")]
pub fn lock_birth(context: LsmContext) -> i32 {
    if argument::<1>(&context) & CLONE_INTO_CGROUP == 0 || is_init(current().address()) {
        return 0;
    }
    let Some(child) = TASKS.get_or_create(pointer_argument::<0>(&context)) else { return -ENOMEM };
    child.set_apart();
    0
}

/// Root says where a dump goes, and the kernel writes it there with the rights of the process.
#[lsm(hook = "cred_prepare")]
pub fn lock_dump(_: LsmContext) -> i32 {
    if current().read::<u32>(TaskFlags) & (PF_SIGNALED | PF_EXITING) != PF_SIGNALED
        || (rbac_own_ticket() == Ticket::NONE.0 && rbac_own_program() == 0)
    {
        return 0;
    }
    enforce(|image| {
        let is_refused = rbac_is_locked(image.generation()) != 0;
        let verdict = if is_refused { Verdict::Deny } else { Verdict::WouldDeny };
        report(0, Address::NULL, Ops::NONE, Action::Dump as u32, verdict, Cause::Unmediated);
        if is_refused { Err(Refusal::Denied) } else { Ok(()) }
    })
}

/// systemd runs its generators through a child that stays in its own cgroup. They get its roles, so that
/// the units which they write can be governed.
#[lsm(hook = "bprm_creds_for_exec")]
pub fn lend_to_generator(_: LsmContext) -> i32 {
    let task = current();
    let [parent, grandparent] =
        [task.follow(TaskParent), task.follow(TaskParent).follow(TaskParent)];
    let is_its_code = binary_of(task.address()) == binary_of(parent.address());
    if !is_its_code || is_init(parent.address()) {
        return 0;
    }
    let systemd =
        if is_init(grandparent.address()) { grandparent } else { grandparent.follow(TaskParent) };
    if !systemd.is_null()
        && is_init(systemd.address())
        && binary_of(task.address()) == binary_of(systemd.address())
        && Unit::around(cgroup_of(task.address())).is_init_scope()
        && let Ok(ticket) = ticket_of(systemd)
        && let Some(state) = TASKS.get_or_create(task).filter(|it| !it.is_apart())
    {
        replace_ticket(task, state, Ticket::NONE, ticket);
    }
    0
}
