//! The access model: NIST RBAC with the time constraints of Generalized Temporal RBAC.
//!
//! Text becomes a [`Policy`](policy::Policy) in [`load`]. A [`View`](view::View) says when each
//! of its facts holds, and the [`Engine`](engine::Engine) keeps sessions and run-time events.
//! Nothing here reads a file or a clock: both are arguments.
//!
//! The modules form floors, and each imports only from its own floor and those before it:
//!
//! 1. `names`, `time`, `timeline`, `limits`, `spelling`, `table`, `diagnostic`, `refusal`
//! 2. `recurrence`, `event`, `glob`, `keys`, `paths`
//! 3. `policy`
//! 4. `calendar`, `view`, `periods`, `safeguards`, `entitlement`, `constraints`, `approvers`,
//!    `signers`, `delegation`
//! 5. `parse`, `cascade`, `check`, `engine`
//! 6. `load`, `schedule`, `explain`, `review`, `lint`

#![forbid(unsafe_code)]

pub mod approvers;
mod calendar;
pub mod cascade;
mod check;
pub mod constraints;
pub mod delegation;
mod diagnostic;
pub mod engine;
pub mod entitlement;
pub mod event;
pub mod explain;
pub mod glob;
pub mod keys;
pub mod limits;
pub mod lint;
pub mod load;
mod names;
mod parse;
pub mod paths;
mod periods;
pub mod policy;
mod recurrence;
mod refusal;
pub mod review;
pub mod safeguards;
pub mod schedule;
pub mod signers;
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
