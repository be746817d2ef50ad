//! Which request is answered by what.

mod administration;
mod approvals;
mod caller;
mod history;
mod processes;
mod proofs;
mod reports;
mod sessions;
mod tracers;
mod trials;

use std::os::fd::BorrowedFd;
use std::rc::Rc;

use anyhow::anyhow;
pub use caller::Peer;
use caller::{Caller, Lookups};
use rbac_fleet::member::back_off;
use rbac_protocol::{Progress, Request, Reserved};
use rbac_terms::{Name, Reason};
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::sync::MutexGuard;

use self::administration::{Terms, raise_event};
use crate::core::{Alarm, Core};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::fleet::{self, Consultation, Fleet};
use crate::jobs::{copies, exposures, reload, surveys};
use crate::survey::Worker;
use crate::{background, syscalls};

/// How often a request is tried while other hosts keep coming first.
const TURNS: u32 = 24;
const DIRECTORY_IS_OUT: &str = "the directory of accounts does not answer, so the last known groups count; check each module that /etc/nsswitch.conf has for groups";

/// The core is held only while a request is being decided, never while one waits for something else.
pub async fn answer(
    daemon: &Rc<Daemon>,
    fleet: Option<&Fleet>,
    peer: &Peer,
    connection: BorrowedFd<'_>,
    request: &Request,
    mut watch: impl FnMut(Progress),
) -> Result<Box<RawValue>, Failure> {
    let (kind, accounts) = (request.kind(), Lookups::perform(daemon, peer, request).await?);
    let hold_core = async || -> Result<_, Failure> {
        let mut core = daemon.current().await;
        let caller = Caller::of(&mut core, peer, &accounts, daemon.max_user_sessions).await?;
        Ok((core, caller))
    };
    let mut decide_with = async |held, consultation: Consultation| {
        let cause = consultation.cause();
        let decided =
            decide((daemon, fleet), held, connection, request, consultation, &mut watch).await;
        if matches!(
            request,
            Request::Event { .. } | Request::EventUntil { .. } | Request::Reset { .. }
        ) {
            copies::keep_revocations(daemon).await;
        }
        decided.map_err(|failure| fleet::explained(failure, cause))
    };
    let mut cause = anyhow!("{}", Failure::Overtaken);
    for tries in 0..TURNS {
        let (core, caller) = hold_core().await?;
        let need = fleet.and_then(|fleet| {
            let named = kind.user.map(|user| accounts.person(user));
            fleet.need(core.engine(), kind.reach, &caller.person, caller.is_auditor, named)
        });
        let Some((fleet, need)) = fleet.zip(need) else {
            return decide_with((core, caller), Consultation::NotAsked).await;
        };
        drop(core);
        let consultation = fleet.consult(need).await?;
        match decide_with(hold_core().await?, consultation).await {
            Err(Failure::Overtaken) => back_off(tries).await,
            Err(Failure::Unrecorded(error)) => {
                cause = error;
                break;
            }
            decided => return decided,
        }
    }
    // A login still gets its other roles, and a revocation still holds here.
    decide_with(hold_core().await?, Consultation::Unreachable(cause)).await
}

async fn decide(
    (daemon, fleet): (&Rc<Daemon>, Option<&Fleet>),
    (mut held, caller): (MutexGuard<'_, Core>, Caller<'_>),
    connection: BorrowedFd<'_>,
    request: &Request,
    consultation: Consultation,
    watch: impl FnMut(Progress),
) -> Result<Box<RawValue>, Failure> {
    let (core, caller, kind) = (&mut *held, &caller, request.kind());
    daemon
        .alarms
        .set(Alarm::Directory, daemon.accounts.is_standing_in().then(|| DIRECTORY_IS_OUT.into()));
    match kind.reserved {
        Some((Reserved::ToAdministrators, what)) => caller.require_root_or_admin(what)?,
        Some((Reserved::ToAuditors, what)) => caller.require_auditor(what)?,
        None => {}
    }
    let from_history = async |held, question: history::Question| {
        drop::<MutexGuard<'_, Core>>(held);
        question.answer(daemon.state_directory.clone()).await
    };
    match request.clone() {
        // The login has gone on without a session, and has been told so.
        Request::Open(_) if syscalls::is_hung_up(connection) => {
            Err(anyhow!("the client has given up").into())
        }
        Request::Open(open) => {
            daemon.has_opened_session.notify_one();
            let wanted = open.roles.roles.clone();
            let opened = sessions::open(core, consultation.into_turn(), caller, open).await;
            json(activated(daemon, held, caller, &wanted, opened).await?)
        }
        Request::Activate { roles, session } => {
            let (wanted, turn) = (roles.roles.clone(), consultation.into_turn());
            let outcome = sessions::activate(core, turn, caller, roles, session).await;
            json(activated(daemon, held, caller, &wanted, outcome).await?)
        }
        Request::Event { event, lasting, after, priority, reason } => {
            let terms = Terms { lasting, after, priority, until_event: None, reason };
            json(raise_event(core, consultation.into_turn(), caller, event, terms).await?)
        }
        Request::EventUntil { event, until_event, lasting, after, priority, reason } => {
            let terms = Terms { lasting, after, priority, until_event: Some(until_event), reason };
            json(raise_event(core, consultation.into_turn(), caller, event, terms).await?)
        }
        Request::Reset { id, reason } => {
            json(administration::reset(core, consultation.into_turn(), caller, id, &reason).await?)
        }
        Request::Request { role, asked } => {
            json(approvals::request(core, consultation.into_turn(), caller, &role, &asked).await?)
        }
        Request::Approve { id, reason } => {
            json(approvals::approve(core, consultation.into_turn(), caller, id, &reason).await?)
        }
        Request::Reject { id, reason } => {
            json(approvals::reject(core, consultation.into_turn(), caller, id, &reason).await?)
        }
        Request::Deactivate { roles, session } => {
            json(sessions::deactivate(core, caller, &roles, session).await?)
        }
        Request::EndSession { session, kill } => {
            json(sessions::end_session(core, caller, session, kill).await?)
        }
        Request::Whoami => json(reports::whoami(core, caller, consultation)?),
        Request::Status => {
            let mut status =
                core.status(caller.is_auditor, fleet.is_some_and(Fleet::is_in_touch))?;
            let policies = core.policies().clone();
            drop(held);
            if caller.is_auditor
                && let Ok(compared) = reload::compare_with_disk(policies).await
            {
                (status.policy_sha256, status.policy_differs) = compared;
            }
            json(status)
        }
        Request::Sessions | Request::AllSessions => {
            let sessions = match request {
                Request::Sessions => reports::sessions(core, caller)?,
                _ => reports::all_sessions(core, caller, consultation)?,
            };
            drop(held);
            json(processes::with_processes(daemon, sessions).await?)
        }
        Request::Usage { user } => {
            json(reports::usage(core, caller, user.as_deref(), consultation)?)
        }
        Request::Export => json(reports::export(core)?),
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
            from_history(held, asked).await
        }
        Request::Observations { since } => {
            let asked = history::observations(core, since)?;
            from_history(held, asked).await
        }
        Request::Report { filter, section, cursor } => {
            let asked = history::report(core, filter, section, cursor)?;
            from_history(held, asked).await
        }
        Request::Exposures => {
            drop(held);
            json(exposures::list(daemon).await?)
        }
        Request::Reload { trial, .. } => {
            trials::check_length(core, caller, trial)?;
            drop(held);
            json(reload::reload(daemon, trial, caller.user(), watch).await?)
        }
        Request::Confirm => {
            let key = trials::confirming_key(core, caller)?;
            drop(held);
            json(reload::confirm(daemon, caller.user(), key).await?)
        }
        Request::Rollback => {
            drop(held);
            json(reload::rollback(daemon, caller.user()).await?)
        }
        Request::Uses => {
            drop(held);
            surveys::collect_uses(daemon).await?;
            let mut held = daemon.core.lock().await;
            let asked = history::uses(&mut held)?;
            from_history(held, asked).await
        }
        Request::Explain(asked) => {
            drop(held);
            let mut found = None;
            // The worker looks as root, so it is asked only for an administrator.
            if caller.is_root_or_admin() && rbac_policy::port_asked(asked.op, &asked.path).is_none()
            {
                let (path, exemption) = (reports::path_in(&asked)?, daemon.exemption.clone());
                let survey = daemon.core.lock().await.survey().clone();
                found = background::run(move || {
                    survey.ask_object_of(&path, &mut Worker::new(exemption))
                })
                .await?;
            }
            json(reports::explain_access(&*daemon.current().await, caller, &asked, found)?)
        }
    }
}

/// A role may be held by a process that its user does not know of, such as one that a program has left behind.
async fn activated<T>(
    daemon: &Daemon,
    core: MutexGuard<'_, Core>,
    caller: &Caller<'_>,
    wanted: &[Name],
    outcome: Result<T, Failure>,
) -> Result<T, Failure> {
    match outcome {
        Err(Failure::Refused(refusal)) if refusal.is(Reason::Concurrent) => {
            let holders = reports::sessions_with(&core, caller, wanted)?;
            drop(core);
            Err(processes::naming_holders(daemon, refusal, holders).await)
        }
        outcome => outcome,
    }
}

/// The policy before the host's own may be one that the fleet has withdrawn.
fn leads_to_release(daemon: &Daemon, core: &Core) -> bool {
    daemon.is_in_fleet && core.policies().previous.as_ref().is_some_and(|it| it.digest.is_some())
}

fn json(report: impl Serialize) -> Result<Box<RawValue>, Failure> {
    serde_json::value::to_raw_value(&report).map_err(|error| Failure::Broken(error.into()))
}
