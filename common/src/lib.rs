//! What the kernel and user space share: map layouts, limits and the verdict function.
//!
//! The daemon compiles a policy and its sessions into one [`image`]. The eBPF programs and the
//! tests both decide by running [`verdict::decide`] over those same bytes.

#![no_std]
#![forbid(unsafe_code)]

pub mod arch;
pub mod caches;
pub mod event;
pub mod glob;
pub mod image;
pub mod kernel;
pub mod limits;
pub mod memo;
pub mod names;
pub mod ops;
pub mod table;
pub mod task;
pub mod temporary;
pub mod verdict;

/// Asserts a shared struct's size. `Pod` already rules out padding.
macro_rules! assert_size {
    ($type:ty, $bytes:expr) => {
        const _: () = assert!(size_of::<$type>() == $bytes);
    };
}
pub(crate) use assert_size;
