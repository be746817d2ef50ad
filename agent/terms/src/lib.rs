//! The words that every part of rbacd shares: names, time, operations, events and refusals.

#![forbid(unsafe_code)]

mod accounts;
mod activation;
mod challenge;
mod diagnostic;
mod event;
pub mod limits;
mod names;
mod refusal;
mod snapshot;
mod spelling;
mod time;
mod timeline;
mod zones;

pub use accounts::*;
pub use activation::*;
pub use challenge::*;
pub use diagnostic::*;
pub use event::*;
pub use names::*;
pub use refusal::*;
pub use snapshot::*;
pub use spelling::*;
pub use time::*;
pub use timeline::*;
pub use zones::*;

/// Lets serde keep a type in the form that people write it in.
macro_rules! stored_as_text {
    ($type:ty) => {
        impl TryFrom<String> for $type {
            type Error = <Self as std::str::FromStr>::Err;

            fn try_from(text: String) -> Result<Self, Self::Error> {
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
