//! The place of a name in a directory that has policy paths beneath it.

use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use rbac_common::glob::Text;
use rbac_common::names::{Lookup, Name, child};
use rbac_common::temporary::Cut;
use rbac_common::{CHUNK_BYTES, Place};

use crate::sys::{Address, Current, opaque, steps};

impl Text for Address {
    fn read(self, at: u32, count: u32, chunk: &mut [u64; 2]) -> bool {
        *chunk = [0; 2];
        let bounded = opaque(u64::from(count).wrapping_sub(1)) % CHUNK_BYTES as u64 + 1;
        let from = self.plus(at.into()).raw();
        // SAFETY: at most `CHUNK_BYTES` are written to `chunk`.
        unsafe { bpf_probe_read_kernel(chunk.as_mut_ptr().cast(), bounded as u32, from) == 0 }
    }
}

impl Name for Address {
    fn cut(self, length: u32) -> Cut {
        Cut(rbac_cut(self.0, length))
    }
}

/// The caller must check afterwards that the name has not changed meanwhile.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_child(generation: u32, directory: u32, name: u64, length: u32) -> u32 {
    let Some(image) = Current::of(generation) else { return Place::UNKNOWN.0 };
    child(&image, Place(directory), Address(name), length).0
}

/// As a function of its own, its many outcomes are one to the verifier.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_cut(name: u64, length: u32) -> u32 {
    Cut::of(Address(name), length).0
}

steps!(rbac_step_lookup, Lookup<Address>);
