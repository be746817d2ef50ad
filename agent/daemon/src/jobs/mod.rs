//! What takes longer than a commit. Each job has its slow work done off the core's thread, and holds
//! the core only to hand it the result.

pub mod copies;
pub mod drafts;
pub mod exposures;
pub mod install;
pub mod lock;
pub mod makers;
pub mod members;
pub mod names;
pub mod notifier;
pub mod reload;
pub mod sentry;
pub mod surveys;
pub mod terminals;
mod testing;
pub mod zones;
