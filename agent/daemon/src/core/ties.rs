//! Ends the mappings and connections that have outlived the roles that made them.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::Result;
use bytemuck::Zeroable;
use rbac_common::{Action, Actor, MoveReport, Ops, Row, Task, Ticket, Tie, Verdict};
use rbac_terms::SECOND;

use super::agenda::Look;
use super::{Alarm, Core};
use crate::kernel::InUse;
use crate::syscalls::{Process, disconnect, pids};

/// How long the core waits for what it has killed to exit. It runs none of its own code either way.
const PATIENCE: Duration = Duration::from_millis(250);
/// A process may have forked just before it was killed.
const ROUNDS: usize = 4;

/// A tie, under the image in force.
#[derive(Clone, Copy)]
enum Standing {
    Allowed(Row),
    Lost(Row),
    /// Its object has gone, or does not end its ties.
    Loose,
}

impl Core {
    /// After a start, a reload or a sweep. Processes may have files mapped from before they had the role for them.
    pub(super) fn look_at_every_process(&mut self) {
        let mut round = Round::default();
        pids().filter(|pid| *pid != 1).for_each(|pid| self.look_at(pid, None, &mut round));
        round.wait();
        let slots = self.kernel.tied.slots();
        self.look_at_sessions(slots.iter().flatten().copied().collect());
        if let Some(error) = round.fault.or(slots.err()) {
            self.raise_ties(&error);
        }
    }

    /// At these, whose roles may have changed, and at those whose time has come.
    pub(super) fn look_at_sessions(&mut self, slots: Vec<u32>) {
        let mut looks: BTreeMap<u32, Look> = self.agenda.due(self.engine.now()).collect();
        looks.extend(slots.into_iter().map(|slot| (slot, Look::First)));
        if !looks.is_empty() {
            self.take_looks(looks);
        }
    }

    fn take_looks(&mut self, looks: BTreeMap<u32, Look>) {
        let (mut round, mut seen, mut is_settled) = (Round::default(), BTreeSet::new(), true);
        for _ in 0..ROUNDS {
            for (&slot, &look) in &looks {
                let pids =
                    self.kernel.tied.tasks_in(slot).and_then(|it| self.kernel.tasks.pids_at(it));
                let pids = pids.map_err(|error| round.fault = Some(error)).unwrap_or_default();
                let unseen = pids.into_iter().filter(|pid| seen.insert(*pid));
                unseen.for_each(|pid| self.look_at(pid, Some(look), &mut round));
            }
            if !round.wait() {
                break;
            }
            is_settled = false;
        }
        for (slot, look) in looks {
            let again = match look {
                _ if round.fault.is_some() => Some(Look::First),
                Look::Second if is_settled => None,
                _ => Some(Look::Second),
            };
            round.fault = self.plan_look(slot, again).err().or(round.fault);
        }
        match round.fault {
            Some(error) => self.raise_ties(&error),
            None => _ = self.alarms.end(Alarm::Ties),
        }
    }

    pub fn stop_checking_sends(&self) -> Result<()> {
        self.kernel.stop_checking_sends()
    }

    pub(super) fn raise_ties(&self, error: &anyhow::Error) {
        let message = format!("a mapping or a connection may outlive its role: {error:#}");
        self.alarms.raise(Alarm::Ties, message);
    }

    /// At its next loss, or `again` in a second.
    fn plan_look(&mut self, slot: u32, again: Option<Look>) -> Result<()> {
        let session = self.slots.get(&slot).and_then(|id| self.engine.session(*id).ok());
        let loss = session.and_then(|it| self.publisher.next_loss(&self.engine, it));
        if session.is_none() && again != Some(Look::First) {
            self.agenda.remove(slot);
            return self.kernel.tied.forget(slot);
        }
        if again.is_none() {
            self.publisher.note_whole(slot, loss);
        }
        let next = [loss.zip(Some(Look::First)), Some(self.engine.now().plus(SECOND)).zip(again)];
        self.agenda.set(slot, next.into_iter().flatten().min());
        Ok(())
    }

    /// With no `look`, it also notes what the process has and may use.
    fn look_at(&mut self, pid: u32, look: Option<Look>, round: &mut Round) {
        let Ok(process) = Process::open(pid) else { return };
        match self.cut_ties(pid, &process, look) {
            Ok(true) => round.killed.push(process),
            Err(error) if process.is_alive() => round.fault = Some(error),
            _ => {}
        }
    }

    /// Returns whether it has killed the process.
    fn cut_ties(&mut self, pid: u32, process: &Process, look: Option<Look>) -> Result<bool> {
        let task = self.kernel.tasks.read(process)?;
        let ticket = if task.listed_in.session() == 0 { task.ticket } else { task.listed_in };
        let actor = Actor { ticket, program: self.kernel.program_of(process)? };
        let noted = task.ties.into_iter().take_while(|tie| *tie != Tie::NONE);
        let doubted: Vec<(Tie, Standing)> = (noted.clone().filter(|tie| *tie != Tie::GONE))
            .map(|tie| (tie, self.standing(actor, tie)))
            .filter(|(_, standing)| !matches!(standing, Standing::Allowed(_)))
            .collect();
        // Another grant may allow what is doubted, and is then what it must end with.
        let adopts = (look.is_none() || !doubted.is_empty()) && ticket.session() != 0;
        let rests_on_owners = noted.clone().any(|tie| tie.ops().intersects(Ops::OWNED));
        if doubted.is_empty() && task.has_more_ties == 0 && !adopts && !rests_on_owners {
            return Ok(false);
        }
        for InUse { tie, descriptor } in self.kernel.tasks.in_use(process)? {
            let standing = self.standing(actor, tie);
            if let Some(row) = lost_row(&task, &doubted, tie, standing) {
                let disconnected = descriptor.and_then(|it| self.disconnect(process, it, tie).ok());
                if disconnected != Some(false) {
                    self.log_end(pid, ticket, &row, tie);
                }
                if disconnected.is_none() {
                    process.kill()?;
                    return Ok(true);
                }
            } else if let Standing::Allowed(row) = standing
                && adopts
                && row.needs_role(tie.ops())
            {
                self.kernel.tasks.tie(process, tie)?;
            }
        }
        // One that has left its session gets no second look.
        if look == Some(Look::Second) || ticket.session() == 0 {
            doubted.iter().try_for_each(|(tie, _)| self.kernel.tasks.untie(process, *tie))?;
        }
        Ok(false)
    }

    /// False if the process has closed it by itself. Its number may be another's by now.
    fn disconnect(&mut self, process: &Process, descriptor: i32, tie: Tie) -> Result<bool> {
        let socket = match process.descriptor(descriptor) {
            Err(rustix::io::Errno::BADF) => return Ok(false),
            socket => socket?,
        };
        let is_it = self.kernel.tasks.is_connection(socket.as_fd(), tie)?;
        if is_it {
            disconnect(socket.as_fd())?;
        }
        Ok(is_it)
    }

    fn standing(&self, actor: Actor, tie: Tie) -> Standing {
        match self.publisher.row_of(tie) {
            Some(row) if self.publisher.denies(&self.engine, actor, &row, tie.ops()) => {
                Standing::Lost(row)
            }
            Some(row) => Standing::Allowed(row),
            None => Standing::Loose,
        }
    }

    /// As the hooks would.
    fn log_end(&mut self, pid: u32, ticket: Ticket, row: &Row, tie: Tie) {
        let mut entry = MoveReport::zeroed();
        let event = &mut entry.report.event;
        let action = if tie.is_connection() { Action::EndConnection } else { Action::EndMapping };
        (event.wall, event.label, event.session) =
            (self.engine.now().0, row.label, ticket.session());
        (event.ops, event.action, event.verdict) =
            (tie.ops().0, action as u32, Verdict::Deny as u32);
        event.mode = if tie.is_connection() { libc::S_IFSOCK } else { libc::S_IFREG };
        event.pid = pid;
        event.uid = std::fs::metadata(format!("/proc/{pid}")).map_or(u32::MAX, |it| it.uid());
        let name = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
        event.comm.iter_mut().zip(name.trim_ascii_end()).for_each(|(to, from)| *to = *from);
        let record = self.record_of_denial(&self.engine.clone(), &entry);
        self.audit.write(Vec::from_iter(record), None);
    }
}

/// The object for which a mapping or a connection must end. A reload may have moved a file to another object
/// than the one that was noted, so only a process that has used no role keeps what it had before the policy.
fn lost_row(task: &Task, doubted: &[(Tie, Standing)], tie: Tie, now: Standing) -> Option<Row> {
    let is_alike = |it: &Tie| *it > Tie::GONE && it.is_connection() == tie.is_connection();
    let mut alike = doubted.iter().filter(|(it, _)| is_alike(it));
    match now {
        Standing::Lost(row) if task.has_more_ties != 0 || task.ties.iter().any(is_alike) => {
            Some(row)
        }
        // A file whose object cannot be told may be in any.
        Standing::Loose if tie.object() == 0 => alike.find_map(|(_, standing)| match standing {
            Standing::Lost(row) => Some(*row),
            _ => None,
        }),
        _ => None,
    }
}

/// One pass over some processes.
#[derive(Default)]
struct Round {
    killed: Vec<Process>,
    fault: Option<anyhow::Error>,
}

impl Round {
    /// Returns whether any was killed.
    fn wait(&mut self) -> bool {
        let deadline = std::time::Instant::now() + PATIENCE;
        self.killed.iter().for_each(|process| process.wait(deadline));
        !std::mem::take(&mut self.killed).is_empty()
    }
}
