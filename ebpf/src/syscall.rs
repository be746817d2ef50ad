//! Which system call a hook is running in, for the hooks that are not told enough.

use aya_ebpf::helpers::generated::bpf_task_pt_regs;
use rbac_common::kernel::Field::{
    SyscallFlags, SyscallNumber, SyscallSixthArgument, TaskStatus, TaskUring,
};

use crate::abi::{SYS_X32_BIT, TS_COMPAT};
use crate::memory::{Address, Typed, exists};
use crate::session::current;

/// No call has this number.
const UNKNOWN: u64 = u64::MAX;

/// Unknown in a task that has used io_uring: queued requests run on the way out of any system
/// call, under its number.
#[inline(always)]
pub fn number() -> u64 {
    if exists(TaskUring) && !current().follow(TaskUring).address().is_null() {
        return UNKNOWN;
    }
    registers().read(SyscallNumber)
}

#[inline(always)]
pub fn is_one_of<const N: usize>(calls: [u64; N]) -> bool {
    let call = number();
    calls.into_iter().fold(false, |found, known| found | (known == call))
}

/// The call's number and whether it is a 32-bit one, for calls that io_uring cannot make.
#[inline(always)]
pub fn entered() -> (bool, u32) {
    let is_32_bit = current().address().read::<u32>(TaskStatus) & TS_COMPAT != 0;
    (is_32_bit, registers().read::<u32>(SyscallNumber) & !SYS_X32_BIT)
}

/// Whether the task has yet to enter user mode, as when the kernel starts a helper such as a core
/// dump handler. Any other has the interrupt flag saved, which not even a debugger can clear.
#[inline(always)]
pub fn is_kernels_own() -> bool {
    registers().read::<u64>(SyscallFlags) == 0
}

#[inline(always)]
pub fn sixth_argument() -> u64 {
    registers().read(SyscallSixthArgument)
}

#[inline(always)]
pub fn registers() -> Address {
    // SAFETY: the verifier checks that the argument is a task.
    Typed(unsafe { bpf_task_pt_regs(current().0.cast()) } as *mut _).address()
}
