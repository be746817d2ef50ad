//! The decision: may this task do these operations on this object, now?

use core::ops::ControlFlow::{self, Break, Continue};

use bytemuck::{Pod, Zeroable};

use crate::image::{Hold, Image, Interval, Row, Session, Slot, Timeline};
use crate::memo::Validity;
use crate::ops::Ops;
use crate::table::{Key, USED, entry};
use crate::task::Ticket;

const ON_FILES: u32 = (1 << Ops::COUNT) - 1;

/// The wall clock can be set and the boot clock cannot. Both count nanoseconds.
pub trait Clock {
    fn wall(&self) -> i64;
    fn boot(&self) -> i64;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
#[repr(u32)]
pub enum Verdict {
    /// The file is in no object and the task is not confined.
    Ungoverned,
    Allow,
    /// Allowed, on an object with `audit = "all"`.
    AllowAndLog,
    /// Allowed only because of audit mode.
    WouldDeny,
    Deny,
}

#[inline(always)]
pub fn is_confined(image: &impl Image, ticket: Ticket) -> bool {
    (ticket.is_confined() || slot_of(image, ticket).is_confined()) && !ticket.is_starting()
}

#[inline(always)]
pub fn slot_of(image: &impl Image, ticket: Ticket) -> Slot {
    if ticket.session() == 0 { Slot(0) } else { image.slot(ticket.slot()) }
}

/// `remember` is called if the access is allowed and needs no record.
#[inline(always)]
pub fn decide(
    image: &impl Image,
    clock: &impl Clock,
    ticket: Ticket,
    row: u32,
    wanted: Ops,
    remember: impl FnOnce(Validity),
) -> Verdict {
    let mut validity = Validity::FOREVER;
    let verdict = judge(image, clock, (ticket, slot_of(image, ticket)), row, wanted, &mut validity);
    if matches!(verdict, Verdict::Ungoverned | Verdict::Allow) {
        remember(validity);
    }
    verdict
}

#[inline(always)]
fn judge(
    image: &impl Image,
    clock: &impl Clock,
    (ticket, slot): (Ticket, Slot),
    row: u32,
    wanted: Ops,
    validity: &mut Validity,
) -> Verdict {
    let confined = (ticket.is_confined() || slot.is_confined()) && !ticket.is_starting();
    let Some(row) = image.row(row) else { return Verdict::Deny };
    if ticket == Ticket::AGENT || (row.object == Row::OUTSIDE && !confined) {
        return Verdict::Ungoverned;
    }

    if wanted == Ops::CONNECT && !row.has(Row::SOCKETS) {
        return Verdict::Ungoverned;
    }

    // Each four bits of the needs belong to one kind of grant: on files, by level, and `connect`.
    let public = if confined { 0 } else { u32::from(row.public) };
    let by_grant =
        Ops(wanted.0 & !public).when(row.has(Row::NEEDS_GRANT) || !row.has(Row::NEEDS_LEVEL));
    // A connection carries data both ways, so the level must allow both.
    let both_ways = (wanted.0 >> Ops::COUNT & 1) * (Ops::READ | Ops::WRITE).0;
    let by_level = Ops(wanted.0 & ON_FILES | both_ways).when(row.has(Row::NEEDS_LEVEL));
    let mut search = Search {
        needs: by_grant.0 & ON_FILES | (by_level.0 | by_grant.0 & Ops::CONNECT.0) << Ops::COUNT,
        object: row.object,
        first: slot.record().wrapping_add(1),
        count: holds_of(image, slot, ticket),
        next: 0,
        start: 0,
        wall: clock.wall(),
        boot: clock.boot(),
        validity: Validity::FOREVER,
    };
    image.repeat(&mut search, |image, search| search.step(image));

    if search.needs != 0 {
        return if row.has(Row::AUDIT_ONLY) { Verdict::WouldDeny } else { Verdict::Deny };
    }
    *validity = search.validity;
    if row.has(Row::LOG_ALLOWED) { Verdict::AllowAndLog } else { Verdict::Allow }
}

/// None, unless the slot still belongs to the ticket's session.
#[inline(always)]
fn holds_of(image: &impl Image, slot: Slot, ticket: Ticket) -> u32 {
    match image.get::<Session>(slot.record()) {
        Some(session) if slot.record() != 0 && session.id == ticket.session() => session.holds,
        _ => 0,
    }
}

/// Goes through a session's holds until each need is met. Whatever stops it early leaves a need
/// unmet, which is a denial.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Search {
    needs: u32,
    object: u32,
    first: u32,
    count: u32,
    next: u32,
    /// This is always zero, but the verifier cannot know that. Given a constant, it would check the
    /// loop again for each value counted up from it.
    start: u32,
    wall: i64,
    boot: i64,
    validity: Validity,
}

impl Search {
    #[inline(always)]
    fn step(&mut self, image: &impl Image) -> ControlFlow<()> {
        if self.needs == 0 || self.next >= self.count {
            return Break(());
        }
        let Some(hold) = image.get::<Hold>(self.first.wrapping_add(self.next)) else {
            return Break(());
        };
        self.next = self.next.wrapping_add(1);

        let need = lowest_bit(self.needs);
        let key = Key::grant_of_kind(hold.role, self.object, need / Ops::COUNT);
        let Ok(Some((index, grant))) = entry(image, &key) else { return Continue(()) };
        let number = u32::from((grant.value >> (need % Ops::COUNT * 16)) as u16 & !USED);
        if number == Timeline::NEVER || self.boot >= hold.boot_until {
            return Continue(());
        }
        let grant_timeline = match number {
            Timeline::ALWAYS => Timeline::ALWAYS,
            _ => image.header().timelines.wrapping_add(number),
        };

        let mut windows = Windows {
            waiting: u64::from(hold.timeline) << 32 | u64::from(grant_timeline),
            low: 0,
            high: 0,
            elapsing: 0,
            wall: self.wall,
            boot: self.boot,
            validity: self.validity,
        };
        image.repeat(&mut windows, |image, windows| windows.step(image));
        if windows.waiting == 0 {
            image.mark_used(index, need % Ops::COUNT);
            self.validity = windows.validity;
            self.validity.boot_until = windows.validity.boot_until.min(hold.boot_until);
            self.needs &= self.needs.wrapping_sub(1);
            self.next = self.start;
        }
        Continue(())
    }
}

/// Whether the session of `tracer` has each role that the session of `target` has, and keeps it at
/// least as long. Then it gains nothing by taking over one of the target's processes.
#[inline(always)]
pub fn has_roles_of(
    image: &impl Image,
    clock: &impl Clock,
    tracer: Ticket,
    target: Ticket,
) -> bool {
    let (ours, theirs) = (slot_of(image, tracer), slot_of(image, target));
    let (own_first, first) = (ours.record().wrapping_add(1), theirs.record().wrapping_add(1));
    let mut comparison = Comparison {
        next: first,
        end: first.wrapping_add(holds_of(image, theirs, target)),
        own_next: own_first,
        own_first,
        own_end: own_first.wrapping_add(holds_of(image, ours, tracer)),
        padding: 0,
        wall: clock.wall(),
        boot: clock.boot(),
    };
    image.repeat(&mut comparison, |image, comparison| comparison.step(image));
    comparison.next == comparison.end
}

/// Looks for each of the target's holds among the tracer's own. Positions are cells.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Comparison {
    next: u32,
    end: u32,
    own_next: u32,
    own_first: u32,
    own_end: u32,
    padding: u32,
    wall: i64,
    boot: i64,
}

impl Comparison {
    #[inline(always)]
    fn step(&mut self, image: &impl Image) -> ControlFlow<()> {
        let Some(hold) = image.get::<Hold>(self.next).filter(|_| self.next < self.end) else {
            return Break(());
        };
        let closes = last_end(image, hold.timeline);
        if self.boot < hold.boot_until && self.wall < closes {
            let Some(own) = image.get::<Hold>(self.own_next) else { return Break(()) };
            if self.own_next >= self.own_end {
                return Break(());
            }
            self.own_next = self.own_next.wrapping_add(1);
            if own.role != hold.role || own.boot_until < hold.boot_until {
                return Continue(());
            }
            if own.timeline != hold.timeline {
                let mut windows = Windows {
                    waiting: own.timeline.into(),
                    low: 0,
                    high: 0,
                    elapsing: 0,
                    wall: self.wall,
                    boot: self.boot,
                    validity: Validity::FOREVER,
                };
                image.repeat(&mut windows, |image, windows| windows.step(image));
                if windows.waiting != 0 || windows.validity.wall_until < closes {
                    return Continue(());
                }
            }
        }
        (self.next, self.own_next) = (self.next.wrapping_add(1), self.own_first);
        Continue(())
    }
}

/// When a hold's timeline closes for the last time; never, if it cannot be read.
#[inline(always)]
fn last_end(image: &impl Image, timeline: u32) -> i64 {
    let Some(it) = image.get::<Timeline>(timeline).filter(|_| timeline != Timeline::ALWAYS) else {
        return i64::MAX;
    };
    let last = image.get::<Interval>(it.first.wrapping_add(it.count).wrapping_sub(1));
    last.map_or(i64::MAX, |interval| interval.until)
}

/// The position of the lowest set bit of nine, without a branch or a table.
#[inline(always)]
fn lowest_bit(bits: u32) -> u32 {
    let bit = bits & bits.wrapping_neg();
    let any = |mask: u32| ((bit & mask) + 0xff) >> 8;
    any(0xaa) | any(0xcc) << 1 | any(0xf0) << 2 | any(0x100) << 3
}

/// Bisects two timelines in turn for the interval that holds the present.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Windows {
    /// The timelines not yet found open, the current one in the low half.
    waiting: u64,
    /// The intervals left to try; both zero before a timeline is begun.
    low: u32,
    high: u32,
    elapsing: u64,
    wall: i64,
    boot: i64,
    validity: Validity,
}

impl Windows {
    #[inline(always)]
    fn step(&mut self, image: &impl Image) -> ControlFlow<()> {
        let current = self.waiting as u32;
        if current == Timeline::NEVER {
            return Break(());
        }
        if current == Timeline::ALWAYS {
            self.waiting >>= 32;
            return Continue(());
        }
        if self.high == 0 {
            let Some(timeline) = image.get::<Timeline>(current) else { return Break(()) };
            self.low = timeline.first;
            self.high = timeline.first.wrapping_add(timeline.count);
            self.elapsing = timeline.elapsing;
        }
        if self.low >= self.high {
            return Break(());
        }
        let middle = self.low.wrapping_add(self.high) / 2;
        let Some(interval) = image.get::<Interval>(middle) else { return Break(()) };
        if self.wall < interval.from {
            self.high = middle;
            return Continue(());
        }
        if self.wall >= interval.until {
            self.low = middle.wrapping_add(1);
            return Continue(());
        }

        let validity = &mut self.validity;
        if self.elapsing != 0 {
            // What the wall clock would read had nobody set it since the image was built.
            let unset = self.boot.wrapping_add(image.header().skew);
            if unset < interval.from || unset >= interval.until {
                return Break(());
            }
            if interval.until != i64::MAX {
                let left = interval.until.wrapping_sub(unset);
                validity.boot_until = validity.boot_until.min(self.boot.wrapping_add(left));
            }
        }
        validity.wall_from = validity.wall_from.max(interval.from);
        validity.wall_until = validity.wall_until.min(interval.until);
        self.waiting >>= 32;
        self.high = 0;
        Continue(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn lowest_bit_agrees_with_trailing_zeros() {
        for bits in 1..512u32 {
            assert_eq!(super::lowest_bit(bits), bits.trailing_zeros());
        }
    }
}
