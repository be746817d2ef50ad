//! Which object a file is in.

pub mod children;
pub mod links;
pub mod locate;
pub mod ports;
pub mod snapshots;
pub mod walk;
