//! How a task remembers an allowed access, and for how long.

use bytemuck::{Pod, Zeroable};

use crate::limits::MEMOS_PER_TASK;
use crate::ops::Ops;

/// An image's generation, a row of it, and the operations wanted.
#[derive(Clone, Copy)]
pub struct Question(pub u64);

impl Question {
    pub fn new(generation: u32, row: u32, wanted: Ops) -> Self {
        Self(u64::from(generation) << 32 | u64::from(row << 8 | wanted.0))
    }

    pub fn generation(self) -> u32 {
        (self.0 >> 32) as u32
    }

    pub fn row(self) -> u32 {
        self.0 as u32 >> 8
    }

    pub fn wanted(self) -> Ops {
        Ops(self.0 as u32 & 0xff)
    }

    /// As it is for another session.
    #[must_use]
    pub fn without_standing(self) -> Self {
        Self(self.0 & !u64::from(Ops::STANDING.0))
    }

    pub fn memo_key(self) -> MemoKey {
        let is_of_file = self.wanted().intersects(Ops::STANDING);
        MemoKey(self.without_standing().0 as u32 | Ops::OWNED.when(is_of_file).0)
    }
}

/// A row and the operations wanted on it.
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct MemoKey(pub u32);

impl MemoKey {
    pub const fn new(row: u32, wanted: Ops) -> Self {
        Self(row << 8 | wanted.0)
    }

    /// For an answer that holds only for some files.
    pub const fn of_file(row: u32, wanted: Ops) -> Self {
        Self::new(row, Ops(wanted.0 | Ops::OWNED.0))
    }

    /// Which of a task's memos holds the answer.
    pub const fn index(self) -> u64 {
        (self.0.wrapping_mul(0x1e37_79b9) >> (u32::BITS - MEMOS_PER_TASK.ilog2())) as u64
    }
}

/// How long an allowed access stays allowed.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Validity {
    pub wall_from: i64,
    pub wall_until: i64,
    pub boot_until: i64,
}

impl Validity {
    /// Not a constant, which the compiler would copy from a table.
    pub fn forever() -> Self {
        Self { wall_from: i64::MIN, wall_until: i64::MAX, boot_until: i64::MAX }
    }
}
