//! The words that every part of rbacd shares: names, time, operations, events and refusals.

#![forbid(unsafe_code)]

pub mod accounts;
pub mod activation;
pub mod diagnostic;
pub mod event;
pub mod limits;
pub mod names;
pub mod refusal;
pub mod snapshot;
pub mod spelling;
pub mod time;
pub mod timeline;
pub mod zones;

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
