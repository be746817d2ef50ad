//! What a request needs from the fleet. It is fetched while the core is free.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result};
use rbac_engine::{Claim, Engine, Session, Topic};
use rbac_fleet::hosts;
use rbac_fleet::member::{Host, Member, Turn};
use rbac_protocol::Request;
use rbac_terms::activation::Wanted;
use rbac_terms::names::{Name, SessionId};
use rbac_terms::refusal::{Reason, Refusal};
use tokio::time::timeout;

use super::caller::Caller;
use crate::daemon::Daemon;
use crate::failure::Failure;

/// How long a request waits for the fleet.
const PATIENCE: Duration = Duration::from_secs(10);
/// For what can do without: a default role comes by itself once the fleet answers.
const SHORT_PATIENCE: Duration = Duration::from_secs(2);

pub enum Need {
    Turn(BTreeSet<Topic>, Duration),
    /// To be shown. `None` is all.
    Claims(Option<BTreeSet<Topic>>, Duration),
    Sessions,
}

pub enum Word {
    NotAsked,
    Turn(Box<Turn>),
    Claims(BTreeMap<Topic, Claim>),
    Sessions(Vec<(Name, SessionId, Session)>),
    Unreachable(anyhow::Error),
}

/// `None` if the request concerns no other host.
pub fn need(engine: &Engine, caller: &Caller, request: &Request) -> Option<Need> {
    let (person, roles, patience) = match request {
        Request::Open(open) => {
            let person =
                open.user.as_ref().map_or(caller.person.clone(), |it| caller.accounts.person(it));
            let mut roles = engine.roles_in(&open.roles.clone());
            let patience = if roles.is_empty() { SHORT_PATIENCE } else { PATIENCE };
            if open.roles.roles.is_empty() && !open.bare {
                roles.extend(engine.policy().defaults(&person));
            }
            (person, roles, patience)
        }
        Request::Activate { roles, .. } => {
            (caller.person.clone(), engine.roles_in(&roles.clone()), PATIENCE)
        }
        Request::Event { .. }
        | Request::EventUntil { .. }
        | Request::Reset { .. }
        | Request::Request { .. }
        | Request::Approve { .. }
        | Request::Reject { .. } => return Some(Need::Turn(BTreeSet::new(), PATIENCE)),
        Request::Usage { user: None } if caller.is_admin => {
            return Some(Need::Claims(None, PATIENCE));
        }
        Request::Usage { user } => {
            let person =
                user.as_ref().filter(|_| caller.is_admin).map(|it| caller.accounts.person(it));
            return Some(Need::Claims(Some(all_topics(engine, caller, person)), PATIENCE));
        }
        Request::Whoami => {
            let topics = all_topics(engine, caller, None);
            return (!topics.is_empty()).then_some(Need::Claims(Some(topics), SHORT_PATIENCE));
        }
        Request::AllSessions => return Some(Need::Sessions),
        _ => return None,
    };
    let topics = engine.topics_for(&person, roles);
    (!topics.is_empty()).then_some(Need::Turn(topics, patience))
}

fn all_topics(
    engine: &Engine,
    caller: &Caller,
    other: Option<rbac_terms::accounts::Person>,
) -> BTreeSet<Topic> {
    let person = other.unwrap_or_else(|| caller.person.clone());
    engine.topics_for(&person, engine.view().activatable(&person).into_keys())
}

pub async fn ask(daemon: &Daemon, member: Result<&std::rc::Rc<Member>>, need: Need) -> Word {
    let patience = match need {
        Need::Turn(_, patience) | Need::Claims(_, patience) => patience,
        Need::Sessions => PATIENCE,
    };
    let asked = async {
        let member = member?;
        Ok(match need {
            Need::Turn(topics, _) => Word::Turn(Box::new(member.consult(topics).await?)),
            Need::Claims(topics, _) => {
                let (engine, skew) = daemon.engine().await;
                Word::Claims(member.survey(topics, (&engine, skew)).await?)
            }
            Need::Sessions => {
                Word::Sessions(hosts::sessions(&member.etcd().await?, &member.config.keys).await?)
            }
        })
    };
    let word: Result<Word> =
        timeout(patience, asked).await.context("etcd does not answer").flatten();
    word.unwrap_or_else(Word::Unreachable)
}

impl Word {
    pub fn cause(&self) -> Option<String> {
        if let Self::Unreachable(error) = self { Some(format!("{error:#}")) } else { None }
    }

    pub fn into_turn(self) -> Option<Box<Turn>> {
        if let Self::Turn(turn) = self { Some(turn) } else { None }
    }

    /// An answer for this host alone would pass for the fleet's.
    pub fn into_claims(self) -> Result<BTreeMap<Topic, Claim>, Refusal> {
        match self {
            Self::Claims(claims) => Ok(claims),
            Self::Unreachable(error) => Err(unreachable(&error)),
            _ => Ok(BTreeMap::new()),
        }
    }

    pub fn into_sessions(self) -> Result<Vec<(Name, SessionId, Session)>, Refusal> {
        match self {
            Self::Sessions(sessions) => Ok(sessions),
            Self::Unreachable(error) => Err(unreachable(&error)),
            _ => Ok(Vec::new()),
        }
    }
}

fn unreachable(error: &anyhow::Error) -> Refusal {
    Refusal::offline(format!("this host cannot ask its fleet now: {error:#}"))
}

/// The engine knows only that the fleet has not been asked.
pub fn explained(failure: Failure, cause: Option<String>) -> Failure {
    match (failure, cause) {
        (Failure::Refused(refusal), Some(cause)) if refusal.is(Reason::Offline) => {
            Refusal { message: format!("{}: {cause}", refusal.message), ..refusal }.into()
        }
        (failure, _) => failure,
    }
}
