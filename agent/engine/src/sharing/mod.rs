//! Giving orders to a fleet, and taking in those of the other hosts.
//!
//! Hosts share orders, not results. Each applies an order once, under its own policy, and works out
//! delays and triggers itself.

pub mod hearing;
pub mod issuing;
pub mod obeying;
pub mod posting;
mod reading;
pub mod requests;
mod sightings;
pub mod upgrade;
