//! Sets of operations.

use core::ops::BitOr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Ops(pub u32);

impl Ops {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    pub const APPEND: Self = Self(4);
    pub const EXECUTE: Self = Self(8);
    pub const CONNECT: Self = Self(16);
    /// The operations on files, which share a grant's entry. `CONNECT` has an entry of its own.
    pub const COUNT: u32 = 4;

    /// Beside the operations, what narrower grants ask about. The file is the session's user's.
    pub const OWNED: Self = Self(32);
    /// The session has made the file, or is about to.
    pub const MADE: Self = Self(64);
    pub const STANDING: Self = Self(Self::OWNED.0 | Self::MADE.0);
    /// The access reaches more than the one file, so neither of those is looked for.
    pub const BEYOND_FILE: Self = Self(128);

    /// The operations alone.
    #[must_use]
    pub const fn plain(self) -> Self {
        Self(self.0 & (Self::OWNED.0 - 1))
    }

    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub const fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    #[must_use]
    pub const fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::NONE }
    }
}

impl BitOr for Ops {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
