//! The image: a compiled policy and its sessions, in one array map.
//!
//! It starts with [`Front`]. Behind that come the [automata](crate::glob) for patterns, the hash
//! [`table`](crate::table), the [`Row`]s, the grants' [`Timeline`]s and a heap of [`Session`]
//! records. The heap is only appended to, so
//! a hook never sees a record change: a session changes by one store to its slot, and a policy by
//! one store that swaps the whole image.

use core::ops::ControlFlow;

use bytemuck::{Pod, Zeroable};

use crate::assert_size;
use crate::kernel::BtrfsLayout;
use crate::limits::{PAGE_BYTES, ROWS, SESSIONS};
use crate::ops::Ops;
use crate::table::{Bucket, Entry, Key, Malformed};

/// Rows, timelines, intervals, sessions and holds are all this size, and addressed in this unit.
pub const CELL_BYTES: usize = 16;

/// Read access to an image, in the kernel or in user space.
pub trait Image: Sized {
    fn header(&self) -> &Header;

    /// The image as an array of `T`, whose size is a power of two.
    fn get<T: Pod>(&self, index: u32) -> Option<&T>;

    fn slot(&self, slot: u32) -> Slot;

    /// Sets [`USED`](crate::table::USED) in one operation's field of a grant's entry.
    fn mark_used(&self, _entry: u32, _op: u32) {}

    /// The value under `key` in the hash table, or zero.
    fn find(&self, key: &Key) -> Result<u32, Malformed> {
        Ok(self.entry(key)?.map_or(0, |(_, entry)| entry.value as u32))
    }

    /// The entry under `key` and its index in the image, seen as an array of entries.
    fn entry(&self, key: &Key) -> Result<Option<(u32, &Entry)>, Malformed> {
        self.search_table(key)
    }

    /// How [`Self::entry`] is found. The hooks keep one copy of this, which their `entry` calls.
    fn search_table(&self, key: &Key) -> Result<Option<(u32, &Entry)>, Malformed> {
        let header = self.header();
        let [mut bucket, other] = key.buckets(header.seed, header.buckets);
        // Hidden, or the compiler would write out both rounds.
        for _ in 0..core::hint::black_box(2u64) {
            let index = header.table.wrapping_add(core::mem::replace(&mut bucket, other));
            let [first, second] = self.get::<Bucket>(index).ok_or(Malformed)?;
            if first.key.matches(key) {
                return Ok(Some((index * 2, first)));
            }
            if second.key.matches(key) {
                return Ok(Some((index * 2 + 1, second)));
            }
        }
        Ok(None)
    }

    fn row(&self, row: u32) -> Option<&Row> {
        self.get(self.header().rows.wrapping_add(row))
    }
}

/// The state of a search through an image. BPF has no loop but one that calls a function.
pub trait Step<I> {
    fn step(&mut self, image: &I) -> ControlFlow<()>;
}

pub trait Repeat<S> {
    /// Takes steps until one breaks, at most [`STEPS`](crate::limits::STEPS) of them.
    fn repeat(&self, state: &mut S);
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Front {
    pub header: Header,
    pub slots: [Slot; SESSIONS],
}
const _: () = assert!(size_of::<Front>() <= PAGE_BYTES && size_of::<Front>().is_multiple_of(64));

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Header {
    /// Tells this image from the one that it replaces.
    pub generation: u32,
    /// While it is nonzero, no place is remembered. See [`Self::MOVED`] and the bits after it.
    pub directories_stale: u32,
    /// The wall clock less the boot clock when the image was built.
    pub skew: i64,
    pub seed: u64,
    pub table: u32,
    pub buckets: u32,
    pub rows: u32,
    pub timelines: u32,
    pub btrfs: BtrfsLayout,
    /// Differs whenever a search for links has begun anew.
    pub search: u64,
    /// The Unix time of the first [`PATHS_NOTICE`](crate::event::PATHS_NOTICE) that the daemon has not
    /// dealt with, and [`Self::UNTAKEN`].
    pub told_of_paths: u64,
}
assert_size!(Header, 64);

impl Header {
    /// Something whose place may be remembered has changed objects.
    pub const MOVED: u32 = 1;
    /// The image is new, and a move that the old one saw begin may be unfinished.
    pub const SETTLING: u32 = 2;
    /// The daemon has been asked for a survey.
    pub const NOTIFIED: u32 = 4;
    /// Some file has names in two objects, so any with several names may be that one.
    pub const TORN: u32 = 8;

    /// The daemon has yet to take the last notice.
    pub const UNTAKEN: u64 = 1 << 63;
}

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
}

/// Where a name stands among the policy's paths: a [`Row`] and some flags. Never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Place(pub u32);

impl Place {
    pub const BITS: u32 = 28;
    const VALID: u32 = ROWS;
    /// A policy path lies beneath it, so the names in it must be looked up.
    pub const ANCESTOR: u32 = ROWS << 1;
    /// Some files of this filesystem are bound to their object by inode.
    pub const LINKS: u32 = ROWS << 2;
    /// It is itself a policy path.
    pub const NAMED: u32 = ROWS << 3;
    /// No policy path has this name: a pattern matches it, or it is a temporary one or a copy.
    pub const MATCHED: u32 = ROWS << 4;
    /// A symlink that a policy path leads through is or was here.
    pub const WATCHED: u32 = ROWS << 5;
    /// No policy path leads to it without a pattern.
    pub const LOOSE: u32 = ROWS << 6;

    pub const OUTSIDE: Self = Self::new(Row::OUTSIDE, 0);
    pub const UNKNOWN: Self = Self::new(Row::UNKNOWN, 0);

    /// Unknown because the name is not connected to its filesystem's root.
    pub const ADRIFT: Self = Self::new(Row::UNKNOWN, Self::NAMED);

    pub const fn new(row: u32, flags: u32) -> Self {
        Self(Self::VALID | flags | row)
    }

    pub const fn row(self) -> u32 {
        self.0 & (ROWS - 1)
    }

    pub const fn has(self, flags: u32) -> bool {
        self.0 & flags != 0
    }

    /// The place of every name beneath this one, provided that no policy path lies beneath it.
    #[must_use]
    pub const fn beneath(self) -> Self {
        Self(self.0 & !(Self::NAMED | Self::MATCHED | Self::WATCHED | Self::LOOSE))
    }
}
const _: () = assert!(Place::LOOSE < 1 << Place::BITS);

/// An object. An ancestor of a policy path has a row of its own, copied from its object's.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Row {
    /// The row of the object itself.
    pub object: u32,
    pub public: u8,
    /// What some grant on it asks about: [`Ops::STANDING`], [`Self::BY_PROGRAM`] and the bits after it.
    pub narrowed: u8,
    pub flags: u16,
    /// A hash of the object's name, which means the same in every image.
    pub label: u64,
}
assert_size!(Row, CELL_BYTES);

impl Row {
    /// Files in no object.
    pub const OUTSIDE: u32 = 0;
    /// Files whose object cannot be told. No role has a grant on them.
    pub const UNKNOWN: u32 = 1;
    pub const FIRST_OBJECT: u32 = 2;

    /// Log what would be denied, and allow it.
    pub const AUDIT_ONLY: u16 = 1;
    pub const LOG_ALLOWED: u16 = 2;
    /// An ordinary role must allow the access.
    pub const NEEDS_GRANT: u16 = 4;
    /// A level's role must allow the access.
    pub const NEEDS_LEVEL: u16 = 8;
    /// It, or something beneath it, is in an enforced object.
    pub const ENFORCED_WITHIN: u16 = 16;
    /// Only in [`Self::OUTSIDE`]: the policy enforces an object or confines someone.
    pub const HOOKS_NEEDED: u16 = 32;
    /// Mappings and connections end with the role that made them.
    pub const TIES: u16 = 64;
    /// Having read it does not stop a core dump.
    pub const CORE_DUMPS: u16 = 128;
    /// Only in [`Self::OUTSIDE`]: the policy confines someone, if only to audit.
    pub const CONFINES: u16 = 256;
    /// Its sockets need `connect`. [`Self::UNKNOWN`] has this if any object has.
    pub const SOCKETS: u16 = 1 << 12;
    /// Only in [`Self::OUTSIDE`]: the policy has an object or confines someone, if only to audit.
    pub const GOVERNS: u16 = 1 << 11;
    /// Only in [`Self::OUTSIDE`]: listing the top of a mount is checked, not only opening it.
    pub const CHECKS_LISTING: u16 = 1 << 10;
    /// A directory in which names are matched against patterns.
    pub const PATTERNS: u16 = 1 << 15;
    /// Only in [`Self::OUTSIDE`]: it would, but for audit mode.
    pub const HOOKS_WATCH: u16 = 1 << 9;

    /// Its TCP ports need `connect`. [`Self::UNKNOWN`] has this if any object has.
    pub const PORTS: u16 = 1 << 13;

    pub const BY_PROGRAM: u8 = 128;
    /// [`Hold::PUBLIC`] has a grant on it.
    pub const PARTLY_PUBLIC: u8 = 1;
    /// Some grant holds for the binaries in it.
    pub const IS_PROGRAM: u8 = 2;

    pub const fn has(&self, flags: u16) -> bool {
        self.flags & flags != 0
    }

    /// Whether someone with no role is denied one of `ops`.
    pub const fn needs_role(&self, ops: Ops) -> bool {
        !self.has(Self::AUDIT_ONLY)
            && (ops.plain().0 & !(self.public as u32) != 0 || self.has(Self::NEEDS_LEVEL))
    }
}

/// Lies just before a [`Session`].
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Account {
    pub uid: u32,
    pub padding: [u32; 3],
}
assert_size!(Account, CELL_BYTES);

/// A session's record. Its [`Hold`]s follow it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Session {
    pub id: u64,
    pub holds: u32,
    /// The second of the boot clock from which time may have taken something from it.
    pub whole_until: u32,
}
assert_size!(Session, CELL_BYTES);

impl Session {
    /// In the `id` of a service's session that has been ended, whose tasks must join no other.
    pub const ENDED: u64 = 1 << 63;
}

/// A role whose grants a session has, by activation or by inheritance.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Hold {
    pub role: u32,
    /// The cell of its [`Timeline`], or [`Timeline::ALWAYS`].
    pub timeline: u32,
    pub boot_until: i64,
}
assert_size!(Hold, CELL_BYTES);

impl Hold {
    /// What every task has that is not confined. It lies just before the rows.
    pub const PUBLIC: Self =
        Self { role: u32::MAX, timeline: Timeline::ALWAYS, boot_until: i64::MAX };
}

/// Sorted, disjoint [`Interval`]s.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Timeline {
    pub first: u32,
    pub count: u32,
    /// Nonzero if a duration shaped it: the boot clock must then agree with the wall clock.
    pub elapsing: u64,
}
assert_size!(Timeline, CELL_BYTES);

impl Timeline {
    pub const NEVER: u32 = 0;
    pub const ALWAYS: u32 = 1;
}

/// Half-open, in nanoseconds since the Unix epoch.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Interval {
    pub from: i64,
    pub until: i64,
}
assert_size!(Interval, CELL_BYTES);
