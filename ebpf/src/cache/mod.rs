//! What the hooks remember. A miss only costs time, and no cache ever denies.

pub mod directories;
pub mod files;
pub mod filesystems;
pub mod places;
pub mod verdicts;
