//! The decision: may this task do these operations on this object, now?

use core::ops::ControlFlow::{self, Break, Continue};

use bytemuck::{Pod, Zeroable};

use crate::image::{Account, Hold, Image, Interval, Repeat, Row, Session, Slot, Step, Timeline};
use crate::memo::Validity;
use crate::ops::Ops;
use crate::table::{Key, USED};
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

/// Who asks.
#[derive(Clone, Copy)]
pub struct Actor {
    pub ticket: Ticket,
    /// See [`Program::label`](crate::Program::label). Zero for none.
    pub program: u64,
}

/// A service's session has no user.
pub fn is_user(image: &impl Image, ticket: Ticket, uid: u32) -> bool {
    let record = slot_of(image, ticket).record();
    !ticket.is_service()
        && record != 0
        && image.get::<Session>(record).is_some_and(|it| it.id == ticket.session())
        && image.get::<Account>(record.wrapping_sub(1)).is_some_and(|it| it.uid == uid)
}

pub fn is_confined(image: &impl Image, ticket: Ticket) -> bool {
    (ticket.is_confined() || slot_of(image, ticket).is_confined()) && !ticket.is_starting()
}

pub fn slot_of(image: &impl Image, ticket: Ticket) -> Slot {
    if ticket.session() == 0 { Slot(0) } else { image.slot(ticket.slot()) }
}

/// The verdict and, if it may be remembered, for how long. The hooks take the same three steps, each
/// in a function of its own, since the whole would not fit their stack.
pub fn decide(
    image: &(impl Image + Repeat<Search>),
    clock: &impl Clock,
    actor: Actor,
    row: u32,
    wanted: Ops,
) -> (Verdict, Option<Validity>) {
    let mut search = Search::denying();
    search.begin(image, clock, actor, row, wanted);
    search.complete(image);
    (search.verdict(), search.may_be_remembered().then_some(search.validity))
}

/// None, unless the slot still belongs to the ticket's session.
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
pub struct Search {
    needs: u32,
    object: u32,
    first: u32,
    count: u32,
    next: u32,
    /// The [`Verdict`] once every need is met, and until then.
    if_met: u16,
    if_unmet: u16,
    /// Those of the session. If `count` is more, [`Hold::PUBLIC`] follows them.
    holds: u32,
    /// The narrowings that this access meets, and those of them that the next grant to try has.
    met: u16,
    narrowing: u16,
    program: u64,
    wall: i64,
    boot: i64,
    pub validity: Validity,
}

impl Search {
    pub fn denying() -> Self {
        Self {
            needs: 1,
            object: Row::UNKNOWN,
            first: 0,
            count: 0,
            next: 0,
            if_met: Verdict::Deny as u16,
            if_unmet: Verdict::Deny as u16,
            holds: 0,
            met: 0,
            narrowing: 0,
            program: 0,
            wall: i64::MAX,
            boot: i64::MAX,
            validity: Validity::forever(),
        }
    }

    /// Works out what the session's roles must allow.
    pub fn begin(
        &mut self,
        image: &impl Image,
        clock: &impl Clock,
        Actor { ticket, program }: Actor,
        row: u32,
        wanted: Ops,
    ) {
        let met = (wanted.0 & Ops::STANDING.0) as u8 | (Row::BY_PROGRAM * u8::from(program != 0));
        let wanted = wanted.plain();
        let slot = slot_of(image, ticket);
        let confined = (ticket.is_confined() | slot.is_confined()) & !ticket.is_starting();
        let Some(row) = image.row(row) else { return };
        if ticket == Ticket::AGENT
            || (row.object == Row::OUTSIDE && !confined)
            || (wanted == Ops::CONNECT && !row.has(Row::SOCKETS | Row::PORTS))
        {
            (self.needs, self.if_met) = (0, Verdict::Ungoverned as u16);
            return;
        }

        // Each four bits of the needs belong to one kind of grant: on files, by level, and `connect`.
        let public = if confined { 0 } else { u32::from(row.public) };
        let by_grant =
            Ops(wanted.0 & !public).when(row.has(Row::NEEDS_GRANT) || !row.has(Row::NEEDS_LEVEL));
        // A connection carries data both ways, so the level must allow both.
        let both_ways = (wanted.0 >> Ops::COUNT & 1) * (Ops::READ | Ops::WRITE).0;
        let by_level = Ops(wanted.0 & ON_FILES | both_ways).when(row.has(Row::NEEDS_LEVEL));
        self.needs =
            by_grant.0 & ON_FILES | (by_level.0 | by_grant.0 & Ops::CONNECT.0) << Ops::COUNT;
        self.object = row.object;
        self.if_met =
            if row.has(Row::LOG_ALLOWED) { Verdict::AllowAndLog } else { Verdict::Allow } as u16;
        self.if_unmet =
            if row.has(Row::AUDIT_ONLY) { Verdict::WouldDeny } else { Verdict::Deny } as u16;
        self.first = slot.record().wrapping_add(1);
        (self.met, self.program) = ((met & row.narrowed).into(), program);
        self.holds = holds_of(image, slot, ticket);
        self.count = self
            .holds
            .wrapping_add((row.narrowed & Row::PARTLY_PUBLIC & u8::from(!confined)).into());
        if self.count != 0 {
            (self.wall, self.boot) = (clock.wall(), clock.boot());
        }
    }

    pub fn complete(&mut self, image: &impl Repeat<Self>) {
        if !self.is_over() {
            image.repeat(self);
        }
    }

    fn is_over(&self) -> bool {
        self.needs == 0 || self.next >= self.count
    }

    /// As a number that grows with its severity.
    pub fn severity(&self) -> u32 {
        if self.needs == 0 { self.if_met } else { self.if_unmet }.into()
    }

    fn verdict(&self) -> Verdict {
        use Verdict::*;
        let milder = [Ungoverned, Allow, AllowAndLog, WouldDeny];
        milder.get(self.severity() as usize).copied().unwrap_or(Deny)
    }

    /// Whether the access is allowed, and needs no record.
    pub fn may_be_remembered(&self) -> bool {
        self.severity() <= Verdict::Allow as u32
    }
}

impl<I: Image + Repeat<Windows>> Step<I> for Search {
    fn step(&mut self, image: &I) -> ControlFlow<()> {
        if self.is_over() {
            return Break(());
        }
        let at = match self.next < self.holds {
            true => self.first.wrapping_add(self.next),
            false => image.header().rows.wrapping_sub(1),
        };
        let Some(hold) = image.get::<Hold>(at) else { return Break(()) };
        // Each subset of what is met in turn, from none.
        let narrowing = self.narrowing as u8;
        self.narrowing = self.narrowing.wrapping_sub(self.met) & self.met;
        self.next = self.next.wrapping_add((self.narrowing == 0).into());

        let need = lowest_bit(self.needs);
        let program = self.program * u64::from(narrowing / Row::BY_PROGRAM);
        let key = Key::grant(hold.role, self.object, need / Ops::COUNT, narrowing, program);
        let Ok(Some((index, grant))) = image.entry(&key) else { return Continue(()) };
        let number = u32::from((grant.value >> (need % Ops::COUNT * 16)) as u16 & !USED);
        if number == Timeline::NEVER || self.boot >= hold.boot_until {
            return Continue(());
        }
        let mut windows = Windows::of(hold.timeline, self.wall, self.boot);
        windows.validity.boot_until = hold.boot_until;
        let grant_timeline = match number {
            Timeline::ALWAYS => Timeline::ALWAYS,
            _ => image.header().timelines.wrapping_add(number),
        };
        windows.waiting = windows.waiting << 32 | u64::from(grant_timeline);
        image.repeat(&mut windows);
        if windows.waiting == 0 {
            image.mark_used(index, lowest_bit(self.needs) % Ops::COUNT);
            let (all, own) = (&mut self.validity, &windows.validity);
            all.wall_from = all.wall_from.max(own.wall_from);
            all.wall_until = all.wall_until.min(own.wall_until);
            all.boot_until = all.boot_until.min(own.boot_until);
            self.needs &= self.needs.wrapping_sub(1);
            (self.next, self.narrowing) = (0, 0);
        }
        if self.needs == 0 { Break(()) } else { Continue(()) }
    }
}

/// Finds out whether the session of a tracer has each role that its target's has, and keeps it at
/// least as long. Then it gains nothing by taking over one of the target's processes. Positions are cells.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Comparison {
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
    pub fn begin(
        &mut self,
        image: &impl Image,
        clock: &impl Clock,
        tracer: Ticket,
        target: Ticket,
    ) {
        let (ours, theirs) = (slot_of(image, tracer), slot_of(image, target));
        (self.own_first, self.next) =
            (ours.record().wrapping_add(1), theirs.record().wrapping_add(1));
        self.own_next = self.own_first;
        self.end = self.next.wrapping_add(holds_of(image, theirs, target));
        self.own_end = self.own_first.wrapping_add(holds_of(image, ours, tracer));
        (self.wall, self.boot) = (clock.wall(), clock.boot());
    }

    /// After [`Self::begin`].
    pub fn finds_every_role(&mut self, image: &impl Repeat<Self>) -> bool {
        image.repeat(self);
        self.next == self.end
    }
}

impl<I: Image + Repeat<Windows>> Step<I> for Comparison {
    fn step(&mut self, image: &I) -> ControlFlow<()> {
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
                let mut windows = Windows::of(own.timeline, self.wall, self.boot);
                image.repeat(&mut windows);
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
fn last_end(image: &impl Image, timeline: u32) -> i64 {
    let Some(it) = image.get::<Timeline>(timeline).filter(|_| timeline != Timeline::ALWAYS) else {
        return i64::MAX;
    };
    let last = image.get::<Interval>(it.first.wrapping_add(it.count).wrapping_sub(1));
    last.map_or(i64::MAX, |interval| interval.until)
}

/// The position of the lowest set bit of nine, without a branch or a table.
fn lowest_bit(bits: u32) -> u32 {
    let bit = bits & bits.wrapping_neg();
    let any = |mask: u32| ((bit & mask) + 0xff) >> 8;
    any(0xaa) | any(0xcc) << 1 | any(0xf0) << 2 | any(0x100) << 3
}

/// Bisects two timelines in turn for the interval that holds the present.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Windows {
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
    fn of(timeline: u32, wall: i64, boot: i64) -> Self {
        let validity = Validity::forever();
        Self { waiting: timeline.into(), low: 0, high: 0, elapsing: 0, wall, boot, validity }
    }
}

impl<I: Image> Step<I> for Windows {
    fn step(&mut self, image: &I) -> ControlFlow<()> {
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
        if self.waiting == 0 { Break(()) } else { Continue(()) }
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
