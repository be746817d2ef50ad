//! The kernel's side of sessions: their slots, and the processes in them.

use anyhow::Result;
use rbac_common::Ticket;
use rbac_common::limits::SESSIONS;
use rbac_terms::SessionId;

use super::Core;
use crate::audit::{Kind, Record};
use crate::failure::Failure;
use crate::kernel::{Joined, Made};
use crate::syscalls::{Process, pids};

/// Kept for root, so that an administrator can always get in.
const RESERVED_SESSIONS: usize = 64;

impl Core {
    pub fn ticket_of(&self, process: &Process) -> Result<Ticket> {
        self.kernel.tasks.ticket(process)
    }

    /// Whether a service's process still runs the program that its unit names.
    pub fn is_first_program(&self, process: &Process) -> Result<bool> {
        self.kernel.tasks.is_first_program(process)
    }

    pub fn made_files(&self) -> Result<Made> {
        self.kernel.makers.open()
    }

    /// Processes and threads.
    pub fn count_tasks(&self, slot: u32) -> Result<u64> {
        Ok(self.kernel.task_counts.of(slot)?.tasks)
    }

    /// The debuggers from other sessions that hold a process of this one, each with its pid.
    pub fn tracers_of(&mut self, id: SessionId) -> Result<Vec<(u32, Ticket)>, Failure> {
        let slot = self.engine.session(id)?.slot;
        Ok(self.kernel.tasks.tracers(Ticket::new(id, slot, false, false))?)
    }

    /// `None` if the table has no room for a session of this user's.
    pub fn free_slot(&mut self, uid: u32) -> Result<Option<u32>> {
        if uid != 0 && self.slots.len() >= SESSIONS - RESERVED_SESSIONS {
            return Ok(None);
        }
        for _ in 0..SESSIONS {
            let slot = self.next_slot;
            self.next_slot = (slot + 1) % SESSIONS as u32;
            // Tasks from before the state was lost may still hold a slot.
            if !self.slots.contains_key(&slot) && self.count_tasks(slot)? == 0 {
                return Ok(Some(slot));
            }
        }
        Ok(None)
    }

    /// Moves the process into the session that has been opened for it, or else closes that.
    pub async fn join(
        &mut self,
        process: &Process,
        ticket: Ticket,
        refuse_traced: bool,
    ) -> Result<Joined> {
        let joined = self.kernel.tasks.join(process, ticket, refuse_traced);
        if !matches!(joined, Ok(Joined::Yes)) {
            self.tick_with(vec![ticket.slot()]).await;
        }
        joined
    }

    /// Takes all its roles for good. With `kill`, its processes are killed too.
    pub async fn end_session(
        &mut self,
        id: SessionId,
        kill: bool,
        by: &str,
    ) -> Result<(), Failure> {
        let record =
            Record::new(Kind::Activation, "end-session").number("rbac_sid", id).quoted("by", by);
        self.change(None, |engine, trail| {
            let session = engine.session(id)?;
            // A user could open and end empty sessions without limit.
            let is_trifle = *session.user == *by && session.activations.is_empty();
            let is_news = !is_trifle && (!session.ended || (kill && !session.is_kill_pending()));
            let record = record.quoted("acct", &*session.user).number("kill", kill).result(true);
            (trail.is_loss, trail.records) = (true, Vec::from_iter(is_news.then_some(record)));
            engine.end_session(id, kill)
        })
        .await
    }

    /// Kills the processes of the sessions that are to be killed. The kernel lets them fork no more,
    /// but one may have been doing so just then, so this runs again until those sessions are empty.
    pub(super) fn kill_pending(&mut self) {
        let sessions = self.engine.state().sessions.iter();
        let to_kill: Vec<(SessionId, u32)> = sessions
            .filter(|(_, it)| it.is_kill_pending())
            .map(|(id, it)| (*id, it.slot))
            .collect();
        if to_kill.is_empty() {
            return;
        }
        self.must_retry = true;
        for process in pids().filter_map(|pid| Process::open(pid).ok()) {
            if self
                .kernel
                .tasks
                .ticket(&process)
                .is_ok_and(|ticket| to_kill.contains(&(ticket.session(), ticket.slot())))
            {
                // It may have exited by itself.
                let _ = process.kill();
            }
        }
    }
}
