//! The kernel and the loader, as the programs meet them.

pub mod abi;
pub mod image;
pub mod loops;
pub mod maps;
pub mod memory;
pub mod runtime;
pub mod syscall;
pub mod task;
