//! Which of the programs that grants name a process runs. Its exec decides that, since a process can
//! change what the kernel shows as its binary.
//!
//! The map outlives the hooks. A change to its layout needs a new pin name.

use aya_ebpf::helpers::generated::bpf_bprm_opts_set;
use aya_ebpf::macros::btf_map;
use rbac_common::Program;
use rbac_common::kernel::Field::*;

use crate::sys::{Address, TaskStorage, Typed, current, exists, has_no_state, is_narrowed, leader};

#[btf_map]
pub static PROGRAMS: TaskStorage<Program> = TaskStorage::new();

const SECURE_EXEC: u64 = 1;

/// The storage could not be read.
pub const UNREADABLE: u64 = u64::MAX;

/// The label of its object, or zero. `task` is any thread of the process whose first is `first`.
pub fn program_of(task: Typed, first: Typed) -> u64 {
    if has_no_state(first) {
        return 0;
    }
    // On 6.1 a plain lookup answers "nothing" when it is merely busy. This one fails instead.
    let Some(program) = PROGRAMS.get_or_create(first) else { return UNREADABLE };
    if program.execs == task.read::<u64>(TaskExecs) { program.label } else { 0 }
}

pub fn own_program() -> u64 {
    if is_narrowed() { rbac_own_program() } else { 0 }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_own_program() -> u64 {
    if current().read::<u32>(TaskTraced) == 0 { program_of(current(), leader()) } else { 0 }
}

/// Has the loader treat it as a setuid one.
pub fn make_secure(exec: Typed) -> bool {
    // SAFETY: the verifier checks that the argument is an exec.
    unsafe { bpf_bprm_opts_set(exec.0.cast(), SECURE_EXEC) == 0 }
}

/// While each list of events had a unit, those of software were in a second one.
pub fn is_sampled(task: Address) -> bool {
    let lists = task.member(TaskPerf);
    exists(TaskPerf)
        && (lists.load::<u64>() != 0 || (exists(PerfUnit) && lists.plus(8).load::<u64>() != 0))
}
