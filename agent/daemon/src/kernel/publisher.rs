//! Brings the kernel's image up to date with an engine, in two steps: all that can fail, and
//! then a few stores.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use rbac_common::{
    Actor, CELL_BYTES, Clock, Image as _, Key, Ops, Place, Row, Slot, Ticket, Tie, Verdict, decide,
};
use rbac_compile::{Layout, compile, object_of, ops_in};
use rbac_engine::{Engine, Session, State};
use rbac_policy::Policy;
use rbac_terms::{Fact, Instant, Op, RoleId};

use super::caches::Caches;
use super::copied::Copied;
use super::mapped::Mapped;
use super::switch::{Settling, Switch};
use super::ungoverned::Ungoverned;

pub struct Publisher {
    switch: Switch,
    caches: Arc<Caches>,
    current: Image,
    unsettled: Option<Unsettled>,
    ungoverned: Ungoverned,
    /// From the images that have been replaced.
    used: Vec<Fact>,
}

/// Compiled and in kernel memory. It can be made on any thread.
pub struct Image {
    mapped: Mapped,
    shown: Shown,
    /// The filesystems that have no object in it.
    ungoverned: Vec<u32>,
}

/// What is left to do once the hooks that began under the last image have ended.
struct Unsettled {
    settling: Settling,
    old: Option<Image>,
    inherited: Vec<u32>,
}

/// What an image shows.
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
    Stores(Stores),
    Switch(Box<Image>),
}

/// What puts records in force that have been written.
struct Stores {
    slots: Vec<(u32, Slot)>,
    tickets: Vec<(usize, Ticket)>,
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

impl Image {
    pub fn of(engine: &Engine, layout: &Layout, skew: i64) -> Result<Self> {
        let mapped = Mapped::create(compile(engine, layout, skew)?)?;
        Ok(Self { mapped, shown: Shown::of(engine), ungoverned: layout.ungoverned() })
    }

    /// Writes the records of the sessions that differ. `None` once the heap is full.
    fn append_records(&mut self, engine: &Engine) -> Option<Stores> {
        let patch = self.mapped.heap.patch(engine, &self.shown.state);
        self.mapped.write(patch.at, &patch.cells)?;
        Some(Stores { slots: patch.slots, tickets: self.mapped.heap.tickets(engine) })
    }

    fn store(&self, Stores { slots, tickets }: Stores) {
        slots.into_iter().for_each(|(index, slot)| self.mapped.set_slot(index, slot));
        tickets.into_iter().for_each(|(word, ticket)| self.mapped.set_ticket(word, ticket));
    }

    fn used_grants(&self) -> impl Iterator<Item = Fact> {
        let policy = &self.shown.policy;
        self.mapped.used_grants().into_iter().flat_map(move |(role, row, ops)| {
            let (role, object) =
                (policy.roles.name(RoleId(role as usize)), policy.objects.name(object_of(row)));
            let ops = ops_in(ops).chain((ops == Ops::MADE).then_some(Op::Create));
            ops.map(|op| Fact::Granted { role: role.clone(), object: object.clone(), op })
        })
    }
}

impl Publisher {
    pub fn install(switch: Switch, caches: Arc<Caches>, first: Image) -> Result<Self> {
        let mut ungoverned = Ungoverned::new(caches.clone())?;
        if confines(&first.shown.state) {
            ungoverned.close()?;
        }
        ungoverned.clear();
        caches.suspend();
        let settling = switch.to(&first.mapped)?;
        let unsettled = Some(Unsettled { settling, old: None, inherited: Vec::new() });
        let mut publisher =
            Self { switch, caches, current: first, unsettled, ungoverned, used: Vec::new() };
        publisher.settle();
        Ok(publisher)
    }

    /// Changes no verdict. It compiles only if more than sessions has changed.
    pub fn prepare(&mut self, engine: &Engine, layout: &Layout, skew: i64) -> Result<Prepared> {
        let is_patchable = engine.revision() == self.current.shown.revision;
        let Some(stores) = is_patchable.then(|| self.current.append_records(engine)).flatten()
        else {
            return self.prepare_switch(None, engine, layout, skew);
        };
        if stores.slots.iter().any(|(_, slot)| slot.is_confined()) {
            self.ungoverned.close()?;
        }
        Ok(Prepared { shown: Shown::of(engine), step: Step::Stores(stores) })
    }

    /// `ready` is of this layout, and of an engine that differs from this one only in its sessions.
    pub fn prepare_switch(
        &mut self,
        ready: Option<Image>,
        engine: &Engine,
        layout: &Layout,
        skew: i64,
    ) -> Result<Prepared> {
        let updated = ready.and_then(|mut image| {
            let stores = image.append_records(engine)?;
            image.store(stores);
            Some(image)
        });
        let image = updated.map_or_else(|| Image::of(engine, layout, skew), Ok)?;
        if confines(engine.state()) {
            self.ungoverned.close()?;
        }
        Ok(Prepared { shown: Shown::of(engine), step: Step::Switch(Box::new(image)) })
    }

    /// `inherited` are the filesystems that the layout has from the one in force. Any of them that
    /// has gone was erased from the image in force only.
    pub fn publish(
        &mut self,
        Prepared { shown, step }: Prepared,
        inherited: impl Iterator<Item = u32>,
    ) -> Result<()> {
        match step {
            Step::Stores(stores) if stores.slots.is_empty() => self.current.store(stores),
            Step::Stores(stores) => self.caches.around(|| self.current.store(stores)),
            Step::Switch(image) => {
                self.settle();
                self.ungoverned.clear();
                self.caches.suspend();
                let inherited: Vec<u32> = inherited.collect();
                erase_gone(&image, &self.current, &inherited);
                let settling = self.switch.to(&image.mapped)?;
                let old = std::mem::replace(&mut self.current, *image);
                erase_gone(&self.current, &old, &inherited);
                self.unsettled = Some(Unsettled { settling, old: Some(old), inherited });
            }
        }
        self.current.shown = shown;
        Ok(())
    }

    /// Ends when [`Self::settle`] would no longer block. `None` if there is nothing to settle.
    pub fn settling(&self) -> Option<impl Future<Output = ()> + use<>> {
        let mut ended = self.unsettled.as_ref()?.settling.ended.clone();
        Some(async move { drop(ended.changed().await) })
    }

    pub fn can_settle(&self) -> bool {
        self.unsettled.as_ref().is_some_and(|it| it.settling.ended.has_changed().is_err())
    }

    /// Lets the hooks use their caches again after a switch.
    pub fn settle(&mut self) {
        let Some(Unsettled { mut settling, old, inherited }) = self.unsettled.take() else {
            return;
        };
        match settling.finish() {
            Ok(()) => {
                self.caches.resume(self.current.mapped.id());
                self.current.mapped.settle();
            }
            Err(error) => log::error!("{error:#}"),
        }
        if let Some(old) = old {
            erase_gone(&self.current, &old, &inherited);
            self.used.extend(old.used_grants());
        }
        let (devices, mapped) = (self.current.ungoverned.clone(), &self.current.mapped);
        self.ungoverned.fill(devices, |device| mapped.lists_filesystem(*device));
    }

    /// Notes the grants that the image in force has seen used.
    pub fn collect_used(&mut self) {
        self.used.extend(self.current.used_grants());
    }

    pub fn take_used(&mut self) -> Vec<Fact> {
        std::mem::take(&mut self.used)
    }

    /// Those of the layout in force that the hooks have seen go.
    pub fn gone_filesystems(&self, layout: &Layout) -> BTreeSet<u32> {
        let devices = layout.filesystems.keys().copied();
        devices.filter(|device| !self.current.mapped.lists_filesystem(*device)).collect()
    }

    /// Before the switch to the image in force has settled.
    pub fn erase_filesystem(&self, device: u32) {
        self.current.mapped.erase_filesystem(device);
    }

    pub fn rearm_paths_notice(&self) {
        self.current.mapped.rearm_paths_notice();
    }

    pub fn end_paths_notice(&self) {
        self.current.mapped.end_paths_notice();
    }

    /// The object of a tie, if its ties end with their roles.
    pub fn row_of(&self, tie: Tie) -> Option<Row> {
        let image = Copied::of(&self.current.mapped);
        let place = image.find(&Key::object_of(tie)).ok().filter(|place| *place != 0)?;
        image.row(Place(place).row()).copied()
    }

    /// What the hooks would answer at the engine's time.
    pub fn denies(&self, engine: &Engine, actor: Actor, row: &Row, ops: Ops) -> bool {
        let image = Copied::of(&self.current.mapped);
        let clock = At { wall: engine.now().0, skew: image.header().skew };
        decide(&image, &clock, actor, row.object, ops).0 == Verdict::Deny
    }

    pub fn next_loss(&self, engine: &Engine, session: &Session) -> Option<Instant> {
        self.current.mapped.heap.next_loss(engine, session)
    }

    /// Once none of the session's processes has what it has lost so far.
    pub fn note_whole(&self, slot: u32, next_loss: Option<Instant>) {
        let mapped = &self.current.mapped;
        mapped.set_whole_until(slot, mapped.heap.whole_until(next_loss));
    }

    /// Differs with each image.
    pub fn generation(&self) -> u32 {
        self.current.mapped.id()
    }

    /// Bytes used, and bytes in all.
    pub fn size(&self) -> (usize, usize) {
        let mapped = &self.current.mapped;
        ((mapped.heap.end() * CELL_BYTES).min(mapped.bytes()), mapped.bytes())
    }
}

struct At {
    wall: i64,
    skew: i64,
}

impl Clock for At {
    fn wall(&self) -> i64 {
        self.wall
    }

    fn boot(&self) -> i64 {
        self.wall - self.skew
    }
}

fn erase_gone(new: &Image, old: &Image, inherited: &[u32]) {
    let gone = inherited.iter().filter(|device| !old.mapped.lists_filesystem(**device));
    gone.for_each(|device| new.mapped.erase_filesystem(*device));
}

fn confines(state: &State) -> bool {
    state.sessions.values().any(|session| session.confined)
}
