//! Brings the kernel's image up to date with an engine, in two steps: all that can fail, and
//! then a few stores.

use std::sync::Arc;

use anyhow::{Context, Result};
use aya::maps::{ArrayOfMaps, MapData};
use rbac_common::image::{CELL_BYTES, Slot};
use rbac_compile::{Layout, bit_of, compile, object_of};
use rbac_model::engine::{Engine, State};
use rbac_model::event::Fact;
use rbac_model::policy::{Op, Policy, RoleId};

use super::mapped::{Mapped, Pages};
use super::ungoverned::Ungoverned;

pub struct Publisher {
    outer: ArrayOfMaps<MapData, Pages>,
    image: Mapped,
    ungoverned: Ungoverned,
    shown: Shown,
    /// From the images that have been replaced.
    used: Vec<Fact>,
}

/// What the image in force was made from.
struct Shown {
    policy: Arc<Policy>,
    state: State,
    revision: u64,
}

#[must_use]
pub struct Prepared {
    shown: Shown,
    step: Step,
}

enum Step {
    Slots(Vec<(u32, Slot)>),
    /// With the filesystems that have no object in it.
    Swap(Box<Mapped>, Vec<u32>),
}

impl Shown {
    fn of(engine: &Engine) -> Self {
        Self {
            policy: engine.policy().clone(),
            state: engine.state().clone(),
            revision: engine.revision(),
        }
    }
}

/// It is made before anything is attached, so that another policy can be tried if it does not fit.
pub struct FirstImage {
    image: Mapped,
    shown: Shown,
    is_confining: bool,
    ungoverned: Vec<u32>,
}

impl FirstImage {
    pub fn of(engine: &Engine, layout: &Layout, skew: i64) -> Result<Self> {
        Ok(Self {
            image: Mapped::create(compile(engine, layout, skew)?)?,
            shown: Shown::of(engine),
            is_confining: confines(engine),
            ungoverned: layout.ungoverned(),
        })
    }
}

impl Publisher {
    pub fn install(
        mut outer: ArrayOfMaps<MapData, Pages>,
        mut ungoverned: Ungoverned,
        first: FirstImage,
    ) -> Result<Self> {
        if first.is_confining {
            ungoverned.close()?;
        }
        ungoverned.clear()?;
        swap_in(&mut outer, &first.image)?;
        let mut publisher =
            Self { outer, image: first.image, ungoverned, shown: first.shown, used: Vec::new() };
        publisher.list_ungoverned(first.ungoverned);
        Ok(publisher)
    }

    /// Changes no verdict. `rebuild` is for a change that the engine knows nothing of.
    pub fn prepare(
        &mut self,
        engine: &Engine,
        layout: &Layout,
        skew: i64,
        rebuild: bool,
    ) -> Result<Prepared> {
        let is_patchable = !rebuild && engine.revision() == self.shown.revision;
        let step = match is_patchable.then(|| self.append_records(engine)).flatten() {
            Some(slots) => Step::Slots(slots),
            None => Step::Swap(
                Box::new(Mapped::create(compile(engine, layout, skew)?)?),
                layout.ungoverned(),
            ),
        };
        let is_confining = match &step {
            Step::Slots(slots) => slots.iter().any(|(_, slot)| slot.is_confined()),
            Step::Swap(..) => confines(engine),
        };
        if is_confining {
            self.ungoverned.close()?;
        }
        Ok(Prepared { shown: Shown::of(engine), step })
    }

    /// `old` lists the filesystems that were there when the new layout was made.
    pub fn publish(&mut self, Prepared { shown, step }: Prepared, old: &Layout) -> Result<()> {
        match step {
            Step::Slots(slots) => {
                slots.into_iter().for_each(|(index, slot)| self.image.set_slot(index, slot))
            }
            Step::Swap(image, ungoverned) => {
                self.ungoverned.clear()?;
                swap_in(&mut self.outer, &image)?;
                // One that went meanwhile was erased from the old image only.
                let gone =
                    old.filesystems.keys().filter(|device| !self.image.lists_filesystem(**device));
                gone.for_each(|device| image.erase_filesystem(*device));
                self.harvest();
                self.image = *image;
                self.list_ungoverned(ungoverned);
            }
        }
        self.shown = shown;
        Ok(())
    }

    fn list_ungoverned(&mut self, devices: Vec<u32>) {
        self.ungoverned
            .fill(devices, |device| self.image.lists_filesystem(*device))
            .unwrap_or_else(|error| log::warn!("{error:#}"));
    }

    /// `None` once the heap is full.
    fn append_records(&mut self, engine: &Engine) -> Option<Vec<(u32, Slot)>> {
        let patch = self.image.heap.patch(engine, &self.shown.state);
        self.image.write(patch.at, &patch.cells).map(|()| patch.slots)
    }

    /// Notes the grants that the image in force has seen used.
    pub fn harvest(&mut self) {
        let policy = &self.shown.policy;
        for (role, row, ops) in self.image.used_grants() {
            let (role, object) =
                (policy.roles.name(RoleId(role as usize)), policy.objects.name(object_of(row)));
            let ops = Op::ALL.into_iter().filter(|op| ops.intersects(bit_of(*op)));
            self.used.extend(ops.map(|op| Fact::Granted {
                role: role.clone(),
                object: object.clone(),
                op,
            }));
        }
    }

    pub fn take_used(&mut self) -> Vec<Fact> {
        std::mem::take(&mut self.used)
    }

    pub fn lists_filesystem(&self, device: u32) -> bool {
        self.image.lists_filesystem(device)
    }

    /// Bytes used, and bytes in all.
    pub fn size(&self) -> (usize, usize) {
        ((self.image.heap.end() * CELL_BYTES).min(self.image.bytes()), self.image.bytes())
    }
}

fn confines(engine: &Engine) -> bool {
    engine.state().sessions.values().any(|session| session.confined)
}

/// The first store is the switch, and returns once every hook that began before it has ended.
/// Until then those hooks find their image in the second place.
///
/// It also waits for any move of a dentry that began under the old image. The second store then
/// waits for the hooks that may have seen a name from before that move. Only after both may places
/// be remembered.
fn swap_in(outer: &mut ArrayOfMaps<MapData, Pages>, image: &Mapped) -> Result<()> {
    outer.set(0, &image.pages, 0).context("cannot install the image")?;
    match outer.set(1, &image.pages, 0) {
        Ok(()) => image.settle(),
        Err(error) => log::error!("cannot release the old image: {error}"),
    }
    Ok(())
}
