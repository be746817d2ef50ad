//! Loops that every kernel's verifier checks in one pass.

use core::ffi::c_void;

use bytemuck::Pod;

use crate::sys::maps::caches;
use crate::sys::runtime::opaque;

/// Calls `step` until it returns nonzero, at most `times` times.
///
/// `state` is made unknown to the verifier before each step. Older verifiers check the body once
/// and drop the branches that its first pass cannot take; newer ones check it again for every
/// combination of constants that it can leave behind.
#[inline(always)]
pub fn repeat<C, S: Pod, F: Fn(&C, &mut S) -> u64>(times: u32, shared: &C, state: &mut S, step: F) {
    obscure(state);
    repeat_plainly(
        times,
        shared,
        state,
        #[inline(always)]
        move |shared, state| {
            let stop = step(shared, state);
            obscure(state);
            stop
        },
    );
}

/// The same for a state that the verifier can know nothing of in any case, such as an address.
#[inline(always)]
pub fn repeat_plainly<C, S: Pod, F: Fn(&C, &mut S) -> u64>(
    times: u32,
    shared: &C,
    state: &mut S,
    step: F,
) {
    #[repr(C)]
    struct Frame<'a, C, S, F> {
        shared: &'a C,
        state: &'a mut S,
        step: F,
    }

    extern "C" fn body<C, S: Pod, F: Fn(&C, &mut S) -> u64>(
        _: u64,
        frame: &mut Frame<C, S, F>,
    ) -> u64 {
        (frame.step)(frame.shared, frame.state)
    }

    let mut frame = Frame { shared, state, step };
    // SAFETY: `body` has the callback's signature, and `frame` outlives the loop.
    unsafe {
        aya_ebpf::helpers::generated::bpf_loop(
            times,
            body::<C, S, F> as *mut c_void,
            (&raw mut frame).cast(),
            0,
        );
    }
}

/// Mixes a number that the verifier does not know into each word and out again. It then knows nothing
/// of `state`, for a fifth of what a copy through a helper costs.
#[inline(always)]
fn obscure<S: Pod>(state: &mut S) {
    // SAFETY: the word is in a live map.
    let unknown = unsafe { (&raw const (*caches()).epoch).read_volatile() };
    if align_of::<S>() >= size_of::<u64>() {
        mix_into::<S, u64>(state, |word| opaque(word ^ unknown) ^ unknown);
    } else {
        mix_into::<S, u32>(state, |word| (opaque(u64::from(word) ^ unknown) ^ unknown) as u32);
    }
}

#[inline(always)]
fn mix_into<S: Pod, Word: Pod>(state: &mut S, mix: impl Fn(Word) -> Word) {
    const { assert!(align_of::<S>() >= size_of::<u32>()) };
    let words = core::ptr::from_mut(state).cast::<Word>();
    for index in 0..size_of::<S>() / size_of::<Word>() {
        // SAFETY: the word is inside `state`, aligned, and any bytes suit both.
        unsafe { words.add(index).write_volatile(mix(words.add(index).read_volatile())) };
    }
}
