//! The hooks. Each LSM program has the name of the hook that it attaches to.

mod attributes;
mod content;
mod files;
mod guard;
mod inspection;
mod ioctls;
mod lifecycle;
mod lock;
mod mappings;
mod mounts;
mod moves;
mod names;
mod narrowing;
mod network;
mod ports;
mod reaper;
mod remains;
mod services;
mod sockets;
mod subvolumes;
mod symlinks;
mod sysctl;
mod tasks;
mod tracing;
