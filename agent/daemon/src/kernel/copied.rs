//! The image in force, for the verdict function to run on in the daemon.

use std::cell::{Cell, OnceCell};
use std::sync::atomic::Ordering::Relaxed;

use bytemuck::Pod;
use rbac_common::limits::STEPS;
use rbac_common::{Header, Image, Repeat, Slot, Step};

use super::mapped::Mapped;

/// The hooks write to the image too, so each part is copied as it is read. There is room for what one
/// step of a search reads.
pub struct Copied<'a> {
    mapped: &'a Mapped,
    parts: [OnceCell<[u64; 8]>; 8],
    taken: Cell<usize>,
}

impl<'a> Copied<'a> {
    pub fn of(mapped: &'a Mapped) -> Self {
        Self { mapped, parts: Default::default(), taken: Cell::new(0) }
    }
}

impl Image for Copied<'_> {
    fn header(&self) -> &Header {
        &self.mapped.header
    }

    fn get<T: Pod>(&self, index: u32) -> Option<&T> {
        let length = size_of::<T>() / 8;
        let words = self.mapped.words().get(index as usize * length..)?.get(..length)?;
        let copy = || std::array::from_fn(|at| words.get(at).map_or(0, |word| word.load(Relaxed)));
        let part = self.parts.get(self.taken.replace(self.taken.get() + 1))?.get_or_init(copy);
        bytemuck::try_from_bytes(bytemuck::cast_slice(part.get(..length)?)).ok()
    }

    fn slot(&self, slot: u32) -> Slot {
        Slot(self.mapped.slots().get(slot as usize).map_or(0, |word| word.load(Relaxed)))
    }
}

impl<S: Step<Self>> Repeat<S> for Copied<'_> {
    fn repeat(&self, state: &mut S) {
        let _ = (0..STEPS).try_for_each(|_| state.step(&Self::of(self.mapped)));
    }
}
