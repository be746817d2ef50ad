//! The access model: NIST RBAC with the time constraints of Generalized Temporal RBAC.
//!
//! Text becomes a [`Policy`](policy::Policy) in [`load`]. A [`View`](view::View) says when each
//! of its facts holds, and the [`Engine`](engine::Engine) keeps sessions and run-time events.
//! Nothing here reads a file or a clock: both are arguments.

#![forbid(unsafe_code)]

mod check;
pub mod constraints;
pub mod engine;
pub mod event;
pub mod explain;
pub mod lint;
pub mod load;
pub mod policy;
pub mod review;
pub mod schedule;
pub mod spelling;
mod table;
pub mod time;
pub mod timeline;
pub mod view;

/// Lets serde keep a type in the form that people write it in.
macro_rules! stored_as_text {
    ($type:ty) => {
        impl TryFrom<String> for $type {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                text.parse()
            }
        }

        impl From<$type> for String {
            fn from(value: $type) -> Self {
                value.to_string()
            }
        }
    };
}
pub(crate) use stored_as_text;
