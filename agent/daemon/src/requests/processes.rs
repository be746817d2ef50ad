//! Names the processes that keep a session open. It reads all of `/proc`, so the core is not held.

use std::collections::BTreeMap;

use anyhow::Result;
use rbac_protocol::reports::{Session, SessionProcess};
use rbac_terms::{Refusal, SessionId};

use crate::background;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::kernel::Exemption;
use crate::syscalls::{Process, pids};

/// For one session, and sessions for one refusal.
const NAMED: usize = 3;

pub async fn with_processes(daemon: &Daemon, mut sessions: Vec<Session>) -> Result<Vec<Session>> {
    // Another host's session has no tasks here.
    if sessions.iter().any(|it| it.tasks > 0) {
        let exemption = daemon.exemption.clone();
        let mut topmost = background::run(move || topmost(&exemption)).await?;
        for session in sessions.iter_mut().filter(|it| it.tasks > 0) {
            session.processes = topmost.remove(&session.id).unwrap_or_default();
        }
    }
    Ok(sessions)
}

/// Adds who has the role, among the sessions that the caller may end.
pub async fn naming_holders(daemon: &Daemon, refusal: Refusal, holders: Vec<Session>) -> Failure {
    let holders = with_processes(daemon, holders.into_iter().take(NAMED).collect()).await;
    let described = holders.iter().flatten().filter_map(|Session { id, processes, .. }| {
        let process = processes.first()?;
        Some(format!("{process} has it in session {id}, which `rbacctl end-session {id}` ends"))
    });
    let advice: Vec<String> = described.chain([refusal.advice]).collect();
    Refusal { advice: advice.join("; "), ..refusal }.into()
}

/// Each session's processes whose parents are not in it.
fn topmost(exemption: &Exemption) -> Result<BTreeMap<SessionId, Vec<SessionProcess>>> {
    let ticket_of = exemption.tickets()?;
    let session_of = |pid| Some(ticket_of(&Process::open(pid).ok()?)?.session());
    let sessions: BTreeMap<u32, SessionId> =
        pids().filter_map(|pid| Some((pid, session_of(pid).filter(|id| *id != 0)?))).collect();
    let mut topmost: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (pid, id) in &sessions {
        let named = topmost.entry(*id).or_default();
        if named.len() < NAMED
            && let Some((name, parent)) = name_and_parent(*pid)
            && sessions.get(&parent) != Some(id)
        {
            named.push(SessionProcess { pid: *pid, name });
        }
    }
    Ok(topmost)
}

fn name_and_parent(pid: u32) -> Option<(String, u32)> {
    let status = std::fs::read(format!("/proc/{pid}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
    Some((field("Name:\t")?.into(), field("PPid:\t")?.parse().ok()?))
}
