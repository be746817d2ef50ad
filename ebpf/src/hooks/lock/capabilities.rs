//! What has no hook of its own, and shows only as a capability that a call asks for.

use aya_ebpf::helpers::generated::bpf_get_current_pid_tgid;
use aya_ebpf::macros::{fentry, lsm};
use aya_ebpf::programs::{FEntryContext, LsmContext};
use rbac_common::kernel::Field::*;
use rbac_common::{Action, BuiltIn, Verdict};

use super::{Need, demand, rbac_is_locked, verdict_on};
use crate::cache::verdicts;
use crate::sys::abi::{EACCES, ENOMEM};
use crate::sys::syscall::{self, is_among};
use crate::sys::{
    Address, Current, TASKS, argument, current, leader, pointer_argument, swap_if, table,
};
use crate::task::programs::{PROGRAMS, rbac_own_program};

const SYS_CHROOT: u32 = 18;
const SYS_ADMIN: u32 = 21;
const SYS_TIME: u32 = 25;
const PERFMON: u32 = 38;

const ADJ_TAI: u32 = 0x80;
const ADJ_SETOFFSET: u32 = 0x100;
const ADJ_OFFSET_SS_READ: u32 = 0xa001;
/// Windows go by TAI less its offset, which the hooks learn a moment after it has changed.
const PLAUSIBLE_TAI_OFFSET: u64 = 64;

#[lsm(hook = "capable")]
pub fn lock_capable(context: LsmContext) -> i32 {
    let capability = argument::<2>(&context) as u32;
    if !matches!(capability, SYS_CHROOT | SYS_ADMIN | SYS_TIME | PERFMON) {
        return 0;
    }
    let call = syscall::entered();
    if capability == SYS_CHROOT {
        // From here on its libraries may be root's, as after `useradd --root`.
        if rbac_own_program() != 0
            && Current::get().is_none_or(|it| rbac_is_locked(it.generation()) != 0)
        {
            let Some(program) = PROGRAMS.get_or_create(leader()) else { return -ENOMEM };
            program.label = 0;
            verdicts::forget_all();
        }
        if is_among!(call, setns) {
            let Some(state) = TASKS.get_or_create(current()) else { return -ENOMEM };
            state.set_visitor();
        }
        return 0;
    }
    // Without these, the verifier refuses any program that could read or change the kernel, and no
    // object can be had by its number. It asks for them whether or not a program needs them.
    if is_among!(call, bpf) {
        let verdict = verdict_on(Need::write(BuiltIn::Kernel, Action::Bpf));
        return if verdict == Verdict::Deny as u32 { -EACCES } else { 0 };
    }
    let is_hosts = pointer_argument::<1>(&context).address().read::<u32>(UserNamespaceLevel) == 0;
    let need = if capability == SYS_TIME {
        let is_slewing = take_note() && is_among!(call, adjustments);
        Need::write(BuiltIn::Clock, Action::SetTime).when(is_hosts && !is_slewing)
    } else {
        Need::write(BuiltIn::Disks, Action::Swap).when(is_among!(call, swaps))
    };
    demand(need, Address::NULL)
}

/// A call that steps the clock asks for the capability twice, so a note that is left over does not let it through.
#[fentry(function = "do_adjtimex")]
pub fn note_slewing(context: FEntryContext) -> i32 {
    let timex = pointer_argument::<0>(&context).address();
    let modes: u32 = timex.read(TimexModes);
    let is_leap = modes & ADJ_TAI != 0 && timex.read::<u64>(TimexConstant) > PLAUSIBLE_TAI_OFFSET;
    let only_asks = modes == 0 || modes & ADJ_OFFSET_SS_READ == ADJ_OFFSET_SS_READ;
    if !only_asks && modes & ADJ_SETOFFSET == 0 && !is_leap {
        let thread = thread();
        // SAFETY: the word is in a live map, and one store replaces it.
        unsafe { table!(slewing, thread).write_volatile(thread) };
    } else {
        take_note();
    }
    0
}

fn take_note() -> bool {
    let thread = thread();
    // SAFETY: the word is in a live map.
    swap_if(unsafe { &mut *table!(slewing, thread) }, thread, 0)
}

fn thread() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_get_current_pid_tgid() }
}
