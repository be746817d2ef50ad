//! The names, ids and operations by which the rest of the model refers to things.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::diagnostic::Mistake;
use crate::spelling::suggest;

pub type Name = Arc<str>;
pub type SessionId = u64;

macro_rules! ids {
    ($($id:ident),*) => {$(
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $id(pub usize);

        impl From<usize> for $id {
            fn from(index: usize) -> Self {
                Self(index)
            }
        }

        impl From<$id> for usize {
            fn from(id: $id) -> Self {
                id.0
            }
        }
    )*};
}
ids!(RoleId, ObjectId, ScheduleId, LevelId, DomainId);

/// `None` is always.
pub type When = Option<ScheduleId>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Op {
    Read,
    Write,
    Append,
    Execute,
    /// Connecting or sending to a Unix socket, in an object with `sockets = true`; or to one of its TCP ports.
    Connect,
    /// Making files and directories, and changing those that the session has made.
    Create,
}

impl Op {
    /// The operations on files, which every object governs.
    pub const ALL: [Self; 4] = [Self::Read, Self::Write, Self::Append, Self::Execute];
    /// Those, `connect` and `create`.
    pub const EVERY: [Self; 6] =
        [Self::Read, Self::Write, Self::Append, Self::Execute, Self::Connect, Self::Create];
    const NAMES: [&str; 6] = ["read", "write", "append", "execute", "connect", "create"];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// The operations whose grant allows this one.
    pub fn allowed_by(self) -> impl Iterator<Item = Self> {
        std::iter::once(self).chain(self.is_part_of_write().then_some(Self::Write))
    }

    pub fn is_part_of_write(self) -> bool {
        matches!(self, Self::Append | Self::Create)
    }

    /// What the session's level must allow. A connection carries data both ways.
    pub fn needs_of_level(self) -> impl Iterator<Item = Self> {
        let connects = self == Self::Connect;
        std::iter::once(if connects { Self::Read } else { self })
            .chain(connects.then_some(Self::Write))
    }
}

impl fmt::Display for Op {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(self.name())
    }
}

impl FromStr for Op {
    type Err = Mistake;

    fn from_str(text: &str) -> Result<Self, Mistake> {
        (Self::EVERY.into_iter().find(|op| op.name().eq_ignore_ascii_case(text.trim()))).ok_or_else(
            || Mistake::new(format!("`{text}` is not an operation"), suggest(text, Self::NAMES)),
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Enforce,
    Audit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Authentication {
    Key,
    Pam,
}

impl fmt::Display for Authentication {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(if *self == Self::Key { "key" } else { "pam" })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RequestState {
    Pending,
    Approved,
    Rejected,
    Used,
}
