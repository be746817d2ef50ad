//! The model through its public functions.

mod answers;
mod cascades;
mod composition;
mod constraints;
mod delegation;
mod engine;
mod examples;
mod fuzzing;
mod hosts;
mod imports;
mod interoperation;
mod lints;
mod loading;
mod lock;
mod narrowing;
mod patterns;
mod proofs;
mod publishing;
mod recovery;
mod rows;
mod schedules;
mod services;
mod sockets;
mod spellings;
mod support;
mod triggers;
