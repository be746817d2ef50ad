//! Which system call a hook is running in, for the hooks that are not told enough.

use aya_ebpf::helpers::generated::bpf_task_pt_regs;
use rbac_common::arch::{ARCH, Call, Calls, OF_32_BITS};
use rbac_common::kernel::Field::{
    SyscallFlags, SyscallNumber, SyscallSixthArgument, TaskFlags, TaskStatus, TaskUring,
};

use crate::sys::abi::PF_IO_WORKER;
use crate::sys::memory::{Address, Typed, exists};
use crate::sys::task::current;

pub const CALLS: Calls = ARCH.calls;
/// No call has this number.
const UNKNOWN: Call = Call::MAX;

/// Whether `$call` is in a list of [`CALLS`]. Unrolled, so that the list does not become a table.
macro_rules! is_among {
    ($call:expr, $list:ident) => {
        is_among!($call, $list, 0 1 2 3 4 5 6 7)
    };
    ($call:expr, $list:ident, $($index:literal)*) => {{
        const LIST: &[rbac_common::arch::Call] = $crate::sys::syscall::CALLS.$list;
        const { assert!(LIST.len() <= [$($index),*].len()) };
        let call = $call;
        $((call == const { $crate::sys::syscall::nth(LIST, $index) }))|*
    }};
}
pub(crate) use is_among;

pub const fn nth(list: &[Call], index: usize) -> Call {
    list[index % list.len()]
}

/// Unknown in a task that has used io_uring: queued requests run on the way out of any system
/// call, under its number. Its workers have a copy of their maker's registers.
pub fn number() -> Call {
    if is_uring_worker() || (exists(TaskUring) && !current().address().follow(TaskUring).is_null())
    {
        return UNKNOWN;
    }
    entered()
}

/// The same for calls that io_uring cannot make.
pub fn entered() -> Call {
    let is_32_bit = current().read::<u32>(TaskStatus) & ARCH.registers.mode_32_bits != 0;
    registers().read::<Call>(SyscallNumber) & !ARCH.registers.call_flags
        | (Call::from(is_32_bit) * OF_32_BITS)
}

/// Whether the task has yet to enter user mode, as when the kernel starts a helper such as a core
/// dump handler.
pub fn is_kernels_own() -> bool {
    let (mask, unborn) = ARCH.registers.unborn;
    !is_uring_worker() && registers().read::<u64>(SyscallFlags) & mask == unborn
}

pub fn is_uring_worker() -> bool {
    current().read::<u32>(TaskFlags) & PF_IO_WORKER != 0
}

pub fn sixth_argument() -> u64 {
    registers().read(SyscallSixthArgument)
}

pub fn registers() -> Address {
    // SAFETY: the verifier checks that the argument is a task.
    Typed(unsafe { bpf_task_pt_regs(current().0.cast()) } as *mut _).address()
}
