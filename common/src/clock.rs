//! The two clocks that bound an access.

/// The wall clock can be set and the boot clock cannot. Both count nanoseconds.
pub trait Clock {
    fn wall(&self) -> i64;
    fn boot(&self) -> i64;
}
