//! The model through its public functions.

mod engine;
mod examples;
mod fuzzing;
mod loading;
mod schedules;
mod support;
mod triggers;
