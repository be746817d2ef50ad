//! Simulated hosts on real etcd. Each refusal has a control that is allowed.

mod chaos;
mod constraints;
mod events;
mod faults;
mod releases;
mod stored;
mod support;
