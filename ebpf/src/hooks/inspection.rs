//! Tells the daemon what a process has mapped and connected to. `/proc` would make it wait for the
//! process's locks and filesystems.

use core::ops::ControlFlow::{self, Break, Continue};

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::{Command, Image, Ops, Place, Question, Repeat, Row, Task, Ticket, Tie};

use super::guard::{Outcome, Refusal, enforce, label};
use super::mappings::dentry_above;
use super::sockets::{rbac_bound_to, rbac_server_of};
use crate::cache::verdicts;
use crate::path::locate::{place_of, real_dentry};
use crate::path::ports::{self, endpoint_of, is_tcp, rbac_place_of_endpoint};
use crate::sys::abi::*;
use crate::sys::{
    Address, Current, Generation, TASKS, Typed, attendant, caches, current, exists,
    pointer_argument, rounds, steps, swap,
};
use crate::task::programs::PROGRAMS;
use crate::task::session::state_of;
use crate::task::standing::rbac_standing;
use crate::task::ties;

/// How many files one command passes by.
const FILES: usize = 16;

/// Carries out [`Command::ATTEND`] and the verbs after it.
#[lsm(hook = "task_kill")]
pub fn serve_ties(context: LsmContext) -> i32 {
    let Ok(Some(agent)) = state_of(current()) else { return 0 };
    if agent.command.verb < Command::ATTEND {
        return 0;
    }
    enforce(|image| serve(image, agent, pointer_argument::<0>(&context)))
}

fn serve(image: &Current, agent: &mut Task, target: Typed) -> Outcome {
    let label = agent.command.label;
    match agent.command.verb {
        Command::ATTEND => attend(current().address()),
        Command::FIND_PID => agent.command.label = Address(label).read::<u32>(TaskProcess).into(),
        Command::FIND_TIE => {
            let ticket = TASKS.get(target).map_or(Ticket::NONE, |it| it.ticket);
            find_tie(image.generation(), agent, target.address(), ticket);
        }
        Command::FIND_PROGRAM => agent.command.label = find_program(image, target),
        verb => {
            let process = TASKS.get_or_create(target).ok_or(Refusal::OutOfMemory)?;
            if verb == Command::UNTIE {
                ties::untie(process, Tie(label));
            } else if !ties::tie(target.address(), process, process.ticket, Tie(label)) {
                return Err(Refusal::OutOfMemory);
            }
        }
    }
    agent.command.outcome = Command::DONE;
    Ok(())
}

fn find_program(image: &Current, process: Typed) -> u64 {
    let execs = process.read::<u64>(TaskExecs);
    let Some(program) = PROGRAMS.get(process).filter(|it| it.execs == execs && it.label != 0)
    else {
        return 0;
    };
    let binary = living_thread(process.address()).follow(TaskMemory).follow(MemoryExe);
    let place = place_of(image, real_dentry(binary));
    // It may be just exiting, or the file's links being searched for.
    if place.row() != Row::UNKNOWN
        && label(image, place.row()) != program.label
        && program.execs == execs
    {
        program.label = 0;
        verdicts::forget_all();
    }
    program.label
}

fn attend(daemon: Address) {
    // SAFETY: both words are in a live map. The second changes only atomically.
    unsafe {
        (*caches()).mount_namespace = daemon.follow(TaskNamespaces).follow(NamespacesMounts).0;
        swap(&mut *attendant(), daemon.0);
    }
}

fn find_tie(generation: u32, agent: &mut Task, process: Address, ticket: Ticket) {
    if !exists(MemoryTree) && agent.command.label == 0 {
        (agent.found[0], agent.command.label) = (Tie::new(0, Ops::READ), Command::DESCRIPTORS);
        return;
    }
    for _ in rounds(FILES) {
        let ops = rbac_next_use(process.0, ties::words(agent));
        for Tie(found) in &mut agent.found {
            let question = rbac_question_of_use(generation, *found, ops);
            *found = rbac_tie_to(question, *found, ticket.0, process.0);
        }
        let tie = agent.found[0].0;
        if ops == 0 || agent.found[1] != Tie::NONE || (tie != 0 && tie != agent.command.ticket.0) {
            break;
        }
    }
}

/// With these, what was found is a TCP socket and no dentry.
const OF_TCP: Ops = Ops(Ops::CONNECT.0 | Ops::BEYOND_FILE.0);

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_question_of_use(generation: u32, dentry: u64, ops: u32) -> u64 {
    let place = match Current::of(generation) {
        _ if dentry == 0 => Place::OUTSIDE,
        None => Place::UNKNOWN,
        Some(_) if Ops(ops) == OF_TCP => Place(rbac_place_of_connection(generation, dentry)),
        Some(image) => place_of(&image, Address(dentry)),
    };
    Question::new(generation, place.row(), Ops(ops)).0
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_place_of_connection(generation: u32, sock: u64) -> u32 {
    rbac_place_of_endpoint(generation, ports::words(&mut endpoint_of(Address(sock))), sock)
}

/// None for a dentry that is null, or in no object.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_tie_to(question: u64, dentry: u64, ticket: u64, task: u64) -> u64 {
    if dentry == 0 {
        return Tie::NONE.0;
    }
    let (standing, question) =
        (Ops(rbac_standing(question, dentry, ticket, task)), Question(question));
    let (image, ops) = (Current::of(question.generation()), question.wanted());
    match image.as_ref().and_then(|it| it.row(question.row())) {
        Some(row)
            if row.object == Row::OUTSIDE || (ops == Ops::CONNECT && !row.has(Row::SOCKETS)) =>
        {
            Tie::NONE.0
        }
        row => Tie::new(row.map_or(0, |it| it.label), ops.plain() | standing).0,
    }
}

/// Moves the command's position on, and leaves up to two dentries where their ties will be, since the stack
/// has no room. Returns what their use needs.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_next_use(process: u64, agent: ties::Words) -> u32 {
    let Some(agent) = ties::process_in(agent) else { return 0 };
    agent.found = [Tie::NONE; 2];
    let (position, [Tie(real), Tie(above)]) = (&mut agent.command.label, &mut agent.found);
    let (task, null) = (living_thread(Address(process)), Address::NULL);
    let mut cursor = Cursor {
        task,
        position: *position,
        node: null,
        index: 0,
        last: 0,
        area: null,
        server: null,
    };
    Generation(0).repeat(&mut cursor);
    *position = cursor.position;
    if !cursor.server.is_null() {
        if is_tcp(cursor.server) {
            *real = cursor.server.0;
            return OF_TCP.0;
        }
        *real = rbac_bound_to(cursor.server.0);
        return Ops::CONNECT.0;
    }
    if cursor.area.is_null() {
        return 0;
    }
    let (file, flags) = (cursor.area.follow(AreaFile), cursor.area.read::<u64>(AreaFlags));
    (*real, *above) = (real_dentry(file).0, dentry_above(file).0);
    let is_program = file.read::<u32>(FileFlags) & OPENED_TO_EXECUTE != 0;
    let ops = Ops::READ.when(!is_program)
        | Ops::WRITE.when(flags & VM_SHARED != 0)
        | Ops::EXECUTE.when(is_program || flags & PROT_EXEC != 0);
    ops.0
}

/// The first thread may have exited before the others.
fn living_thread(first: Address) -> Address {
    let second = first.follow(TaskThreads).container(TaskThreads);
    let is_second =
        first.follow(TaskMemory).is_null() && second.follow(TaskSignal) == first.follow(TaskSignal);
    if is_second { second } else { first }
}

steps!(rbac_step_cursor, Cursor, |_, cursor| cursor.step().is_break());

/// Goes through a process's memory, and then its descriptors.
#[repr(C)]
pub struct Cursor {
    task: Address,
    position: u64,
    /// A node of the maple tree of its areas, one of that node's slots, and the last address in the node.
    node: Address,
    index: u64,
    last: u64,
    /// What it has stopped at. For TCP, the server is the socket's own end.
    area: Address,
    server: Address,
}

/// A pointer to a node has the node's kind in its low byte.
const NODE_BITS: u64 = 0xff;
const LEAF: u64 = 1;
const BRANCH: u64 = 3;

impl Cursor {
    fn step(&mut self) -> ControlFlow<()> {
        if self.position >= Command::DESCRIPTORS {
            return self.try_descriptor();
        }
        if !self.node.is_null() {
            return self.try_slot();
        }
        (self.node, self.index, self.last) =
            (self.task.follow(TaskMemory).follow(MemoryTree), 0, u64::MAX);
        if self.node.is_null() {
            self.position = Command::DESCRIPTORS;
        }
        Continue(())
    }

    /// A node has its parent, the last address of each slot but its last, and then the slots.
    fn try_slot(&mut self) -> ControlFlow<()> {
        let (node, kind) = (Address(self.node.0 & !NODE_BITS), self.node.0 >> 3 & 0xf);
        // Both, or the compiler would choose between the placeholders at run time.
        let (of_branch, of_leaf) = (node.member(BranchSlots), node.member(LeafSlots));
        let slots = if kind == BRANCH { of_branch } else { of_leaf };
        let pivot = node.plus(8 + 8 * self.index);
        let last = match if pivot.0 < slots.0 { pivot.load() } else { 0u64 } {
            0 => self.last,
            last => last,
        };
        let entry: Address = slots.plus(8 * self.index).load();
        self.index += 1;
        if last == self.last {
            self.node = Address::NULL;
        }
        if last < self.position {
            return Continue(());
        }
        if kind != LEAF {
            (self.node, self.index, self.last) = (entry, 0, last);
            return Continue(());
        }
        self.position = last.min(Command::DESCRIPTORS - 1) + 1;
        if entry.is_null() || entry.follow(AreaFile).is_null() {
            return Continue(());
        }
        self.area = entry;
        Break(())
    }

    fn try_descriptor(&mut self) -> ControlFlow<()> {
        let (table, number) =
            (self.task.follow(TaskFiles).follow(FilesTable), self.position - Command::DESCRIPTORS);
        if number >= table.read::<u32>(TableSize).into() {
            self.position = Command::END;
            return Break(());
        }
        self.position += 1;
        let file: Address = table.follow(TableFiles).plus(8 * number).load();
        if !file.is_null()
            && file.follow(FileInode).follow(InodeSuper).read::<u64>(SuperMagic) == SOCKFS_MAGIC
        {
            let socket = file.follow(FilePrivate);
            let sock = socket.follow(SocketState);
            self.server = if is_tcp(sock) { sock } else { Address(rbac_server_of(socket.0)) };
        }
        if self.server.is_null() { Continue(()) } else { Break(()) }
    }
}
