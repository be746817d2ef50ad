//! Notes each process's ties, and lists by session the processes that have any.
//!
//! The list outlives the programs. A change to its layout needs a new pin name.

use aya_ebpf::btf_maps::LpmTrie;
use aya_ebpf::btf_maps::lpm_trie::Key;
use aya_ebpf::macros::btf_map;
use rbac_common::limits::{TIED_PROCESSES, TIES};
use rbac_common::{
    Image, LISTING_BITS, Ops, Question, Row, TIES_NOTICE, Task, Ticket, Tie, listing,
};

use crate::cache::verdicts::{self, Mark};
use crate::sys::{Address, Current, NOTICES, TASKS, is_init, leader, opaque, rounds, swap_if};
use crate::task::session::own_ticket;

/// The one kind of map that the daemon can read in order, from a key on.
#[btf_map]
static TIED: LpmTrie<[u32; 3], u32, TIED_PROCESSES> = LpmTrie::new();

/// A [`Task`], as a global function takes it.
pub type Words = *mut [u64; size_of::<Task>() / 8];

pub fn words(process: &mut Task) -> Words {
    core::ptr::from_mut(process).cast()
}

pub fn process_in(words: Words) -> Option<&'static mut Task> {
    // SAFETY: each caller passes a task's storage, which lasts until the program returns. Where
    // threads race, its words change atomically.
    unsafe { words.cast::<Task>().as_mut() }
}

pub fn tie_at(process: &mut Task, index: u32) -> &mut Tie {
    &mut process.ties[opaque(index.into()) as usize % TIES]
}

/// For a mapping or a connection that has just been allowed. Nonzero if it cannot be noted.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_note_tie(question: u64) -> u32 {
    let question = Question(question);
    let Some(image) = Current::of(question.generation()) else { return 1 };
    let Some(row) = image.row(question.row()) else { return 1 };
    if row.has(Row::TIES) && row.needs_role(question.wanted()) {
        let Ok(ticket) = own_ticket() else { return 1 };
        let task = leader();
        if ticket.session() != 0 && !is_init(task.address()) {
            let Some(process) = TASKS.get_or_create(task) else { return 1 };
            if !tie(task.address(), process, ticket, Tie::new(row.label, question.wanted())) {
                return 1;
            }
        }
    }
    verdicts::mark(question, Mark::Tied);
    0
}

/// False if the process cannot be listed.
pub fn tie(task: Address, process: &mut Task, ticket: Ticket, tie: Tie) -> bool {
    rbac_add_tie(words(process), tie.0);
    list(task, process, ticket)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_add_tie(process: Words, new: u64) -> u32 {
    let Some(process) = process_in(process) else { return 0 };
    for index in rounds(TIES) {
        let Tie(word) = tie_at(process, index);
        let old = *word;
        if old == new || (old <= Tie::GONE.0 && swap_if(word, old, new)) {
            return 0;
        }
    }
    process.has_more_ties = 1;
    0
}

pub fn untie(process: &mut Task, tie: Tie) {
    rbac_untie(words(process), u64::MAX, tie.0);
}

pub fn untie_mappings(process: &mut Task) {
    rbac_untie(words(process), Ops::CONNECT.0.into(), 0);
    process.has_more_ties = 0;
}

pub fn untie_all(process: &mut Task) {
    rbac_untie(words(process), 0, 0);
    process.has_more_ties = 0;
}

/// Takes out each tie that has `bits` under `mask`.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_untie(process: Words, mask: u64, bits: u64) -> u32 {
    let Some(process) = process_in(process) else { return 0 };
    let mut left = 0;
    for index in rounds(TIES) {
        let tie = tie_at(process, index);
        if *tie == Tie::NONE {
            break;
        }
        let kept = opaque(if tie.0 & mask == bits { Tie::GONE.0 } else { tie.0 });
        if kept != tie.0 {
            tie.0 = kept;
        }
        left |= kept;
    }
    if left == Tie::GONE.0 {
        swap_if(&mut process.ties[0].0, Tie::GONE.0, Tie::NONE.0);
    }
    0
}

/// For a process that is being forked. False if it cannot be listed.
pub fn inherit(task: Address, child: &mut Task, parent: &mut Task) -> bool {
    child.has_more_ties = parent.has_more_ties;
    for index in rounds(TIES) {
        let tie = *tie_at(parent, index);
        if tie == Tie::NONE {
            break;
        }
        *tie_at(child, index) = tie;
    }
    list(task, child, child.ticket)
}

/// Moves the process to this ticket's part of the list, or out of it. False on failure.
pub fn list(task: Address, process: &mut Task, ticket: Ticket) -> bool {
    rbac_list(task.0, words(process), ticket.0) == 0
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_list(task: u64, process: Words, ticket: u64) -> u32 {
    let Some(process) = process_in(process) else { return 1 };
    let (old, new) = (process.listed_in, Ticket(ticket));
    if old.session() == new.session() {
        return 0;
    }
    if old.session() != 0 {
        // The daemon may have been first.
        let _ = TIED.remove(&key(old, task));
        process.listed_in = Ticket::NONE;
    }
    if new.session() == 0 {
        return 0;
    }
    if TIED.insert(&key(new, task), 0, 0).is_err() {
        return 1;
    }
    process.listed_in = new;
    if TIED.get(&key(new, 0)).is_some() {
        return 0;
    }
    if TIED.insert(&key(new, 0), 0, 0).is_err() {
        // So that the next try comes here again.
        process.listed_in = Ticket::NONE;
        return 1;
    }
    // The ring fills only without a daemon, and the next one reads the list.
    let _ = NOTICES.output(u64::from(TIES_NOTICE + new.slot()), 0);
    0
}

fn key(ticket: Ticket, task: u64) -> Key<[u32; 3]> {
    Key::new(LISTING_BITS, listing(ticket.slot(), task))
}
