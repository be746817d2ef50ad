//! What the hooks tell the daemon.

pub mod accesses;
pub mod flood;
pub mod origin;
pub mod send;
