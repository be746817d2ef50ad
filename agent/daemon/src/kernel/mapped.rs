//! One image in kernel memory, mapped into the daemon.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use anyhow::{Context, Result};
use aya::maps::{Array, IterableMap, MapData};
use rbac_common::limits::{IMAGE_BYTES, PAGE_BYTES, SESSIONS};
use rbac_common::{Bucket, CELL_BYTES, Entry, Front, Header, Hold, Key, Ops, Slot, Ticket, USED};
use rbac_compile::{Cell, Compiled, Heap, front};

use super::Plain;
use super::shared::{BPF_F_MMAPABLE, Shared};

pub type Pages = Array<MapData, Plain<[u64; PAGE_BYTES / 8]>>;

const BPF_F_INNER_MAP: u32 = 1 << 12;
/// The least room for new session records.
const SPARE_BYTES: usize = 48 << 10;

pub struct Mapped {
    pub pages: Pages,
    pub heap: Heap,
    /// As it was compiled.
    pub header: Header,
    memory: Shared,
}

impl Mapped {
    /// Room for a quarter as much again keeps the cost of rebuilding constant for each record.
    pub fn create(Compiled { mut cells, heap }: Compiled) -> Result<Self> {
        let used = cells.len() * CELL_BYTES;
        let spare = ((used - size_of::<Front>()) / 4).max(SPARE_BYTES);
        let bytes = (used + spare).next_multiple_of(PAGE_BYTES).min(IMAGE_BYTES);
        let pages = Pages::create((bytes / PAGE_BYTES) as u32, BPF_F_MMAPABLE | BPF_F_INNER_MAP)
            .with_context(|| format!("the kernel has no room for a map of {} KiB", bytes >> 10))?;
        // The kernel numbers maps in turn, so no two images that a task meets share an id.
        front(&mut cells).header.generation = pages.map().info()?.id();
        front(&mut cells).header.directories_stale = Header::SETTLING;

        let memory = Shared::map(pages.map().fd().as_fd(), bytes)?;
        let mapped = Self { pages, heap, header: front(&mut cells).header, memory };
        mapped.write(0, &cells).context("the image does not fit its map")?;
        Ok(mapped)
    }

    pub fn id(&self) -> u32 {
        self.header.generation
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.words())
    }

    /// `None` if the cells do not fit.
    #[must_use]
    pub fn write(&self, at: usize, cells: &[Cell]) -> Option<()> {
        let words = self.words().get(at * 2..(at + cells.len()) * 2)?;
        words
            .iter()
            .zip(cells.as_flattened())
            .for_each(|(word, value)| word.store(*value, Ordering::Relaxed));
        Some(())
    }

    /// Puts a record that has been written in force.
    pub fn set_slot(&self, index: u32, slot: Slot) {
        if let Some(word) = self.slots().get(index as usize) {
            word.store(slot.0, Ordering::SeqCst);
        }
    }

    /// The one part of a record that changes.
    pub fn set_whole_until(&self, slot: u32, second: u32) {
        let record = self
            .slots()
            .get(slot as usize)
            .map_or(0, |it| Slot(it.load(Ordering::SeqCst)).record());
        if let Some(word) = self.words().get(record as usize * 2 + 1).filter(|_| record != 0) {
            let holds = word.load(Ordering::SeqCst) as u32;
            word.store(u64::from(second) << 32 | u64::from(holds), Ordering::SeqCst);
        }
    }

    pub fn set_ticket(&self, word: usize, ticket: Ticket) {
        self.words().get(word).iter().for_each(|word| word.store(ticket.0, Ordering::SeqCst));
    }

    /// Lets the hooks remember places, unless one of them has stopped that meanwhile.
    pub fn settle(&self) {
        let offset = std::mem::offset_of!(Front, header.directories_stale);
        self.memory.halves()[offset / 4].fetch_and(!Header::SETTLING, Ordering::SeqCst);
    }

    /// Has the hooks send a notice again at the next change of a symlink.
    pub fn rearm_paths_notice(&self) {
        self.told_of_paths().fetch_and(!Header::UNTAKEN, Ordering::SeqCst);
    }

    /// The symlinks have been followed, unless one has changed again.
    pub fn end_paths_notice(&self) {
        let end = |told: u64| (told & Header::UNTAKEN == 0).then_some(0);
        let _ = self.told_of_paths().fetch_update(Ordering::SeqCst, Ordering::SeqCst, end);
    }

    fn told_of_paths(&self) -> &AtomicU64 {
        &self.words()[std::mem::offset_of!(Front, header.told_of_paths) / 8]
    }

    /// The hooks erase a filesystem's entry when it goes away.
    pub fn lists_filesystem(&self, device: u32) -> bool {
        self.entry(Key::filesystem(device)).is_some_and(|value| value.load(Ordering::Relaxed) != 0)
    }

    pub fn erase_filesystem(&self, device: u32) {
        self.entry(Key::filesystem(device))
            .iter()
            .for_each(|value| value.store(0, Ordering::SeqCst));
    }

    /// The role, the object's row and the operations of each grant that has allowed something.
    pub fn used_grants(&self) -> Vec<(u32, u32, Ops)> {
        let table =
            self.words()[self.header.table as usize * size_of::<Bucket>() / 8..].as_chunks::<4>().0;
        let used = |words: &[AtomicU64; 4]| {
            let fields: [u16; 4] = bytemuck::cast(words[3].load(Ordering::Relaxed));
            let ops = (0..4)
                .filter(|op| fields[*op] & USED != 0)
                .fold(Ops::NONE, |all, op| all | Ops(1 << op));
            let Entry { key, .. } = bytemuck::cast(
                (!ops.is_empty())
                    .then(|| words.each_ref().map(|word| word.load(Ordering::Relaxed)))?,
            );
            let ops = match key.kind_and_narrowing() {
                (Key::ON_SOCKETS, _) => Ops::CONNECT,
                (_, narrowing) if Ops(narrowing.into()).intersects(Ops::MADE) => Ops::MADE,
                _ => ops,
            };
            key.as_grant()
                .filter(|it| it.0 != Hold::PUBLIC.role)
                .map(|(role, object)| (role, object, ops))
        };
        table[..self.header.buckets as usize * 2].iter().filter_map(used).collect()
    }

    fn entry(&self, key: Key) -> Option<&AtomicU64> {
        let words = |bucket: u32| {
            let start = (self.header.table + bucket) as usize * size_of::<Bucket>() / 8;
            self.words()[start..start + size_of::<Bucket>() / 8].chunks(size_of::<Entry>() / 8)
        };
        let wanted: [u64; 3] = bytemuck::cast(key);
        let mut entries =
            key.buckets(self.header.seed, self.header.buckets).into_iter().flat_map(words);
        entries
            .find(|entry| {
                entry.iter().zip(wanted).all(|(word, part)| word.load(Ordering::Relaxed) == part)
            })?
            .last()
    }

    pub fn slots(&self) -> &[AtomicU32] {
        &self.memory.halves()[std::mem::offset_of!(Front, slots) / 4..][..SESSIONS]
    }

    pub fn words(&self) -> &[AtomicU64] {
        self.memory.words()
    }
}
