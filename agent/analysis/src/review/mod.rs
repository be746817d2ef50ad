//! Who can do what, and when.

mod access;
mod authority;
mod breach;
mod diff;
mod evidence;
mod expiring;
mod outlook;
mod renaming;
mod weakening;
mod wording;

pub use access::{
    Access, access_in, granted_through, granted_to, people, public_access, without_implied,
};
pub use breach::{Reach, reach_from};
pub use diff::{Difference, diff};
pub use expiring::{Expiring, expiring};
pub use outlook::{Outlook, Way};
pub use weakening::{LostSafeguard, lost_safeguards};
pub use wording::describe;
