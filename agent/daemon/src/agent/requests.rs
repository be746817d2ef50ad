//! Which request is answered by what.

use rbac_protocol::Request;
use serde::Serialize;
use serde_json::value::RawValue;

use super::{Agent, Failure, Lookups, Peer};
use crate::audit::Answer;

pub enum Handled {
    Now(Box<RawValue>),
    /// By the thread that keeps the history.
    Later(Answer),
}

impl Agent {
    pub fn handle(
        &mut self,
        peer: &Peer,
        request: Request,
        accounts: &Lookups,
    ) -> Result<Handled, Failure> {
        self.tick();
        let caller = &self.caller(peer, accounts)?;
        match request {
            Request::Open(open) => json(self.open(caller, open)?),
            Request::Activate { roles, session } => json(self.activate(caller, roles, session)?),
            Request::Deactivate { roles, session } => {
                json(self.deactivate(caller, &roles, session)?)
            }
            Request::EndSession { session, kill } => json(self.end_session(caller, session, kill)?),
            Request::Whoami => json(self.whoami(caller)?),
            Request::Status => json(self.status(caller)?),
            Request::Sessions => json(self.sessions(caller)?),
            Request::Usage { user } => json(self.usage(caller, user.as_deref())?),
            Request::Explain(question) => json(self.explain(caller, &question)?),
            Request::Event { event, lasting, after, priority } => {
                json(self.raise_event(caller, event, lasting, after, priority)?)
            }
            Request::Overrides => json(self.overrides(caller)?),
            Request::Reset { id } => json(self.reset(caller, id)?),
            Request::Request { role, reason } => json(self.request(caller, &role, &reason)?),
            Request::Requests => json(self.requests(caller)),
            Request::Approve { id } => json(self.decide(caller, id, true)?),
            Request::Reject { id } => json(self.decide(caller, id, false)?),
            Request::Log(filter) => self.log(caller, filter).map(Handled::Later),
            Request::Lessons { since } => {
                self.lessons(caller, since.as_deref()).map(Handled::Later)
            }
            Request::Uses => self.uses(caller).map(Handled::Later),
            Request::Reload { trial, .. } => {
                caller.require_admin("load a policy")?;
                json(self.reload(trial, caller.user(), accounts)?)
            }
            Request::Export => json(self.export(caller)?),
            Request::Confirm => json(self.confirm(caller)?),
            Request::Rollback => {
                caller.require_admin("roll back the policy")?;
                json(self.rollback(caller.user())?)
            }
        }
    }
}

fn json(report: impl Serialize) -> Result<Handled, Failure> {
    serde_json::value::to_raw_value(&report)
        .map(Handled::Now)
        .map_err(|error| Failure::Broken(error.into()))
}
