//! What a process has set up with a role, and goes on using without a hook that could say no.

use bytemuck::{Pod, Zeroable};

use crate::ops::Ops;

/// A mapping of an object's file, or a connection to its socket. One word has most of the object's
/// [label](crate::Row::label), and the operations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Tie(pub u64);

impl Tie {
    /// Ends a process's list.
    pub const NONE: Self = Self(0);
    /// A gap in it.
    pub const GONE: Self = Self(0x80);
    const OPS: u64 = 0xff;

    pub const fn new(label: u64, ops: Ops) -> Self {
        Self(label & !Self::OPS | ops.0 as u64)
    }

    /// Zero if the file's object cannot be told.
    pub const fn object(self) -> u64 {
        self.0 & !Self::OPS
    }

    pub const fn ops(self) -> Ops {
        Ops((self.0 & Self::OPS) as u32)
    }

    #[must_use]
    pub const fn without_standing(self) -> Self {
        Self(self.0 & !(Ops::STANDING.0 as u64))
    }

    pub const fn is_connection(self) -> bool {
        self.ops().intersects(Ops::CONNECT)
    }
}

/// A key in the list of processes with ties, which is sorted by their sessions' slots. Each session's
/// part begins with a head, whose task is zero.
pub const fn listing(slot: u32, task: u64) -> [u32; 3] {
    [slot, task as u32, (task >> 32) as u32]
}
pub const LISTING_BITS: u32 = 96;
