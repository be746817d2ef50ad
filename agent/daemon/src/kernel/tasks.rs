//! Tasks' sessions, and the commands that the hooks carry out for the daemon.

use std::collections::BTreeSet;
use std::ffi::CStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use aya::maps::{Array, HashMap, IterableMap, Map, MapData, MapError};
use bytemuck::Zeroable;
use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;
use rbac_common::kernel::BtrfsLayout;
use rbac_common::{Command, Identity, Task, TaskCount, Ticket, Tie};

use super::Plain;
use crate::syscalls::{self, Process};

pub enum Joined {
    Yes,
    /// A debugger holds the process.
    Traced,
}

/// The kernel's view of one file.
pub struct Identified {
    pub identity: Identity,
    pub label: u64,
}

/// A mapping or a connection that is there now.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct InUse {
    pub tie: Tie,
    /// Of a connection.
    pub descriptor: Option<i32>,
}

pub struct Tasks {
    /// Task storage is read and written like a hash map whose keys are pidfds.
    storage: HashMap<MapData, i32, Plain<Task>>,
    own: Process,
}

impl Tasks {
    /// Also marks this process as the agent. It must have no other thread yet.
    pub fn claim(storage: MapData) -> Result<Self> {
        let mut tasks = Self {
            storage: Map::HashMap(storage).try_into()?,
            own: Process::open(std::process::id())?,
        };
        tasks.store(Command::default())?;
        Ok(tasks)
    }

    pub fn exemption(&self) -> Result<Exemption> {
        Ok(Exemption(Arc::new(self.storage.map().fd().as_fd().try_clone_to_owned()?)))
    }

    pub fn ticket(&self, process: &Process) -> Result<Ticket> {
        Ok(self.read(process)?.ticket)
    }

    /// Whether it runs the very program that its unit names.
    pub fn is_first_program(&self, process: &Process) -> Result<bool> {
        Ok(self.read(process)?.first_program != 0)
    }

    /// Signals each thread under the command, and returns its outcome.
    pub(super) fn command_each(&mut self, command: Command, threads: &[u32]) -> Result<u32> {
        // A thread may have exited.
        let signal_all = || threads.iter().for_each(|thread| _ = syscalls::probe_thread(*thread));
        Ok(self.command(command, signal_all)?.0.command.outcome)
    }

    /// For those that began before there was any storage to inherit.
    pub(super) fn exempt_own_threads(&mut self) -> Result<()> {
        let join = Command { verb: Command::JOIN, ticket: Ticket::AGENT, ..Command::default() };
        for entry in std::fs::read_dir("/proc/self/task")? {
            let thread = entry?.file_name().to_string_lossy().parse()?;
            self.command_each(join, &[thread])?;
        }
        Ok(())
    }

    pub fn join(
        &mut self,
        process: &Process,
        ticket: Ticket,
        refuse_traced: bool,
    ) -> Result<Joined> {
        let command = Command {
            verb: Command::JOIN,
            ticket,
            refuse_traced: refuse_traced.into(),
            ..Command::default()
        };
        let (done, sent) = self.command(command, || process.probe())?;
        match done.command.outcome {
            Command::DONE => Ok(Joined::Yes),
            Command::TRACED => Ok(Joined::Traced),
            _ => bail!("the kernel did not move the process to its session ({sent:?})"),
        }
    }

    /// The debuggers from other sessions that hold a process of `session`, each with its pid.
    pub fn tracers(&mut self, session: Ticket) -> Result<Vec<(u32, Ticket)>> {
        let (mut tracers, mut position) = (Vec::new(), 0);
        let own = Process::open(std::process::id())?;
        loop {
            let command = Command {
                verb: Command::FIND_TRACER,
                ticket: session,
                label: position,
                ..Command::default()
            };
            let done = self.command(command, || own.probe())?.0.command;
            if done.outcome != Command::TRACED {
                return Ok(tracers);
            }
            tracers.push(((done.label >> 32) as u32, done.ticket));
            position = done.label & u64::from(u32::MAX);
        }
    }

    /// From now until this process exits, the hooks leave the ties to it.
    pub fn attend(&mut self) -> Result<()> {
        self.ask(&Process::open(std::process::id())?, asking(Command::ATTEND, 0)).map(drop)
    }

    /// The pids of the tasks at these addresses. One that has gone may give any.
    pub fn pids_at(&mut self, tasks: Vec<u64>) -> Result<BTreeSet<u32>> {
        let mut pids = BTreeSet::new();
        for task in tasks {
            let own = Process::open(std::process::id())?;
            pids.insert(self.ask(&own, asking(Command::FIND_PID, task))?.command.label as u32);
        }
        Ok(pids)
    }

    /// What the process has of any object.
    pub fn in_use(&mut self, process: &Process) -> Result<BTreeSet<InUse>> {
        let (mut all, mut position, mut known) = (BTreeSet::new(), 0, Tie::NONE);
        while position != Command::END {
            let found;
            (found, position) = self.find_tie(process, position, known)?;
            let descriptor = position.checked_sub(Command::DESCRIPTORS + 1).map(|it| it as i32);
            all.extend(
                found
                    .into_iter()
                    .filter(|tie| *tie != Tie::NONE)
                    .map(|tie| InUse { tie, descriptor }),
            );
            known =
                if found[0] == Tie::NONE || found[0].is_connection() { known } else { found[0] };
        }
        Ok(all)
    }

    /// Whether one of this process's own descriptors is that kind of connection.
    pub fn is_connection(&mut self, descriptor: BorrowedFd, tie: Tie) -> Result<bool> {
        let position = Command::DESCRIPTORS + descriptor.as_raw_fd() as u64;
        let ([found, _], next) =
            self.find_tie(&Process::open(std::process::id())?, position, Tie::NONE)?;
        Ok(found.without_standing() == tie.without_standing() && next == position + 1)
    }

    /// Also returns the next position.
    fn find_tie(
        &mut self,
        process: &Process,
        position: u64,
        known: Tie,
    ) -> Result<([Tie; 2], u64)> {
        let command = Command { ticket: Ticket(known.0), ..asking(Command::FIND_TIE, position) };
        let Task { command, found, .. } = self.ask(process, command)?;
        ensure!(command.label > position, "the kernel cannot go through a process's memory");
        Ok((found, command.label))
    }

    pub(super) fn program_of(&mut self, process: &Process) -> Result<u64> {
        Ok(self.ask(process, asking(Command::FIND_PROGRAM, 0))?.command.label)
    }

    pub fn tie(&mut self, process: &Process, tie: Tie) -> Result<()> {
        self.ask(process, asking(Command::TIE, tie.0)).map(drop)
    }

    pub fn untie(&mut self, process: &Process, tie: Tie) -> Result<()> {
        self.ask(process, asking(Command::UNTIE, tie.0)).map(drop)
    }

    /// Returns this process's own storage, which has the answer.
    fn ask(&mut self, target: &Process, command: Command) -> Result<Task> {
        let (own, sent) = self.command(command, || target.probe())?;
        sent?;
        ensure!(own.command.outcome == Command::DONE, "the hooks do not answer");
        Ok(own)
    }

    /// The hook refuses the open, so even a device or a FIFO is safe to ask about. The inner
    /// result is the open's own where it never reached the hook.
    pub fn identify(
        &mut self,
        directory: BorrowedFd,
        name: &CStr,
        btrfs: BtrfsLayout,
    ) -> Result<Result<Identified, Errno>> {
        let flags = OFlag::O_RDONLY
            | OFlag::O_NONBLOCK
            | OFlag::O_NOFOLLOW
            | OFlag::O_NOCTTY
            | OFlag::O_CLOEXEC
            | OFlag::from_bits_retain(Command::IDENTIFY_FLAG as i32);
        let command = Command { verb: Command::IDENTIFY, btrfs, ..Command::default() };
        Ok(match self.command(command, || openat(directory, name, flags, Mode::empty()))? {
            (Task { command: done, .. }, Err(Errno::EACCES)) if done.outcome == Command::DONE => {
                Ok(Identified { identity: done.identity, label: done.label })
            }
            (_, opened) => Err(opened.err().unwrap_or(Errno::ENOSYS)),
        })
    }

    /// `act` must run on the main thread, which is the one that a pidfd names.
    fn command<T>(&mut self, command: Command, act: impl FnOnce() -> T) -> Result<(Task, T)> {
        self.store(command)?;
        let result = act();
        let done = self.read(&self.own);
        self.store(Command::default())?;
        Ok((done?, result))
    }

    pub fn read(&self, process: &Process) -> Result<Task> {
        match self.storage.get(&process.key(), 0) {
            Ok(Plain(task)) => Ok(task),
            Err(MapError::KeyNotFound) => Ok(Task::zeroed()),
            Err(error) => Err(error).context("cannot read a process's session"),
        }
    }

    fn store(&mut self, command: Command) -> Result<()> {
        // Started from inside a session, the daemon still counts towards it until it exits.
        let counted = self.read(&self.own)?.counted;
        let task = Task { ticket: Ticket::AGENT, counted, command, ..Task::zeroed() };
        self.storage.insert(self.own.key(), Plain(task), 0).context("cannot write to task storage")
    }
}

fn asking(verb: u32, label: u64) -> Command {
    Command { verb, label, ..Command::default() }
}

/// The means for a child of the daemon to be as free of the policy as the daemon is.
#[derive(Clone)]
pub struct Exemption(Arc<OwnedFd>);

impl Exemption {
    /// Of the map that [`Tasks::claim`] takes.
    pub fn descriptor(&self) -> io::Result<OwnedFd> {
        self.0.try_clone()
    }

    /// Reads any process's, on any thread.
    pub fn tickets(&self) -> Result<impl Fn(&Process) -> Option<Ticket> + use<>> {
        let storage = self.storage()?;
        Ok(move |process: &Process| Some(storage.get(&process.key(), 0).ok()?.0.ticket))
    }

    fn storage(&self) -> Result<HashMap<MapData, i32, Plain<Task>>> {
        Ok(Map::HashMap(MapData::from_fd(self.descriptor()?)?).try_into()?)
    }

    /// To be called between fork and exec. It only makes system calls.
    pub fn claim_later(&self) -> Result<impl FnMut() -> io::Result<()> + Send + Sync + use<>> {
        let mut storage = self.storage()?;
        Ok(move || {
            let (own, task) = (
                Process::open(std::process::id())?,
                Task { ticket: Ticket::AGENT, ..Task::zeroed() },
            );
            storage.insert(own.key(), Plain(task), 0).map_err(|_| io::Error::last_os_error())
        })
    }
}

pub struct TaskCounts(pub Array<MapData, Plain<TaskCount>>);

impl TaskCounts {
    pub fn of(&self, slot: u32) -> Result<TaskCount> {
        Ok(self.0.get(&slot, 0).context("cannot count a session's tasks")?.0)
    }
}
