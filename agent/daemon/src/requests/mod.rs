//! Which request is answered by what.

mod administration;
mod approvals;
mod caller;
mod history;
mod proofs;
mod reports;
mod sessions;
mod tracers;

use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, anyhow};
pub use caller::Peer;
use caller::{Caller, Lookups};
use rbac_protocol::{Progress, Request};
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::time::timeout;

use self::administration::Terms;
use crate::audit::{Answer, Query};
use crate::core::Alarm;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::jobs::{exposures, reload, surveys};
use crate::survey::Worker;
use crate::{background, syscalls};

const HISTORY_PATIENCE: Duration = Duration::from_secs(30);
const DIRECTORY_IS_OUT: &str = "the directory of accounts does not answer, so the last known groups count; check each module that /etc/nsswitch.conf has for groups";

/// The core is held only while a request is being decided, never while one waits for something else.
pub async fn answer(
    daemon: &Rc<Daemon>,
    peer: &Peer,
    connection: BorrowedFd<'_>,
    request: Request,
    watch: impl FnMut(Progress),
) -> Result<Box<RawValue>, Failure> {
    let accounts = Lookups::perform(daemon, peer, &request).await?;
    let mut held = daemon.current().await;
    let core = &mut *held;
    core.alarms
        .set(Alarm::Directory, daemon.accounts.is_standing_in().then(|| DIRECTORY_IS_OUT.into()));
    let caller = &Caller::of(core, peer, &accounts, daemon.max_user_sessions).await?;
    match request {
        // The login has gone on without a session, and has been told so.
        Request::Open(_) if syscalls::is_hung_up(connection) => {
            Err(anyhow!("the client has given up").into())
        }
        Request::Open(open) => json(sessions::open(core, caller, open).await?),
        Request::Activate { roles, session } => {
            json(sessions::activate(core, caller, roles, session).await?)
        }
        Request::Deactivate { roles, session } => {
            json(sessions::deactivate(core, caller, &roles, session).await?)
        }
        Request::EndSession { session, kill } => {
            json(sessions::end_session(core, caller, session, kill).await?)
        }
        Request::Whoami => json(reports::whoami(core, caller)?),
        Request::Status => json(reports::status(core, caller)?),
        Request::Sessions => json(reports::sessions(core, caller)?),
        Request::Usage { user } => json(reports::usage(core, caller, user.as_deref())?),
        Request::Export => json(reports::export(core, caller)?),
        Request::Event { event, lasting, after, priority } => {
            let terms = Terms { lasting, after, priority, until_event: None };
            json(administration::raise_event(core, caller, event, terms).await?)
        }
        Request::EventUntil { event, until_event, lasting, after, priority } => {
            let terms = Terms { lasting, after, priority, until_event: Some(until_event) };
            json(administration::raise_event(core, caller, event, terms).await?)
        }
        Request::Overrides => json(administration::overrides(core, caller)?),
        Request::Reset { id } => json(administration::reset(core, caller, id).await?),
        Request::Request { role, reason } => {
            json(approvals::request(core, caller, &role, &reason).await?)
        }
        Request::Requests => json(approvals::requests(core, caller)),
        Request::Approve { id } => json(approvals::approve(core, caller, id).await?),
        Request::Reject { id } => json(approvals::reject(core, caller, id).await?),
        Request::Log(filter) => {
            let asked = history::log(core, caller, filter)?;
            drop(held);
            from_history(asked).await
        }
        Request::Lessons { since } => {
            let asked = history::accesses(core, caller, since.as_deref())?;
            drop(held);
            from_history(asked).await
        }
        Request::Observations { since } => {
            let asked = history::observations(core, caller, since.as_deref())?;
            drop(held);
            from_history(asked).await
        }
        Request::Exposures => {
            caller.require_admin("see what the policy leaves open")?;
            drop(held);
            json(exposures::list(daemon).await?)
        }
        Request::Reload { trial, .. } => {
            caller.require_admin("load a policy")?;
            drop(held);
            json(reload::reload(daemon, trial, caller.user(), watch).await?)
        }
        Request::Confirm => {
            caller.require_admin("confirm a policy")?;
            drop(held);
            json(reload::confirm(daemon, caller.user()).await?)
        }
        Request::Rollback => {
            caller.require_admin("roll back the policy")?;
            drop(held);
            json(reload::rollback(daemon, caller.user()).await?)
        }
        Request::Uses => {
            caller.require_admin("see what has been used")?;
            drop(held);
            surveys::collect_uses(daemon).await?;
            let asked = daemon.core.lock().await.audit.ask(Query::Uses)?;
            from_history(asked).await
        }
        Request::Explain(asked) => {
            drop(held);
            let mut found = None;
            // The worker looks as root, so it is asked only for an administrator.
            if caller.is_admin {
                let (path, exemption) = (reports::path_in(&asked)?, daemon.exemption.clone());
                let survey = daemon.core.lock().await.survey.clone();
                found = background::run(move || {
                    survey.ask_object_of(&path, &mut Worker::new(exemption))
                })
                .await?;
            }
            json(reports::explain_access(&*daemon.current().await, caller, &asked, found)?)
        }
    }
}

async fn from_history(answer: Answer) -> Result<Box<RawValue>, Failure> {
    Ok(timeout(HISTORY_PATIENCE, answer)
        .await
        .context("the log is busy")?
        .context("the log has stopped")??)
}

fn json(report: impl Serialize) -> Result<Box<RawValue>, Failure> {
    serde_json::value::to_raw_value(&report).map_err(|error| Failure::Broken(error.into()))
}
