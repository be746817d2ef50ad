//! What the hosts of a fleet keep in etcd, and how they read and change it.
//!
//! A [`member::Member`] keeps one host's engine in step with the others, and [`release`] carries the
//! signed policy. Neither knows of a kernel, so many can run in one process.

#![forbid(unsafe_code)]

pub mod config;
pub mod etcd;
pub mod fitness;
pub mod hosts;
pub mod keys;
pub mod member;
pub mod release;
