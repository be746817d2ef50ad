//! Schedules, and their expansion into timelines.
//!
//! The two halves are separate modules, because a policy holds rules and a calendar expands a
//! policy.

pub use crate::calendar::Calendar;
pub use crate::recurrence::{Bounded, Pattern, Rotation, Rule, Schedule};
