//! What the hooks remember. A miss only costs time.

pub mod connections;
pub mod directories;
pub mod files;
pub mod filesystems;
pub mod places;
pub mod verdicts;
