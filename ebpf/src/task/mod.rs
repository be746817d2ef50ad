//! Which session a task is in, and who can reach into it.

pub mod programs;
pub mod secrets;
pub mod session;
pub mod standing;
pub mod tickets;
pub mod ties;
pub mod tracers;
pub mod units;
