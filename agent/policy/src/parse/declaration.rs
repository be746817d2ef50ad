//! How a policy's keys are declared: each with its name, its kind of value and its description.

use serde_json::{Map, Value};

pub struct PolicyKey<K: ?Sized = dyn Kind> {
    pub name: &'static str,
    pub description: &'static str,
    pub presence: Presence,
    pub kind: K,
}

/// The text is an example of the value, for the error that says to add the key.
#[derive(Clone, Copy, PartialEq)]
pub enum Presence {
    Optional,
    Required(&'static str),
    /// Required, and its value may be written in place of the whole table.
    Main(&'static str),
    /// The same, but another key may stand in for it.
    Short,
}

pub struct Table {
    pub name: &'static str,
    /// Empty if that of the key which holds the table will do.
    pub description: &'static str,
    /// In the order in which an error suggests them.
    pub keys: &'static [&'static PolicyKey],
    pub forms: &'static [Form],
}

impl Table {
    pub fn names(&self) -> impl Iterator<Item = &'static str> + Clone + use<> {
        self.keys.iter().map(|key| key.name)
    }

    pub fn main_key(&self) -> Option<&'static PolicyKey> {
        self.keys
            .iter()
            .copied()
            .find(|key| matches!(key.presence, Presence::Main(_) | Presence::Short))
    }
}

/// How a table may or must be written, beyond what its keys say.
pub enum Form {
    OrText,
    OrList,
    AtMost(usize),
    /// A table within this one continues a name that has a dot in it.
    Dotted,
    NeedsEither([&'static PolicyKey; 2]),
}

/// A kind of value. [`Table`] is one too.
pub trait Kind: Sync {
    /// Its JSON Schema. The tables that this refers to are added to `definitions`.
    fn schema(&self, description: &str, definitions: &mut Map<String, Value>) -> Value;
}

pub struct Text;
pub struct Operation;
/// True or false, with its default.
pub struct Flag(pub bool);
pub struct Exactly(pub i64);
/// A whole number, with the least that it may be.
pub struct Count(pub u32);
pub struct Priority;
/// One of some words, with what each stands for.
pub struct Choice<T: 'static>(pub &'static [(&'static str, T)]);
/// A single value stands for a list of one.
pub struct List(pub &'static dyn Kind);
pub struct NonEmptyList(pub &'static dyn Kind);
/// A list in brackets, with its least length.
pub struct StrictList(pub usize, pub &'static dyn Kind);
pub struct Nested(pub &'static Table);
/// A table whose keys are names that the writer chooses.
pub struct ByName(pub &'static dyn Kind);
pub struct Either(pub &'static dyn Kind, pub &'static dyn Kind);
/// The parser knows the key here only to say where it belongs.
pub struct Misplaced;

impl Count {
    pub const MOST: i64 = 1_000_000_000;
}

/// Makes a module of each table, with a static for each key and `TABLE` for them all.
macro_rules! tables {
    ($(
        $(#[doc = $about:literal])*
        $table:ident $([$($form:expr),+])? {$(
            $(#[doc = $description:literal])*
            $key:ident $(as in $other:ident)?
            $(= $name:literal: $kind:ident $(<$chosen:ty>)? $(($($part:expr),+))? $(, $presence:expr)?)?;
        )*}
    )*) => {$(
        pub mod $table {
            use super::*;

            pub static TABLE: Table = Table {
                name: stringify!($table),
                description: concat!($($about),*).trim_ascii(),
                keys: &[$(&$key),*],
                forms: &[$($($form),+)?],
            };
            $(tables! {
                @key $key [$($description)*] $($other)?
                $($name, $kind $(<$chosen>)?, $kind $(($($part),+))? $(, $presence)?)?
            })*
        }
    )*};
    (@key $key:ident [] $other:ident) => {
        pub use super::$other::$key;
    };
    (@key $key:ident $description:tt $name:literal, $type:ty, $kind:expr) => {
        tables! { @key $key $description $name, $type, $kind, Presence::Optional }
    };
    (@key $key:ident [$($line:literal)+] $name:literal, $type:ty, $kind:expr, $presence:expr) => {
        pub static $key: PolicyKey<$type> = PolicyKey {
            name: $name,
            description: concat!($($line),+).trim_ascii(),
            presence: $presence,
            kind: $kind,
        };
    };
}
pub(super) use tables;
