//! How a task remembers an allowed access, and for how long.

use bytemuck::{Pod, Zeroable};

use crate::limits::MEMOS_PER_TASK;
use crate::ops::Ops;

/// A row and the operations wanted on it.
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct MemoKey(pub u32);

impl MemoKey {
    pub const fn new(row: u32, wanted: Ops) -> Self {
        Self(row << (Ops::COUNT + 1) | wanted.0)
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
