//! Loops that every kernel's verifier checks in one pass.

use core::ffi::c_void;

use crate::sys::runtime::opaque;

/// Calls `step` until it returns nonzero, at most `times` times.
///
/// Linux 6.1 checks one pass, and silently drops each branch that is not taken after just that. So
/// neither `step` nor the code after the loop may test a value that one pass leaves known, such as a
/// count. Newer kernels check `step` again for each state, so it must be short. Use [`steps`] otherwise.
pub fn repeat<S, F: Fn(&mut S) -> u64>(times: u32, state: &mut S, _step: F) {
    extern "C" fn body<S, F: Fn(&mut S) -> u64>(_: u64, state: &mut S) -> u64 {
        const { assert!(size_of::<F>() == 0, "a step must capture nothing") };
        // SAFETY: `F` has no size, and `repeat` was given a value of it.
        unsafe { core::ptr::dangling::<F>().read()(state) }
    }

    let (body, state) = (body::<S, F> as *mut c_void, core::ptr::from_mut(state).cast());
    // SAFETY: `body` has the callback's signature, and `state` outlives the loop.
    unsafe { aya_ebpf::helpers::generated::bpf_loop(times, body, state, 0) };
}

/// `0..count`, for a loop that the compiler must not write out. The verifier still goes through each
/// round, but most of the cost of loading a program grows with its length, or the square of that.
pub fn rounds(count: usize) -> impl Iterator<Item = u32> {
    let mut next = 0;
    core::iter::from_fn(move || {
        let round = opaque(next);
        next = round + 1;
        (round < count as u64).then_some(round as u32)
    })
}

/// Makes a step the global function `$name`, and lets an image repeat it. The verifier checks such a
/// function once, and knows nothing of the state before or after a call. The state must have no padding,
/// which older kernels refuse to pass.
macro_rules! steps {
    ($name:ident, $state:ty) => {
        $crate::sys::steps!($name, $state, |generation, state| {
            let image = $crate::sys::Current::of(generation);
            image.is_none_or(|image| rbac_common::Step::step(state, &image).is_break())
        });
    };
    ($name:ident, $state:ty, |$generation:pat_param, $it:ident| $is_last:expr) => {
        /// Nonzero after the last step. The kernel refuses many of Rust's types, so the state is words.
        #[unsafe(no_mangle)]
        #[inline(never)]
        pub extern "C" fn $name(
            generation: u32,
            state: *mut [u64; size_of::<$state>() / 8],
        ) -> u32 {
            // SAFETY: every caller passes a state of this type, which nothing else uses meanwhile.
            let Some($it) = (unsafe { state.cast::<$state>().as_mut() }) else { return 1 };
            let $generation = generation;
            u32::from($is_last)
        }

        impl rbac_common::Repeat<$state> for $crate::sys::Generation {
            fn repeat(&self, state: &mut $state) {
                let mut frame = (u64::from(self.0), core::ptr::from_mut(state));
                $crate::sys::repeat(
                    rbac_common::limits::STEPS,
                    &mut frame,
                    |(generation, state)| // The verifier must see the bound, which the compiler knows to hold.
                        $crate::sys::opaque($name(*generation as u32, state.cast()).into()) & 1,
                );
            }
        }
    };
}
pub(crate) use steps;
