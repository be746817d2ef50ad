//! The one word of the image through which a session changes.

use bytemuck::{Pod, Zeroable};

/// Where a session's record is, and whether it is confined. Zero is no session.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Slot(pub u32);

impl Slot {
    const CONFINED: u32 = 1;
    /// Its processes are being killed, and may not fork.
    const KILL_PENDING: u32 = 2;

    pub const fn new(record: u32, confined: bool, kill_pending: bool) -> Self {
        Self(
            (record << 2)
                | (Self::CONFINED * confined as u32)
                | (Self::KILL_PENDING * kill_pending as u32),
        )
    }

    pub const fn record(self) -> u32 {
        self.0 >> 2
    }

    pub const fn is_confined(self) -> bool {
        self.0 & Self::CONFINED != 0
    }

    pub const fn is_kill_pending(self) -> bool {
        self.0 & Self::KILL_PENDING != 0
    }

    /// The earlier name of [`Self::is_kill_pending`].
    pub const fn is_doomed(self) -> bool {
        self.is_kill_pending()
    }
}
