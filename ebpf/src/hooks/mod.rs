//! The hooks. Each LSM program has the name of the hook that it attaches to.

mod attributes;
mod content;
mod lifecycle;
mod mappings;
mod names;
mod tasks;
