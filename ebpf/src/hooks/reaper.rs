//! With no daemon, a timer kills the processes that have mapped what they may use no more, without
//! waiting for their next call. Only kernels that can signal any task get this program.

use core::arch::asm;
use core::ffi::c_void;
use core::mem::MaybeUninit;

use aya_ebpf::bindings::bpf_timer;
use aya_ebpf::btf_maps::Array;
use aya_ebpf::helpers::generated::{bpf_timer_init, bpf_timer_set_callback, bpf_timer_start};
use aya_ebpf::macros::{btf_map, lsm};
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::{TaskExecs, TaskFlags};
use rbac_common::kernel::{FUNCTION_PLACEHOLDER, Function};
use rbac_common::{Action, Question};

use super::guard::label;
use super::remains::lost_mapping;
use crate::report::send::report_killed;
use crate::sys::abi::{PF_EXITING, SECOND, SIGKILL};
use crate::sys::{Address, Current, TASKS, Typed, is_attended};
use crate::task::programs::PROGRAMS;
use crate::task::ties::{Words, process_in, words};

/// The wait with a daemon, without one, and after a failure.
const IDLE: u64 = SECOND;
const PERIOD: u64 = SECOND / 4;
const RETRY: u64 = SECOND / 100;
const CLOCK_BOOTTIME: u64 = 7;
const ALL_PROCESSES: u64 = 0;
const WHOLE_PROCESS: u64 = 1;

#[repr(C)]
struct Reaper {
    timer: bpf_timer,
}

/// The timer runs until this map is unpinned and closed.
#[btf_map]
static REAPER: Array<Reaper, 1> = Array::new();

/// Calls one of the kernel's functions.
macro_rules! call {
    ($function:ident, $($register:tt = $argument:expr),+; $($clobbered:tt)*) => {{
        let result: *mut c_void;
        asm!(
            "call {function}", function = const FUNCTION_PLACEHOLDER + Function::$function as u32,
            $(inout($register) $argument => _,)+ lateout("r0") result, $(lateout($clobbered) _,)*
        );
        result
    }};
}

/// Any signal starts the timer.
#[lsm(hook = "task_kill")]
pub fn start_reaper(_: LsmContext) -> i32 {
    let Some(reaper) = REAPER.get_ptr_mut(0) else { return 0 };
    // SAFETY: the timer is in this map, and `tick` has a callback's signature. Only the first call succeeds.
    unsafe {
        let (timer, map) = (&raw mut (*reaper).timer, (&raw const REAPER).cast_mut().cast());
        if bpf_timer_init(timer, map, CLOCK_BOOTTIME) == 0 {
            bpf_timer_set_callback(timer, tick as *mut c_void);
            bpf_timer_start(timer, IDLE, 0);
        }
    }
    0
}

extern "C" fn tick(_map: u64, _key: u64, reaper: &mut Reaper) -> u64 {
    wait(reaper, if is_attended() { IDLE } else { PERIOD });
    if is_attended() {
        return 0;
    }
    let mut iterator = MaybeUninit::<[u64; 3]>::uninit();
    // SAFETY: the verifier checks each call, and that the iterator is begun and ended once.
    unsafe {
        call!(BeginTasks, "r1" = iterator.as_mut_ptr(), "r2" = 0u64, "r3" = ALL_PROCESSES; "r4" "r5");
        loop {
            let task = Typed(call!(NextTask, "r1" = iterator.as_mut_ptr(); "r2" "r3" "r4" "r5"));
            if task.is_null() {
                break;
            }
            reap(reaper, task);
        }
        call!(EndTasks, "r1" = iterator.as_mut_ptr(); "r2" "r3" "r4" "r5");
    }
    0
}

fn wait(reaper: &mut Reaper, nanoseconds: u64) {
    // SAFETY: the timer has been set up, since it has just fired.
    unsafe { bpf_timer_start(&raw mut reaper.timer, nanoseconds, 0) };
}

fn reap(reaper: &mut Reaper, task: Typed) {
    let Some(process) = TASKS.get(task).filter(|it| it.listed_in.session() != 0) else { return };
    let program = PROGRAMS
        .get(task)
        .filter(|it| it.execs == task.read::<u64>(TaskExecs))
        .map_or(0, |it| it.label);
    let lost = rbac_lost_mapping(words(process), program);
    if lost == 0 {
        return;
    }
    // SAFETY: the verifier checks each call, and that the task is released.
    let failure = unsafe {
        let held = call!(AcquireTask, "r1" = task.0; "r2" "r3" "r4" "r5");
        if held.is_null() {
            return;
        }
        let signal = u64::from(SIGKILL);
        let failure =
            call!(SignalTask, "r1" = held, "r2" = signal, "r3" = WHOLE_PROCESS, "r4" = 0u64; "r5");
        call!(ReleaseTask, "r1" = held; "r2" "r3" "r4" "r5");
        failure as i32
    };
    if failure == 0 {
        rbac_report_reaped(task.address().0, process.listed_in.session(), lost);
    } else if task.address().read::<u32>(TaskFlags) & PF_EXITING == 0 {
        // Many x86 kernels refuse while the timer has interrupted no process.
        wait(reaper, RETRY);
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_lost_mapping(process: Words, program: u64) -> u64 {
    process_in(process).map_or(0, |process| lost_mapping(process, program))
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_report_reaped(task: u64, session: u64, lost: u64) -> u32 {
    let lost = Question(lost);
    let label = Current::of(lost.generation()).map_or(0, |image| label(&image, lost.row()));
    report_killed(Address(task), session, label, lost.wanted(), Action::EndMapping);
    0
}
