//! From an engine and the host's filesystems to the bytes of an [image](rbac_common::Image).

#![forbid(unsafe_code)]

mod bytes;
mod globs;
mod grants;
mod heap;
mod lock;
mod places;
mod ports;
mod services;
mod table;
mod trie;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use bytemuck::Zeroable;
pub use bytes::Bytes;
pub use heap::{Cell, Heap, Patch};
pub use lock::Disks;
use rbac_common::kernel::BtrfsLayout;
use rbac_common::limits::IMAGE_BYTES;
use rbac_common::{Bucket, CELL_BYTES, Front, Header, Hold, Identity, Ops, Row};
use rbac_engine::Engine;
use rbac_policy::paths::patterns_in;
use rbac_terms::{ObjectId, Op};
pub use services::service_ticket;

/// By the [keys](rbac_policy::paths) of normalised paths, as bytes: comparing them by components is many times slower.
pub type Claims = BTreeMap<OsString, ObjectId>;

/// Where the policy's paths lie on this host.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout {
    /// Every mounted filesystem by its kernel device number, with the paths that objects claim
    /// from its root.
    pub filesystems: BTreeMap<u32, Claims>,
    /// Files with several names.
    pub links: BTreeMap<Identity, ObjectId>,
    pub btrfs: BtrfsLayout,
    /// What snapshots take their objects from, by [origin](rbac_common::ORIGIN_BITS).
    pub sources: BTreeMap<u32, Source>,
    /// Any btrfs subvolume might be a snapshot of what is enforced.
    pub has_untold_snapshots: bool,
    /// Filesystems where the search for links is unfinished or has failed, so that any other might
    /// be in an object.
    pub unscanned: BTreeSet<u32>,
    /// What is known of such filesystems all the same.
    pub settled: BTreeMap<u32, Settled>,
    /// Differs whenever a search has begun anew.
    pub search: u64,
    /// Directories in which a policy path may have other spellings, by filesystem.
    pub ambiguous: BTreeMap<u32, BTreeSet<PathBuf>>,
    /// The symlinks that policy paths lead through, by filesystem.
    pub symlinks: BTreeMap<u32, BTreeSet<PathBuf>>,
    /// For the claims on a filesystem that is mounted at a name which a pattern matches: how many
    /// patterns the whole path has.
    pub narrowed: BTreeMap<u32, BTreeMap<OsString, usize>>,
    pub disks: Disks,
}

/// A filesystem or a subvolume that policy paths lead to.
#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub device: u32,
    /// From the root of that filesystem.
    pub top: PathBuf,
    /// The object of the directory that it is in.
    pub around: Option<ObjectId>,
    /// On btrfs, the [volume](Identity::volume) of the subvolume that is there now.
    pub subvolume: Option<u32>,
}

/// The files with several names that a search, when it ends, will leave where their names say.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settled {
    /// Those that have not changed since this Unix time.
    pub before: u32,
    /// Those that are reached by a name in one of these objects.
    pub objects: BTreeSet<ObjectId>,
    /// Those whose names have all been found, in no object.
    pub outside: BTreeSet<Identity>,
}

impl Layout {
    /// How many patterns the policy path behind a claim has. At one depth, the fewest win.
    pub fn patterns_behind(&self, device: u32, key: &OsStr) -> usize {
        let narrowed = self.narrowed.get(&device).and_then(|claims| claims.get(key));
        narrowed.copied().unwrap_or_else(|| patterns_in(key))
    }

    /// Whether the top directory of some filesystem is in an object.
    pub fn governs_a_root(&self) -> bool {
        self.filesystems.values().any(|claims| claims.contains_key(std::ffi::OsStr::new("/")))
    }

    /// The filesystems on which no file is in an object, in order.
    pub fn ungoverned(&self) -> Vec<u32> {
        let linked = self.linked();
        let unclaimed = self.filesystems.iter().filter(|(_, claims)| claims.is_empty());
        unclaimed.map(|(device, _)| *device).filter(|device| !linked.contains(device)).collect()
    }

    fn linked(&self) -> BTreeSet<u32> {
        self.links.keys().map(|file| file.device).chain(self.unscanned.iter().copied()).collect()
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the policy has more {0} than the kernel's tables can hold")]
pub struct TooLarge(&'static str);

pub struct Compiled {
    /// The image so far. The header's generation is left for whoever installs it.
    pub cells: Vec<Cell>,
    /// Appends session records behind `cells`.
    pub heap: Heap,
}

/// `skew` is the engine's time less the boot clock.
pub fn compile(engine: &Engine, layout: &Layout, skew: i64) -> Result<Compiled, TooLarge> {
    let (mut entries, mut globs) = (Vec::new(), globs::Globs::default());
    let rows = places::compile(engine.policy(), layout, &mut entries, &mut globs)?;
    let first_ticket = services::compile(engine.policy(), &mut entries, &mut globs)?;
    ports::compile(engine.policy(), &mut entries);
    lock::compile(engine.policy(), &layout.disks, &mut entries);
    let timelines = grants::compile(engine, &mut entries)?;
    let (seed, buckets) = table::build(entries)?;

    let mut cells = vec![Cell::zeroed(); size_of::<Front>() / CELL_BYTES];
    let mut header = Header {
        skew,
        seed,
        btrfs: layout.btrfs,
        search: layout.search,
        buckets: buckets.len() as u32,
        ..Header::zeroed()
    };
    cells.extend(globs.words.as_chunks::<4>().0.iter().map(|it| bytemuck::cast::<_, Cell>(*it)));
    header.table = (cells.len() * CELL_BYTES / size_of::<Bucket>()) as u32;
    cells.extend_from_slice(bytemuck::cast_slice(&buckets));
    drop(buckets);
    cells.push(bytemuck::cast(Hold::PUBLIC));
    header.rows = cells.len() as u32;
    cells.extend_from_slice(bytemuck::cast_slice(&rows));
    header.timelines = cells.len() as u32;
    heap::append_numbered(&mut cells, &timelines);

    let mut heap = Heap::new(cells.len(), skew, first_ticket, &timelines);
    for (word, ticket) in heap.tickets(engine) {
        cells.as_flattened_mut()[word] = ticket.0;
    }
    for (id, session) in engine.state().sessions.iter() {
        let (slot, record) = heap.append(engine, *id, session);
        cells.extend(record);
        if cells.len() * CELL_BYTES > IMAGE_BYTES {
            break;
        }
        *front(&mut cells).slots.get_mut(session.slot as usize).ok_or(TooLarge("sessions"))? = slot;
    }
    if cells.len() * CELL_BYTES > IMAGE_BYTES {
        return Err(TooLarge("grants, windows and sessions"));
    }
    front(&mut cells).header = header;
    Ok(Compiled { cells, heap })
}

pub fn front(cells: &mut [Cell]) -> &mut Front {
    bytemuck::from_bytes_mut(bytemuck::cast_slice_mut(
        &mut cells[..size_of::<Front>() / CELL_BYTES],
    ))
}

pub fn row_of(object: ObjectId) -> u32 {
    Row::FIRST_OBJECT + object.0 as u32
}

pub fn object_of(row: u32) -> ObjectId {
    ObjectId((row - Row::FIRST_OBJECT) as usize)
}

/// What the hooks ask for it.
pub fn bit_of(op: Op) -> Ops {
    match op {
        Op::Read => Ops::READ,
        Op::Write => Ops::WRITE,
        Op::Append => Ops::APPEND,
        Op::Execute => Ops::EXECUTE,
        Op::Connect => Ops::CONNECT,
        Op::Create => Ops::WRITE | Ops::MADE,
    }
}

/// The operations that the hooks tell apart.
pub fn ops_in(ops: Ops) -> impl Iterator<Item = Op> {
    Op::EVERY.into_iter().filter(move |op| *op != Op::Create && ops.intersects(bit_of(*op)))
}

/// A [`Row::label`]: FNV-1a, which is the same in every release.
pub fn label_of(name: &str) -> u64 {
    name.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

/// The label of files whose object cannot be told. Those in no object have zero.
pub const UNKNOWN_LABEL: u64 = 1;
