//! Questions about a policy and an engine: why, who, what changes, and what looks wrong.

#![forbid(unsafe_code)]

pub mod explain;
pub mod lint;
mod prospects;
pub mod review;
pub mod testing;
