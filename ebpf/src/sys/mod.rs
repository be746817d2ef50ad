//! The kernel and the loader, as the programs meet them.

pub mod abi;
mod image;
mod loops;
mod maps;
mod memory;
mod runtime;
pub mod syscall;
mod task;

pub use image::*;
pub use loops::*;
pub use maps::*;
pub use memory::*;
pub use runtime::*;
pub use task::*;
