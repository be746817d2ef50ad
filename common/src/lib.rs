//! What the kernel and user space share: map layouts, limits and the verdict function.
//!
//! The daemon compiles a policy and its sessions into one [`Image`]. The eBPF programs and the
//! tests both decide by running a [`Search`] over those same bytes.

#![no_std]
#![forbid(unsafe_code)]

pub mod arch;
mod caches;
mod event;
pub mod glob;
mod image;
pub mod kernel;
pub mod limits;
mod lock;
mod memo;
pub mod names;
mod ops;
mod ports;
mod table;
mod task;
pub mod temporary;
mod tie;
mod verdict;

pub use caches::*;
pub use event::*;
pub use image::*;
pub use lock::*;
pub use memo::*;
pub use ops::*;
pub use ports::*;
pub use table::*;
pub use task::*;
pub use tie::*;
pub use verdict::*;

/// Asserts a shared struct's size. `Pod` already rules out padding.
macro_rules! assert_size {
    ($type:ty, $bytes:expr) => {
        const _: () = assert!(size_of::<$type>() == $bytes);
    };
}
pub(crate) use assert_size;
