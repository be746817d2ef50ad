//! The eBPF programs. Each hook finds a file's place ([`path`]) and asks one function
//! (`hooks::guard`) for the verdict.
//!
//! The searches are global functions, which the verifier checks once for a program instead of
//! once for every path that calls them. They take numbers and pointers to words, and return a number.
//!
//! No hook reads an earlier program's verdict: the kernel's trampoline stops at the first denial.

#![cfg_attr(target_arch = "bpf", no_std, no_main, feature(asm_experimental_arch))]

#[cfg(target_arch = "bpf")]
mod cache;
#[cfg(target_arch = "bpf")]
mod hooks;
#[cfg(target_arch = "bpf")]
mod path;
#[cfg(target_arch = "bpf")]
mod report;
#[cfg(target_arch = "bpf")]
mod sys;
#[cfg(target_arch = "bpf")]
mod task;

/// Lets workspace-wide cargo commands pass over this crate, which only builds for BPF.
#[cfg(not(target_arch = "bpf"))]
fn main() {}
