//! Ends the mappings and connections that have outlived the roles that made them.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::Result;
use bytemuck::Zeroable;
use rbac_common::{Action, MoveReport, Row, Task, Ticket, Tie, Verdict};
use rbac_terms::SECOND;

use super::agenda::Look;
use super::{Alarm, Core};
use crate::kernel::InUse;
use crate::syscalls::{Process, pids};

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
        let mut killed = Vec::new();
        let looked = pids().filter(|pid| *pid != 1).map(|pid| self.look_at(pid, None, &mut killed));
        let fault = looked.filter_map(Result::err).last();
        wait_for(killed);
        let slots = self.kernel.tied.slots();
        self.kernel.has_timed_ties = false;
        self.look_at_sessions(slots.iter().flatten().copied().collect());
        if let Some(error) = fault.or(slots.err()) {
            self.raise_ties(&error);
        }
    }

    /// At these, whose roles may have changed, and at those whose time has come.
    pub(super) fn look_at_sessions(&mut self, slots: Vec<u32>) {
        let now = self.engine.now();
        let mut looks: BTreeMap<u32, Look> = self.agenda.due(now).collect();
        looks.extend(slots.into_iter().map(|slot| (slot, Look::First)));
        let (had_timed_ties, mut fault) = (self.kernel.has_timed_ties, None);
        for (&slot, &look) in &looks {
            let looked = self.look_at_session(slot, look);
            let session = self.slots.get(&slot).and_then(|id| self.engine.session(*id).ok());
            let loss = session.and_then(|it| self.publisher.next_loss(&self.engine, it));
            self.kernel.has_timed_ties |= loss.is_some();
            let again = match looked {
                Ok(()) if session.is_none() => {
                    self.agenda.remove(slot);
                    fault = self.kernel.tied.forget(slot).err().or(fault);
                    continue;
                }
                Ok(()) => (look == Look::First).then_some(Look::Second),
                Err(error) => {
                    fault = Some(error);
                    Some(Look::First)
                }
            };
            let next = [loss.zip(Some(Look::First)), Some(now.plus(SECOND)).zip(again)];
            self.agenda.set(slot, next.into_iter().flatten().min());
        }
        if self.kernel.has_timed_ties && !had_timed_ties {
            fault = self.kernel.provide(self.survey.needs()).err().or(fault);
        }
        match fault {
            Some(error) => self.raise_ties(&error),
            None if looks.is_empty() => {}
            None => _ = self.alarms.end(Alarm::Ties),
        }
    }

    pub(super) fn raise_ties(&self, error: &anyhow::Error) {
        let message = format!("a mapping or a connection may outlive its role: {error:#}");
        self.alarms.raise(Alarm::Ties, message);
    }

    fn look_at_session(&mut self, slot: u32, look: Look) -> Result<()> {
        let mut seen = BTreeSet::new();
        for _ in 0..ROUNDS {
            let pids = self.kernel.tasks.pids_at(self.kernel.tied.tasks_in(slot)?)?;
            let mut killed = Vec::new();
            let unseen = pids.into_iter().filter(|pid| seen.insert(*pid));
            let looked = unseen.map(|pid| self.look_at(pid, Some(look), &mut killed));
            let (fault, is_over) = (looked.filter_map(Result::err).last(), killed.is_empty());
            wait_for(killed);
            if fault.is_some() || is_over {
                return fault.map_or(Ok(()), Err);
            }
        }
        Ok(())
    }

    /// With no `look`, it also notes what the process has and may use.
    fn look_at(&mut self, pid: u32, look: Option<Look>, killed: &mut Vec<Process>) -> Result<()> {
        let Ok(process) = Process::open(pid) else { return Ok(()) };
        match self.cut_ties(pid, &process, look) {
            Ok(true) => killed.push(process),
            Err(error) if process.is_alive() => return Err(error),
            _ => {}
        }
        Ok(())
    }

    /// Returns whether it has killed the process.
    fn cut_ties(&mut self, pid: u32, process: &Process, look: Option<Look>) -> Result<bool> {
        let task = self.kernel.tasks.read(process)?;
        let ticket = if task.listed_in.session() == 0 { task.ticket } else { task.listed_in };
        let noted = task.ties.into_iter().take_while(|tie| *tie != Tie::NONE);
        let doubted: Vec<(Tie, Standing)> = (noted.filter(|tie| *tie != Tie::GONE))
            .map(|tie| (tie, self.standing(ticket, tie)))
            .filter(|(_, standing)| !matches!(standing, Standing::Allowed(_)))
            .collect();
        let adopts = look.is_none() && ticket.session() != 0;
        if doubted.is_empty() && task.has_more_ties == 0 && !adopts {
            return Ok(false);
        }
        for InUse { tie, descriptor } in self.kernel.tasks.in_use(process)? {
            if let Some(row) = lost_row(&task, &doubted, tie, self.standing(ticket, tie)) {
                self.log_end(pid, ticket, &row, tie);
                if descriptor.is_none_or(|it| process.disconnect(it).is_err_and(is_refusal)) {
                    process.kill()?;
                    return Ok(true);
                }
            } else if let Standing::Allowed(row) = self.standing(ticket, tie)
                && adopts
                && row.needs_role(tie.ops())
            {
                self.kernel.tasks.tie(process, tie)?;
            }
        }
        if look == Some(Look::Second) {
            doubted.iter().try_for_each(|(tie, _)| self.kernel.tasks.untie(process, *tie))?;
        }
        Ok(false)
    }

    fn standing(&self, ticket: Ticket, tie: Tie) -> Standing {
        match self.publisher.row_of(tie) {
            Some(row) if self.publisher.denies(&self.engine, ticket, &row, tie.ops()) => {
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
        self.log_decision(&mut self.engine.clone(), &entry);
    }
}

/// The object for which a mapping or a connection must end. One that was there before its file was governed
/// rests on no role.
fn lost_row(task: &Task, doubted: &[(Tie, Standing)], tie: Tie, now: Standing) -> Option<Row> {
    let mut alike = doubted.iter().filter(|(it, _)| it.is_connection() == tie.is_connection());
    let may_be_it = |(noted, standing): &(Tie, Standing)| {
        noted.object() == tie.object() || matches!(standing, Standing::Loose)
    };
    match now {
        Standing::Lost(row) if task.has_more_ties != 0 || alike.any(may_be_it) => Some(row),
        // A file whose object cannot be told may be in any.
        Standing::Loose if tie.object() == 0 => alike.find_map(|(_, standing)| match standing {
            Standing::Lost(row) => Some(*row),
            _ => None,
        }),
        _ => None,
    }
}

/// Otherwise the process has closed the connection itself.
fn is_refusal(error: std::io::Error) -> bool {
    !matches!(error.raw_os_error(), Some(libc::EBADF | libc::ENOTSOCK | libc::ENOTCONN))
}

fn wait_for(killed: Vec<Process>) {
    let deadline = std::time::Instant::now() + PATIENCE;
    killed.iter().for_each(|process| process.wait(deadline));
}
