//! What a file is to a session: its user's, or of its own making.
//!
//! The list of makers outlives the hooks. A change to its layout needs a new pin name.

use aya_ebpf::btf_maps::LpmTrie;
use aya_ebpf::btf_maps::lpm_trie::Key;
use aya_ebpf::macros::btf_map;
use rbac_common::kernel::Field::*;
use rbac_common::limits::MADE_FILES;
use rbac_common::{Image, MadeFile, Maker, Ops, Question, Ticket, is_user};

use crate::sys::abi::{BTRFS_MAGIC, is_local};
use crate::sys::{Address, Current, current};
use crate::task::session::{UNREADABLE, rbac_own_ticket};
use crate::task::units::cgroup_of;

/// A trie takes memory only for what it holds, and forgets nothing when an inode leaves the cache.
#[btf_map]
static MAKERS: LpmTrie<[u32; 6], Maker, MADE_FILES> = LpmTrie::new();

/// The question, with what the file is to the current task's session.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_with_standing(question: u64, dentry: u64) -> u64 {
    question | u64::from(rbac_standing(question, dentry, rbac_own_ticket(), current().address().0))
}

/// Those of [`Ops::STANDING`] that hold, and that a grant on the object asks about.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_standing(question: u64, dentry: u64, ticket: u64, task: u64) -> u32 {
    let (question, dentry) = (Question(question), Address(dentry));
    let Some(image) = Current::of(question.generation()) else { return 0 };
    let asked = Ops(image.row(question.row()).map_or(0, |row| row.narrowed.into()));
    if !asked.intersects(Ops::STANDING)
        || question.wanted().intersects(Ops::BEYOND_FILE)
        || dentry.is_null()
        || ticket == UNREADABLE
        || Ticket(ticket).session() == 0
    {
        return 0;
    }
    let inode = dentry.follow(DentryInode);
    // A name that is about to be made belongs to whoever has its directory.
    let judged =
        if inode.is_null() { dentry.follow(DentryParent).follow(DentryInode) } else { inode };
    let is_owned = !judged.is_null() && is_user(&image, Ticket(ticket), judged.read(InodeOwner));
    let is_made = asked.intersects(Ops::MADE)
        && (inode.is_null() || rbac_has_made(question.generation(), inode.0, ticket, task) != 0);
    (Ops::OWNED.when(is_owned) | Ops::MADE.when(is_made)).0 & asked.0
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_has_made(generation: u32, inode: u64, ticket: u64, task: u64) -> u32 {
    let run = run_of(Ticket(ticket), Address(task));
    let known = key_of(generation, Address(inode)).and_then(|key| MAKERS.get(&key));
    u32::from(known.is_some_and(|it| it.session == Ticket(ticket).session() && it.run == run))
}

/// For a file that the current task has just made. If there is no room, it counts as an older one.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_note_maker(generation: u32, inode: u64) -> u32 {
    let ticket = rbac_own_ticket();
    let run = run_of(Ticket(ticket), current().address());
    if ticket != UNREADABLE
        && Ticket(ticket).session() != 0
        && let Some(key) = key_of(generation, Address(inode))
    {
        let _ = MAKERS.insert(&key, Maker { session: Ticket(ticket).session(), run }, 0);
    }
    0
}

pub fn forget_maker(generation: u32, inode: Address) {
    if let Some(key) = key_of(generation, inode) {
        // Most files have none.
        let _ = MAKERS.remove(&key);
    }
}

/// Each run of a unit has a cgroup of its own.
fn run_of(ticket: Ticket, task: Address) -> u64 {
    if ticket.is_service() { cgroup_of(task).follow(CgroupNode).read(NodeId) } else { 0 }
}

fn key_of(generation: u32, inode: Address) -> Option<Key<[u32; 6]>> {
    let subvolume = Current::of(generation)?.header().btrfs.subvolume;
    let filesystem = inode.follow(InodeSuper);
    let within = match filesystem.read::<u64>(SuperMagic) {
        BTRFS_MAGIC if subvolume != 0 => inode.plus(i64::from(subvolume) as u64).load(),
        magic if magic != BTRFS_MAGIC && is_local(magic) => 0,
        // A server may give the number to another file.
        _ => inode.0,
    };
    let file = MadeFile {
        device: filesystem.read(SuperDevice),
        generation: inode.read(InodeGeneration),
        inode: inode.read(InodeNumber),
        within,
    };
    Some(Key::new(8 * size_of::<MadeFile>() as u32, bytemuck::cast(file)))
}
