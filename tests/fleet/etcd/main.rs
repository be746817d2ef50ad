//! Simulated hosts on real etcd. Each refusal has a control that is allowed.

mod absence;
mod approvals;
mod chaos;
mod constraints;
mod events;
mod faults;
mod hearsay;
mod operating;
mod orders;
mod releases;
mod rogue;
mod spellings;
mod stored;
mod support;
