//! Refusing a role to a session that a debugger holds. The hooks would withhold it anyway, but then
//! an approval would be used up for nothing, and the user would not learn why.

use rbac_common::Ticket;
use rbac_engine::Engine;
use rbac_protocol::observations::{Observation, Obstacle};
use rbac_protocol::reports::ObservedAccess;
use rbac_terms::{Reason, Refusal, SessionId};

use crate::audit::Record;
use crate::core::Core;
use crate::failure::Failure;
use crate::syscalls::Process;

/// Each debugger's pid and ticket.
pub struct Tracers(Vec<(u32, Ticket)>);

impl Tracers {
    /// `status` is the process's file in `/proc`.
    pub fn of_process(core: &Core, status: &[u8]) -> Self {
        let line = status.split(|it| *it == b'\n').find_map(|it| it.strip_prefix(b"TracerPid:\t"));
        let pid = line.and_then(|it| str::from_utf8(it).ok()?.parse().ok()).filter(|it| *it != 0);
        // A debugger that cannot be asked counts as having no roles.
        let ticket = |pid| core.ticket_of(&Process::open(pid).ok()?).ok();
        Self(pid.map(|pid| (pid, ticket(pid).unwrap_or_default())).into_iter().collect())
    }

    pub fn of_session(core: &mut Core, id: SessionId) -> Result<Self, Failure> {
        core.tracers_of(id).map(Self)
    }

    /// To be called within the change that gives session `id` its roles.
    pub fn refuse_lending(&self, engine: &Engine, id: SessionId) -> Result<(), Refusal> {
        let Some((pid, role)) = self.lent(engine, id).filter(|_| engine.policy().denies_anything())
        else {
            return Ok(());
        };
        Err(Refusal::new(
            Reason::NotPermitted,
            format!("a debugger is attached (pid {pid}), and would gain role `{role}`"),
            "detach it, or start it inside the session: `rbacctl run -- strace COMMAND`",
        ))
    }

    /// After that change, records what only audit mode has let through.
    pub fn log_lending(&self, core: &mut Core, id: SessionId) {
        let Some((pid, role)) = self.lent(core.engine(), id) else { return };
        let Ok(session) = core.engine().session(id) else { return };
        let record = Record::decision(true, "activate", "activate")
            .word("scontext", role)
            .word("tcontext", "none")
            .word("tclass", "process")
            .number("permissive", true)
            .number("sauid", session.uid)
            .number("rbac_sid", id)
            .quoted("acct", &*session.user)
            .number("tracer_pid", pid)
            .word("reason", "traced");
        if !core.policy().governs_anything() {
            return;
        }
        let access = ObservedAccess {
            uid: session.uid,
            in_session: true,
            roles: Vec::new(),
            ops: Vec::new(),
            object: None,
            path: None,
        };
        let obstacle = Some(Obstacle::Trace { program: "a debugger".into() });
        let seen = Observation { access, program: None, service: None, change: None, obstacle };
        core.log_throttled(session.uid, record.result(true));
        core.observe(seen);
    }

    fn lent(&self, engine: &Engine, id: SessionId) -> Option<(u32, String)> {
        let session = engine.session(id).ok()?;
        self.0.iter().find_map(|(pid, ticket)| {
            let role = engine.role_beyond(session, engine.session(ticket.session()).ok())?;
            Some((*pid, engine.policy().roles.name(role).to_string()))
        })
    }
}
