//! What the kernel itself knows of a task.

use aya_ebpf::helpers::generated::bpf_get_current_task_btf;
use rbac_common::kernel::Field::*;

use crate::sys::abi::NO_LOGIN_UID;
use crate::sys::memory::{Address, Typed};

pub fn current() -> Typed {
    // SAFETY: the helper takes no arguments.
    Typed(unsafe { bpf_get_current_task_btf() }.cast())
}

/// The current process's first thread.
pub fn leader() -> Typed {
    current().follow(TaskLeader)
}

/// Whether the current task has all of these capabilities on the host itself.
pub fn is_capable(capabilities: u32) -> bool {
    let credentials = current().address().follow(TaskCredentials);
    credentials.read::<u32>(CredentialsEffective) & capabilities == capabilities
        && credentials.follow(CredentialsUserNamespace).read::<u32>(UserNamespaceLevel) == 0
}

pub fn has_no_state(task: Typed) -> bool {
    task.untrusted(TaskStorage).follow(TaskStorage).address().is_null()
}

/// The host's PID 1, and no container's.
pub fn is_init(task: Address) -> bool {
    task.read::<u32>(TaskProcess) == 1
}

pub fn login_uid(task: Typed) -> u32 {
    // Where the kernel has none, the daemon turns this into `NO_LOGIN_UID`.
    task.read(TaskLoginUid)
}

pub fn has_login_uid(task: Typed) -> bool {
    login_uid(task) != NO_LOGIN_UID
}
