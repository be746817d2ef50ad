//! Session records and timelines.

use std::collections::{BTreeSet, HashMap};

use bytemuck::{Zeroable, cast};
use rbac_common::{Slot, Ticket};
use rbac_engine::{EnforcedTimeline, Engine, Hold, Session, State};
use rbac_terms::{Instant, SECOND, SessionId};

pub type Cell = [u64; 2];

pub struct Heap {
    end: usize,
    skew: i64,
    first_ticket: usize,
    timelines: HashMap<EnforcedTimeline, u32>,
    /// When some grant's window closes, in order.
    closings: Vec<Instant>,
}

/// Cells to write, and then slots to store, in this order.
pub struct Patch {
    pub at: usize,
    pub cells: Vec<Cell>,
    pub slots: Vec<(u32, Slot)>,
}

impl Heap {
    pub(crate) fn new(
        end: usize,
        skew: i64,
        first_ticket: usize,
        of_grants: &[EnforcedTimeline],
    ) -> Self {
        let closings: BTreeSet<Instant> = of_grants.iter().flat_map(closings).collect();
        let closings = closings.into_iter().collect();
        Self { end, skew, first_ticket, timelines: HashMap::new(), closings }
    }

    /// When time alone may next take something from the session.
    pub fn next_loss(&self, engine: &Engine, session: &Session) -> Option<Instant> {
        self.next_loss_of(&engine.holds(session), engine.now())
    }

    /// See [`rbac_common::Session::whole_until`].
    pub fn whole_until(&self, next_loss: Option<Instant>) -> u32 {
        next_loss.map_or(u32::MAX, |it| {
            let boot = it.0.saturating_sub(self.skew).max(0).cast_unsigned();
            boot.div_ceil(SECOND.cast_unsigned()).try_into().unwrap_or(u32::MAX)
        })
    }

    fn next_loss_of(&self, holds: &[Hold], now: Instant) -> Option<Instant> {
        let of_grants = self.closings.get(self.closings.partition_point(|it| *it <= now));
        let own = holds.iter().flat_map(|hold| closings(&hold.during).chain([hold.expires]));
        own.chain(of_grants.copied().filter(|_| !holds.is_empty()))
            .filter(|it| *it > now)
            .min()?
            .finite()
    }

    /// The cell at which the next record goes.
    pub fn end(&self) -> usize {
        self.end
    }

    /// What each entry of `[services]` hands out, and the 64-bit word of the image for that. These are
    /// stored after the slots.
    pub fn tickets(&self, engine: &Engine) -> Vec<(usize, Ticket)> {
        (self.first_ticket..).zip(crate::services::tickets(engine)).collect()
    }

    /// New records for the sessions that differ from `shown`, and for no other.
    pub fn patch(&mut self, engine: &Engine, shown: &State) -> Patch {
        let (at, mut cells, mut slots) = (self.end, Vec::new(), Vec::new());
        for (id, old, new) in engine.state().sessions_changed_since(shown) {
            let Some(session) = new else {
                slots.extend(old.map(|old| (0, old.slot, Slot(0))));
                continue;
            };
            let (slot, record) = self.append(engine, id, session);
            cells.extend(record);
            // Sessions that lose roles are published before those that gain any, so that a crash
            // midway never leaves more holders than a shared limit allows.
            let gains = session.activations.iter().any(|it| {
                old.and_then(|old| old.activation(&it.role)).is_none_or(|was| was.end() < it.end())
            });
            slots.push((1 + u8::from(gains), session.slot, slot));
        }
        slots.sort_by_key(|(order, _, _)| *order);
        Patch {
            at,
            cells,
            slots: slots.into_iter().map(|(_, index, slot)| (index, slot)).collect(),
        }
    }

    /// The cells to write at [`Self::end`], and the slot that then puts them in force.
    pub(crate) fn append(
        &mut self,
        engine: &Engine,
        id: SessionId,
        session: &Session,
    ) -> (Slot, Vec<Cell>) {
        let mut cells = Vec::new();
        let holds = engine.holds(session);
        let whole_until = self.whole_until(self.next_loss_of(&holds, engine.now()));
        let holds: Vec<Cell> = (holds.into_iter())
            .map(|hold| {
                let boot_until = if hold.expires == Instant::MAX {
                    i64::MAX
                } else {
                    hold.expires.0.saturating_sub(self.skew)
                };
                cast(rbac_common::Hold {
                    role: hold.role.0 as u32,
                    timeline: self.timeline(hold.during, &mut cells),
                    boot_until,
                })
            })
            .collect();
        cells.push(cast(rbac_common::Account { uid: session.uid, padding: [0; 3] }));
        let record = self.end + cells.len();
        let id = if session.is_service() && session.ended {
            id | rbac_common::Session::ENDED
        } else {
            id
        };
        cells.push(cast(rbac_common::Session { id, holds: holds.len() as u32, whole_until }));
        cells.extend(holds);
        self.end += cells.len();
        (Slot::new(record as u32, session.confined, session.is_kill_pending()), cells)
    }

    fn timeline(&mut self, during: EnforcedTimeline, cells: &mut Vec<Cell>) -> u32 {
        if during.timeline.is_always() {
            return rbac_common::Timeline::ALWAYS;
        }
        *self.timelines.entry(during).or_insert_with_key(|during| {
            let at = self.end + cells.len();
            cells.push(descriptor(during, at + 1));
            cells.extend(intervals(during));
            at as u32
        })
    }
}

/// Descriptors that a grant's number indexes, and behind them their intervals.
pub(crate) fn append_numbered(cells: &mut Vec<Cell>, timelines: &[EnforcedTimeline]) {
    cells.extend([Cell::zeroed(); rbac_common::Timeline::ALWAYS as usize + 1]);
    let mut first = cells.len() + timelines.len();
    for during in timelines {
        cells.push(descriptor(during, first));
        first += during.timeline.intervals().len();
    }
    cells.extend(timelines.iter().flat_map(intervals));
}

fn descriptor(during: &EnforcedTimeline, first: usize) -> Cell {
    let count = during.timeline.intervals().len() as u32;
    cast(rbac_common::Timeline { first: first as u32, count, elapsing: during.elapsing.into() })
}

fn closings(during: &EnforcedTimeline) -> impl Iterator<Item = Instant> {
    during.timeline.intervals().iter().map(|it| it.until)
}

fn intervals(during: &EnforcedTimeline) -> impl Iterator<Item = Cell> {
    during
        .timeline
        .intervals()
        .iter()
        .map(|it| cast(rbac_common::Interval { from: it.from.0, until: it.until.0 }))
}
