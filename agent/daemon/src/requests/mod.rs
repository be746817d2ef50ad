//! Which request is answered by what.

mod administration;
mod approvals;
mod caller;
mod fleet;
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
use rbac_fleet::member::back_off;
use rbac_protocol::{Progress, Request};
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::time::timeout;

use self::administration::Terms;
use self::fleet::Word;
use crate::audit::{Answer, Query};
use crate::core::{Alarm, Core};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::jobs::{exposures, reload, surveys};
use crate::survey::Worker;
use crate::{background, syscalls};

/// How often a request is tried while other hosts keep coming first.
const TURNS: u32 = 24;
const HISTORY_PATIENCE: Duration = Duration::from_secs(30);
const DIRECTORY_IS_OUT: &str = "the directory of accounts does not answer, so the last known groups count; check each module that /etc/nsswitch.conf has for groups";

/// The core is held only while a request is being decided, never while one waits for something else.
pub async fn answer(
    daemon: &Rc<Daemon>,
    peer: &Peer,
    connection: BorrowedFd<'_>,
    request: Request,
    mut watch: impl FnMut(Progress),
) -> Result<Box<RawValue>, Failure> {
    let accounts = Lookups::perform(daemon, peer, &request).await?;
    let mut decide = async |word| {
        decide(daemon, (peer, &accounts), connection, request.clone(), word, &mut watch).await
    };
    let mut cause = anyhow!("{}", Failure::Overtaken);
    for tries in 0..TURNS {
        match decide(ask_fleet(daemon, peer, &accounts, &request).await?).await {
            Err(Failure::Overtaken) => back_off(tries).await,
            Err(Failure::Unrecorded(error)) => {
                cause = error;
                break;
            }
            decided => return decided,
        }
    }
    // A login still gets its other roles, and a revocation still holds here.
    decide(Word::Unreachable(cause)).await
}

async fn ask_fleet(
    daemon: &Daemon,
    peer: &Peer,
    accounts: &Lookups,
    request: &Request,
) -> Result<Word, Failure> {
    let Some(joined) = daemon.fleet.as_ref().filter(|it| it.membership.is_some()) else {
        return Ok(Word::NotAsked);
    };
    let mut core = daemon.current().await;
    let caller = Caller::of(&mut core, peer, accounts, daemon.max_user_sessions).await?;
    let Some(need) = fleet::need(&core.engine, &caller, request) else { return Ok(Word::NotAsked) };
    drop(core);
    let word = fleet::ask(daemon, joined.member(), need).await;
    if let (Word::Turn(_), Ok(member)) = (&word, joined.member()) {
        // The caller's own roles are judged by the latest events too.
        member.adopt(daemon).await?;
    }
    Ok(word)
}

/// What may change the engine on the fleet's word.
async fn change(
    core: &mut Core,
    caller: &Caller<'_>,
    request: Request,
) -> Result<Box<RawValue>, Failure> {
    match request {
        Request::Open(open) => json(sessions::open(core, caller, open).await?),
        Request::Activate { roles, session } => {
            json(sessions::activate(core, caller, roles, session).await?)
        }
        Request::Event { event, lasting, after, priority } => {
            let terms = Terms { lasting, after, priority, until_event: None };
            json(administration::raise_event(core, caller, event, terms).await?)
        }
        Request::EventUntil { event, until_event, lasting, after, priority } => {
            let terms = Terms { lasting, after, priority, until_event: Some(until_event) };
            json(administration::raise_event(core, caller, event, terms).await?)
        }
        _ if !core.can_share() => Err(administration::unshareable().into()),
        Request::Reset { id } => json(administration::reset(core, caller, id).await?),
        Request::Request { role, reason } => {
            json(approvals::request(core, caller, &role, &reason).await?)
        }
        Request::Approve { id } => json(approvals::approve(core, caller, id).await?),
        Request::Reject { id } => json(approvals::reject(core, caller, id).await?),
        other => Err(anyhow!("{other:?} changes nothing").into()),
    }
}

async fn decide(
    daemon: &Rc<Daemon>,
    (peer, accounts): (&Peer, &Lookups),
    connection: BorrowedFd<'_>,
    request: Request,
    word: Word,
    watch: impl FnMut(Progress),
) -> Result<Box<RawValue>, Failure> {
    let mut held = daemon.current().await;
    let core = &mut *held;
    core.alarms
        .set(Alarm::Directory, daemon.accounts.is_standing_in().then(|| DIRECTORY_IS_OUT.into()));
    let caller = &Caller::of(core, peer, accounts, daemon.max_user_sessions).await?;
    match request {
        // The login has gone on without a session, and has been told so.
        Request::Open(_) if syscalls::is_hung_up(connection) => {
            Err(anyhow!("the client has given up").into())
        }
        Request::Open(_)
        | Request::Activate { .. }
        | Request::Event { .. }
        | Request::EventUntil { .. }
        | Request::Reset { .. }
        | Request::Request { .. }
        | Request::Approve { .. }
        | Request::Reject { .. } => {
            let cause = word.cause();
            core.turn = word.into_turn();
            let changed = change(core, caller, request).await;
            core.turn = None;
            changed.map_err(|failure| fleet::explained(failure, cause))
        }
        Request::Deactivate { roles, session } => {
            json(sessions::deactivate(core, caller, &roles, session).await?)
        }
        Request::EndSession { session, kill } => {
            json(sessions::end_session(core, caller, session, kill).await?)
        }
        Request::Whoami => json(reports::whoami(core, caller, word)?),
        Request::Status => json(reports::status(core, caller)?),
        Request::Sessions => json(reports::sessions(core, caller)?),
        Request::AllSessions => json(reports::all_sessions(core, caller, word)?),
        Request::Usage { user } => json(reports::usage(core, caller, user.as_deref(), word)?),
        Request::Export => json(reports::export(core, caller)?),
        Request::Overrides => json(administration::overrides(core, caller)?),
        Request::Requests => json(approvals::requests(core, caller)),
        Request::Confirm if daemon.follows_fleet(core) => {
            Err(reload::left_to_fleet("confirm").into())
        }
        Request::Rollback if daemon.follows_fleet(core) || leads_to_release(daemon, core) => {
            Err(reload::left_to_fleet("rollback").into())
        }
        Request::Log(filter) => {
            let asked = history::log(core, caller, filter)?;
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

/// The policy before the host's own may be one that the fleet has withdrawn.
fn leads_to_release(daemon: &Daemon, core: &Core) -> bool {
    daemon.fleet.is_some() && core.policies.previous.as_ref().is_some_and(|it| it.digest.is_some())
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
