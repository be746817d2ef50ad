//! What the compiler and the loader expect of an eBPF object, and instructions Rust cannot spell.

use core::arch::asm;

use aya_ebpf::Global;
use rbac_common::arch::ARCH;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// Set by `rbacd --trace`. Otherwise the verifier removes the tracing as dead code.
#[unsafe(no_mangle)]
static TRACE: Global<u32> = Global::new(0);

pub fn tracing() -> bool {
    TRACE.load() != 0
}

/// The verifier rejects this loop, so a program that could panic does not load.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

/// Keeps the compiler from dropping a bound that the verifier needs to see.
pub fn opaque(mut value: u64) -> u64 {
    // SAFETY: the block is empty.
    unsafe { asm!("/* {} */", inout(reg) value, options(nomem, nostack)) };
    value
}

/// Has the verifier forget what it knows of `value`. It would otherwise check the rest of a function
/// again for each way in which a branch before has narrowed a number that a later one tests.
pub fn unknown(value: u32) -> u32 {
    rbac_unknown(value)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_unknown(value: u32) -> u32 {
    opaque(value.into()) as u32
}

/// Keeps the loads before it ahead of those after it, and the same for stores, as other cores see them.
///
/// BPF has no such instruction, but its atomic exchange orders all accesses around it. The word is on
/// the stack, so that no other core wants it.
pub fn fence() {
    if ARCH.keeps_order {
        // SAFETY: the block is empty, and only holds the compiler back.
        unsafe { asm!("", options(nostack)) };
    } else {
        swap(&mut 0, 0);
    }
}

/// Atomically adds `amount` to `word` and returns what it held. As the two below, it orders all
/// accesses around it. The exception is a `swap_if` that stores nothing.
pub fn fetch_add(word: &mut u64, mut amount: u64) -> u64 {
    // SAFETY: `word` is an aligned, writable word, and nothing else is touched.
    unsafe {
        asm!("r0 = atomic_fetch_add((u64 *)(r1 + 0), r0)", inout("r0") amount, in("r1") word);
    }
    amount
}

/// Atomically stores `value` in `word` and returns what it held.
pub fn swap(word: &mut u64, mut value: u64) -> u64 {
    // SAFETY: `word` is an aligned, writable word, and nothing else is touched.
    unsafe { asm!("r0 = xchg_64(r1 + 0, r0)", inout("r0") value, in("r1") word) };
    value
}

/// Atomically stores `new` in `word` if that holds `old`, and returns whether it did.
pub fn swap_if(word: &mut u64, old: u64, new: u64) -> bool {
    let mut found = old;
    // SAFETY: `word` is an aligned, writable word, and nothing else is touched.
    unsafe {
        asm!("r0 = cmpxchg_64(r1 + 0, r0, r2)", inout("r0") found, in("r1") word, in("r2") new);
    }
    found == old
}
