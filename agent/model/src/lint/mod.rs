//! Warnings: what is valid, but probably not what was meant.

mod lockout;

pub use lockout::{Vital, lockout};
