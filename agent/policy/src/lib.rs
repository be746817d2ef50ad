//! The policy language. Text becomes a [`Policy`] in [`load`], and a [`View`] says when
//! each of its facts holds. Nothing here reads a file or a clock: both are arguments.

#![forbid(unsafe_code)]

pub mod approvers;
mod calendar;
pub mod cascade;
pub mod check;
pub mod constraints;
pub mod delegation;
mod entitlement;
pub mod glob;
pub mod keys;
pub mod load;
mod parse;
pub mod paths;
mod periods;
mod policy;
pub mod recurrence;
pub mod safeguards;
pub mod signatures;
pub mod signers;
mod table;
mod view;

pub use calendar::*;
pub use entitlement::*;
pub use policy::*;
pub use table::*;
pub use view::*;
