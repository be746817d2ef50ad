//! Who can reach into a session from outside it: debuggers, and holders of a `/proc/PID/mem`.
//!
//! Either side's roles can change after such a way in was allowed, and no hook sees what a debugger
//! does. So the hooks remember both, and compare again at each verdict.
//!
//! The maps outlive the programs. A change to their layout needs new pin names.

use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST};
use aya_ebpf::btf_maps::{HashMap, InodeStorage};
use aya_ebpf::macros::btf_map;
use bytemuck::{Pod, Zeroable};
use rbac_common::kernel::Field::*;
use rbac_common::limits::{SESSIONS, TRACERS};
use rbac_common::{Task, Ticket};

use crate::cache::verdicts;
use crate::sys::abi::PF_EXITING;
use crate::sys::{Address, TASKS, Typed, current, fence, opaque, rounds, swap};
use crate::task::session::{own_ticket, ticket_of};

/// A task that may have gone since. Task storage can only be asked about one that a hook was given.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Noted {
    pub task: Address,
    /// Tells it from a later task at the same address.
    born: u64,
    /// Where its ticket is stored.
    ticket: Address,
    /// For a debugger, the session that it reaches into. For the owner of memory, its own then.
    session: Ticket,
}

impl Noted {
    fn set(&mut self, task: Typed, session: Ticket) -> bool {
        let Some(state) = TASKS.get_or_create(task) else { return false };
        self.ticket = Typed((&raw mut state.ticket).cast()).address();
        self.session = session;
        self.task = task.address();
        fence();
        self.born = task.address().read(TaskBorn);
        true
    }

    fn is_in(&self, ticket: u64) -> bool {
        self.session.session() == Ticket(ticket).session()
    }

    fn lives(&self) -> bool {
        !self.task.is_null()
            && self.task.read::<u64>(TaskBorn) == self.born
            && self.task.read::<u32>(TaskFlags) & PF_EXITING == 0
    }

    /// For the owner of memory, which other threads may keep alive.
    pub fn last_ticket(&self) -> Ticket {
        let now = self.ticket.load();
        fence();
        if self.lives() { now } else { self.session }
    }

    /// See [`Task::read_as`].
    pub fn read_as(&self) -> Ticket {
        let read_as = self.ticket.plus(core::mem::offset_of!(Task, read_as) as u64).load();
        fence();
        if self.lives() { read_as } else { Ticket::NONE }
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Tracers {
    /// Nonzero while a task writes.
    lock: u64,
    noted: [Noted; TRACERS],
}

/// By the slot of the session that is traced.
#[btf_map]
static TRACED: HashMap<u32, Tracers, SESSIONS, { BPF_F_NO_PREALLOC as usize }> = HashMap::new();

/// Too large for the stack.
static NO_TRACERS: Tracers = Tracers {
    lock: 0,
    noted: [Noted { task: Address::NULL, born: 0, ticket: Address::NULL, session: Ticket::NONE };
        TRACERS],
};

/// The owner of each `/proc/PID/mem` that another process has opened. An open file keeps its inode.
#[btf_map]
static MEMORIES: InodeStorage<Noted> = InodeStorage::new();

/// False if it could not be noted.
pub fn note_memory(inode: Typed, owner: Typed, ticket: Ticket) -> bool {
    // SAFETY: the verifier checks that `inode` is one. The value lasts until the program returns.
    let noted = unsafe { MEMORIES.get_or_insert_ptr_mut(inode.0.cast(), None).as_mut() };
    noted.is_some_and(|noted| noted.set(owner, ticket))
}

/// Where the [`Noted`] of an inode is; null if it has none.
pub fn owner_of_memory(inode: Typed) -> Address {
    // SAFETY: the verifier checks that `inode` is one.
    let noted = unsafe { MEMORIES.get_ptr_mut(inode.0.cast()) };
    if noted.is_null() { Address::NULL } else { Typed(noted.cast()).address() }
}

/// Notes that `tracer` is about to hold a task of `session`. False if there is no room.
pub fn note_tracer(tracer: Typed, session: Ticket) -> bool {
    let slot = session.slot();
    if TRACED.get_ptr(slot).is_none() {
        // If another task comes first, its entry serves. Any other failure shows below.
        #[expect(
            clippy::needless_borrows_for_generic_args,
            reason = "a copy would not fit the stack"
        )]
        let _ = TRACED.insert(slot, &NO_TRACERS, BPF_NOEXIST.into());
    }
    let mut index = rbac_place_for_tracer(session.0, tracer.address().0);
    if index == ALREADY {
        return true;
    }
    // SAFETY: the pointer is a live map value, and the lock keeps other writers off it.
    let Some(tracers) = TRACED.get_ptr_mut(slot).map(|it| unsafe { &mut *it }) else {
        return false;
    };
    if swap(&mut tracers.lock, 1) != 0 {
        return false;
    }
    index = rbac_place_for_tracer(session.0, tracer.address().0);
    let is_noted = index == ALREADY
        || (index != FULL
            && tracers.noted[opaque(index.into()) as usize % TRACERS].set(tracer, session));
    swap(&mut tracers.lock, 0);
    verdicts::forget_all();
    is_noted
}

const FULL: u32 = TRACERS as u32;
const ALREADY: u32 = FULL + 1;

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_place_for_tracer(session: u64, tracer: u64) -> u32 {
    let mut free = FULL;
    for index in rounds(TRACERS) {
        match rbac_living_tracer(session, index) {
            0 => free = opaque(index.into()) as u32,
            task if task == tracer => return ALREADY,
            _ => {}
        }
    }
    free
}

fn noted(session: Ticket, index: u32) -> Option<&'static Noted> {
    // SAFETY: the pointer is a live map value, and entries are never removed.
    let tracers = unsafe { &*TRACED.get_ptr(session.slot())? };
    Some(&tracers.noted[opaque(index.into()) as usize % TRACERS])
}

/// The task at this position among a session's tracers, or zero.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_living_tracer(session: u64, index: u32) -> u64 {
    match noted(Ticket(session), index) {
        Some(it) if it.is_in(session) && it.lives() => it.task.0,
        _ => 0,
    }
}

/// The ticket of that task if it holds any other now. Otherwise the daemon's, which is allowed all.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_tracing_ticket(session: u64, index: u32) -> u64 {
    let Some(it) = noted(Ticket(session), index) else { return Ticket::AGENT.0 };
    let (ticket, tracees) = (it.ticket.load(), it.task.member(TaskTracees));
    let is_foreign = it.is_in(session) && ticket != session;
    if is_foreign && tracees.load::<Address>() != tracees && it.lives() {
        ticket
    } else {
        Ticket::AGENT.0
    }
}

/// The same for all of a session's tracers together. Those of several sessions count as having no role.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_joint_tracing_ticket(session: u64) -> u64 {
    let mut joint = Ticket::AGENT.0;
    for index in rounds(TRACERS) {
        joint = rbac_join_tickets(joint, rbac_tracing_ticket(session, index));
    }
    joint
}

/// Not inlined, so that the verifier does not follow its branches in every round of a loop.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_join_tickets(first: u64, second: u64) -> u64 {
    match (Ticket(first), Ticket(second)) {
        (Ticket::AGENT, _) => second,
        (_, Ticket::AGENT) => first,
        _ if first == second => first,
        _ => Ticket::NONE.0,
    }
}

/// A session's tracers, and then for each of them whoever traces its session.
pub const HOLDERS: u32 = 2 * TRACERS as u32;

/// The ticket of one of a session's [`HOLDERS`]. A longer chain counts as having no role.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_holding_ticket(session: u64, index: u32) -> u64 {
    let first = rbac_tracing_ticket(session, index);
    if index < TRACERS as u32 || first == Ticket::AGENT.0 {
        return first;
    }
    let second = rbac_joint_tracing_ticket(first);
    let third = rbac_joint_tracing_ticket(second);
    if third == Ticket::AGENT.0 || third == first { second } else { Ticket::NONE.0 }
}

/// The same for the current task's session. A debugger that cannot be noted counts as having no role.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_ticket_of_tracer(index: u32) -> u64 {
    match own_ticket() {
        Ok(own) if index != 0 || rbac_note_own_tracer(own.0) == 0 => {
            rbac_holding_ticket(own.0, index)
        }
        _ => Ticket::NONE.0,
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_pid_of_tracer(index: u32) -> u32 {
    own_ticket().map_or(0, |own| pid_of(own, index))
}

pub fn pid_of(session: Ticket, index: u32) -> u32 {
    Address(rbac_living_tracer(session.0, index)).read(TaskProcess)
}

/// Nonzero if the current task's session may have tracers. The task's memos are then dropped.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_tracers() -> u32 {
    let has_none = |own: Ticket| TRACED.get_ptr(own.slot()).is_none() || has_no_living_tracer(own);
    if let Ok(own) = own_ticket()
        && (own.session() == 0 || (rbac_note_own_tracer(own.0) == 0 && has_none(own)))
    {
        return 0;
    }
    verdicts::rbac_forget_verdicts(current().address().0);
    1
}

fn has_no_living_tracer(session: Ticket) -> bool {
    for index in rounds(TRACERS) {
        if rbac_living_tracer(session.0, index) != 0 {
            return false;
        }
    }
    true
}

/// For a debugger that came before the current task joined its session, `own`. Zero on success.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_note_own_tracer(own: u64) -> u32 {
    if current().read::<u32>(TaskTraced) == 0 {
        return 0;
    }
    let (own, tracer) = (Ticket(own), current().follow(TaskTracer));
    if tracer.is_null() {
        return 1;
    }
    let Ok(theirs) = ticket_of(tracer) else { return 1 };
    u32::from(theirs != own && !note_tracer(tracer, own))
}
