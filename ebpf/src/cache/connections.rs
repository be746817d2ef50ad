//! Which row the port of a TCP connection has. An entry ends with the epoch, and so with the image.

use rbac_common::limits::ROWS;
use rbac_common::{Caches, Place, mix};

use super::verdicts;
use crate::sys::{Address, table};

const ROW: u64 = ROWS as u64 - 1;

/// Zero for a connection that is not to be remembered.
#[derive(Clone, Copy)]
pub struct Connection(u64);

impl Connection {
    pub const NONE: Self = Self(0);

    /// `hash` is the kernel's, of both ends' addresses and ports. MPTCP has none.
    pub fn of(sock: Address, hash: u32) -> Self {
        let epoch = verdicts::epoch();
        if hash == 0 || !epoch.is_multiple_of(Caches::STEP) {
            return Self::NONE;
        }
        Self(mix(mix(sock.0 ^ u64::from(hash) << 32) ^ epoch))
    }

    pub fn place(self) -> Option<Place> {
        // SAFETY: the word is in a live map.
        let row = unsafe { table!(connections, self.0).read_volatile() } ^ (self.0 & !ROW);
        (self.0 != 0 && row <= ROW).then(|| Place::new(row as u32, 0))
    }

    /// It must have been taken before the image was, in which the place was found.
    pub fn keep(self, place: Place) {
        if self.0 != 0 {
            let word = self.0 & !ROW | u64::from(place.row());
            // SAFETY: the word is in a live map, and one store replaces it.
            unsafe { table!(connections, self.0).write_volatile(word) }
        }
    }
}
