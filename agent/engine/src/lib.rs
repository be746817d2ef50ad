//! Sessions, run-time events and limits. Commands and the time go in; a new state, notes for the
//! audit log and the next time to wake come out.
//!
//! An engine is cheap to clone, and a clone shares all that has not changed. A caller can so try
//! a change on a clone, store the difference, and only then adopt it.
//!
//! The tables (`Sessions`, `Usage`, `Walls`, `Approvals`, `Overrides`, `Orders`) know nothing of what uses them:
//! they are given a view and the time, and return what happened. A `World` holds them, the steps that
//! span several are functions of a `World`, and [`Engine`] is what the outside calls.

#![forbid(unsafe_code)]

mod activation;
mod adapting;
mod agenda;
mod approvals;
mod authority;
mod board;
mod by_role;
mod claims;
mod delegates;
mod endings;
mod engine;
mod events;
mod forecast;
mod holds;
mod leases;
mod levels;
mod losses;
mod member;
mod notes;
mod opening;
mod orders;
mod overrides;
mod passes;
mod planning;
mod proofs;
mod reasons;
mod rows;
mod rules;
mod services;
mod sessions;
mod settling;
mod sharing;
mod standing;
mod state;
#[cfg(test)]
mod testing;
mod topics;
mod triggers;
mod usage;
mod walls;
mod watch;
mod world;

pub use approvals::{ApprovalRequest, Approvals, Basis};
pub use board::{Agreed, Board, People, Posts};
pub use claims::{Claim, Held, Meter, Side, Topic};
pub use delegates::DELEGATE_PRIORITY;
pub use engine::Engine;
pub use holds::{EnforcedTimeline, Hold};
pub use levels::check_clearance;
pub use member::{Membership, Unsigned};
pub use notes::{Note, Started};
pub use opening::Opening;
pub use orders::{End, Order, Posted, Sighting, digest};
pub use overrides::{ADMINISTRATOR_PRIORITY, Action, Effect, Overrides, Revocations};
pub use passes::Pass;
pub use proofs::{Demand, Proof, check_provable};
pub use reasons::check_length as check_reason;
pub use rows::Change;
pub use sessions::{Activation, KeptRole, Session, Sessions, no_such_session, sealed};
pub use state::{Lost, State};
pub use usage::Remaining;
