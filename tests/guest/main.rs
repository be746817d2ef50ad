//! What rbacd does, as seen from outside in a real kernel. Each test's name is a sentence of the
//! specification, and each denial has a control that is allowed.

mod audit_log;
mod bad_policies;
mod boot;
mod caches;
mod changed_hosts;
mod composed;
mod confinement;
mod directory;
mod failures;
mod filesystems;
mod hp_labs;
mod kernels;
mod learning;
mod lifetimes;
mod logins;
mod mounts;
mod names;
mod network;
mod operations;
mod packages;
mod patterns;
mod races;
mod replay;
mod revocation;
mod roles;
mod roll_out;
mod searches;
mod socket;
mod starts;
mod support;
mod switching_off;
mod symlinks;
mod temporal;
mod windows;
mod zones;
