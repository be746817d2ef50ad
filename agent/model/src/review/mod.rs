//! Who can do what, and when.

mod access;
mod diff;
mod wording;

pub use access::{
    Access, access_in, access_of, allowed_to, granted_to, open_to, people, public_access,
    without_implied,
};
pub use diff::{Difference, diff};
pub use wording::describe;

pub use crate::policy::PathIndex;

/// The earlier name of [`PathIndex`].
pub use crate::policy::PathIndex as Claims;
