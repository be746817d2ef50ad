//! Session records and timelines.

use std::collections::HashMap;

use bytemuck::{Zeroable, cast};
use rbac_common::image::{self, Slot};
use rbac_model::engine::{Engine, Session, SessionId, Shaped};
use rbac_model::time::Instant;

pub type Cell = [u64; 2];

pub struct Heap {
    end: usize,
    skew: i64,
    timelines: HashMap<Shaped, u32>,
}

impl Heap {
    pub(crate) fn new(end: usize, skew: i64) -> Self {
        Self { end, skew, timelines: HashMap::new() }
    }

    /// The cell at which the next record goes.
    pub fn end(&self) -> usize {
        self.end
    }

    /// The cells to write at [`Self::end`], and the slot that then puts them in force.
    pub fn append(&mut self, engine: &Engine, id: SessionId, session: &Session) -> (Slot, Vec<Cell>) {
        let mut cells = Vec::new();
        let holds: Vec<Cell> = (engine.holds(session).into_iter())
            .map(|hold| {
                let boot_until = if hold.expires == Instant::MAX { i64::MAX } else { hold.expires.0.saturating_sub(self.skew) };
                cast(image::Hold { role: hold.role.0 as u32, timeline: self.timeline(hold.during, &mut cells), boot_until })
            })
            .collect();
        let record = self.end + cells.len();
        cells.push(cast(image::Session { id, holds: holds.len() as u32, reserved: 0 }));
        cells.extend(holds);
        self.end += cells.len();
        (Slot::new(record as u32, session.confined, session.doomed), cells)
    }

    fn timeline(&mut self, during: Shaped, cells: &mut Vec<Cell>) -> u32 {
        if during.timeline.is_always() {
            return image::Timeline::ALWAYS;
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
pub(crate) fn append_numbered(cells: &mut Vec<Cell>, timelines: &[Shaped]) {
    cells.extend([Cell::zeroed(); image::Timeline::ALWAYS as usize + 1]);
    let mut first = cells.len() + timelines.len();
    for during in timelines {
        cells.push(descriptor(during, first));
        first += during.timeline.intervals().len();
    }
    cells.extend(timelines.iter().flat_map(intervals));
}

fn descriptor(during: &Shaped, first: usize) -> Cell {
    let count = during.timeline.intervals().len() as u32;
    cast(image::Timeline { first: first as u32, count, elapsing: during.elapsing.into() })
}

fn intervals(during: &Shaped) -> impl Iterator<Item = Cell> {
    during.timeline.intervals().iter().map(|it| cast(image::Interval { from: it.from.0, until: it.until.0 }))
}
