//! Test inputs that the unit tests, the guest tests and the benchmark share.

pub mod hp_labs;
pub mod paths;
pub mod reference;
pub mod scenario;
