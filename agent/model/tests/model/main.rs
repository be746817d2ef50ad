//! The model through its public functions.

mod composition;
mod engine;
mod examples;
mod fuzzing;
mod lints;
mod loading;
mod recovery;
mod schedules;
mod support;
mod triggers;
