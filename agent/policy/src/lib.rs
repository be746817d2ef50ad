//! The policy language. Text becomes a [`Policy`] in [`load`], and a [`View`](view::View) says when
//! each of its facts holds. Nothing here reads a file or a clock: both are arguments.

#![forbid(unsafe_code)]

pub mod approvers;
pub mod calendar;
pub mod cascade;
pub mod check;
pub mod constraints;
pub mod delegation;
pub mod entitlement;
pub mod glob;
pub mod keys;
pub mod load;
mod parse;
pub mod paths;
mod periods;
mod policy;
pub mod recurrence;
pub mod safeguards;
pub mod signers;
pub mod table;
pub mod view;

pub use policy::*;
