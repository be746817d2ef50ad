//! An image in ordinary memory, for the verdict function to run on outside the kernel.

use bytemuck::Pod;
use rbac_common::limits::STEPS;
use rbac_common::{Front, Header, Image, Repeat, Slot, Step};

use crate::Cell;

/// Holds at least a [`Front`].
pub struct Bytes<'a>(pub &'a [Cell]);

impl Bytes<'_> {
    fn front(&self) -> &Front {
        bytemuck::from_bytes(&bytemuck::cast_slice(self.0)[..size_of::<Front>()])
    }
}

impl Image for Bytes<'_> {
    fn header(&self) -> &Header {
        &self.front().header
    }

    fn get<T: Pod>(&self, index: u32) -> Option<&T> {
        let bytes: &[u8] = bytemuck::cast_slice(self.0);
        let start = index as usize * size_of::<T>();
        bytes.get(start..start + size_of::<T>()).map(bytemuck::from_bytes)
    }

    fn slot(&self, slot: u32) -> Slot {
        self.front().slots.get(slot as usize).copied().unwrap_or(Slot(0))
    }
}

impl<S: Step<Self>> Repeat<S> for Bytes<'_> {
    fn repeat(&self, state: &mut S) {
        let _ = (0..STEPS).try_for_each(|_| state.step(self));
    }
}
