//! What a request needs from the fleet. It is fetched while the core is free.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rbac_engine::{Claim, Engine, Session, Topic};
use rbac_fleet::hosts;
use rbac_fleet::member::{Host, Member, Turn};
use rbac_protocol::Reach;
use rbac_terms::{Name, Person, Reason, Refusal, SessionId};
use tokio::time::timeout;

use super::Fleet;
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

/// What came of asking the fleet.
pub enum Consultation {
    NotAsked,
    Turn(Box<Turn>),
    Claims(BTreeMap<Topic, Claim>),
    Sessions(Vec<(Name, SessionId, Session)>),
    Unreachable(anyhow::Error),
}

impl Fleet {
    /// `None` if the request concerns no other host. `named` is the user that the request names.
    pub fn need(
        &self,
        engine: &Engine,
        reach: Reach,
        caller: &Person,
        is_admin: bool,
        named: Option<Person>,
    ) -> Option<Need> {
        self.settings.membership.as_ref()?;
        let all_topics =
            |person| engine.topics_for(person, engine.view().activatable(person).into_keys());
        match reach {
            Reach::Host => None,
            Reach::Activation { wanted, with_defaults } => {
                let (person, mut roles) =
                    (named.as_ref().unwrap_or(caller), engine.roles_in(wanted));
                let patience = if roles.is_empty() { SHORT_PATIENCE } else { PATIENCE };
                if with_defaults {
                    roles.extend(engine.first_roles(person));
                }
                let topics = engine.topics_for(person, roles);
                (!topics.is_empty()).then_some(Need::Turn(topics, patience))
            }
            Reach::Event | Reach::Agreement => Some(Need::Turn(BTreeSet::new(), PATIENCE)),
            Reach::Offers => {
                let topics = all_topics(caller);
                (!topics.is_empty()).then_some(Need::Claims(Some(topics), SHORT_PATIENCE))
            }
            Reach::Usage if is_admin => {
                Some(Need::Claims(named.as_ref().map(all_topics), PATIENCE))
            }
            Reach::Usage => Some(Need::Claims(Some(all_topics(caller)), PATIENCE)),
            Reach::Sessions => Some(Need::Sessions),
        }
    }

    /// The core must be free.
    pub async fn consult(&self, need: Need) -> Result<Consultation> {
        let member = match &self.settings.member {
            Ok(member) => member,
            Err(cause) => return Ok(Consultation::Unreachable(anyhow!("{cause}"))),
        };
        let patience = match need {
            Need::Turn(_, patience) | Need::Claims(_, patience) => patience,
            Need::Sessions => PATIENCE,
        };
        let asked = timeout(patience, self.ask(member, need)).await.context("etcd does not answer");
        let consultation = asked.flatten().unwrap_or_else(Consultation::Unreachable);
        if consultation.turn().is_some() {
            // The caller's own roles are judged by the latest events too.
            member.adopt(self).await?;
        }
        Ok(consultation)
    }

    async fn ask(&self, member: &Rc<Member>, need: Need) -> Result<Consultation> {
        Ok(match need {
            Need::Turn(topics, _) => Consultation::Turn(Box::new(member.consult(topics).await?)),
            Need::Claims(topics, _) => {
                let (engine, skew) = self.engine().await;
                Consultation::Claims(member.survey(topics, (&engine, skew)).await?)
            }
            Need::Sessions => Consultation::Sessions(
                hosts::sessions(&member.etcd().await?, &member.config.keys).await?,
            ),
        })
    }
}

impl Consultation {
    pub fn cause(&self) -> Option<String> {
        if let Self::Unreachable(error) = self { Some(format!("{error:#}")) } else { None }
    }

    pub fn turn(&self) -> Option<&Turn> {
        if let Self::Turn(turn) = self { Some(turn) } else { None }
    }

    pub fn into_turn(self) -> Option<Turn> {
        if let Self::Turn(turn) = self { Some(*turn) } else { None }
    }

    /// An answer for this host alone would pass for the fleet's.
    pub fn into_claims(self) -> Result<BTreeMap<Topic, Claim>, Refusal> {
        match self {
            Self::Claims(claims) => Ok(claims),
            Self::Unreachable(_) => Err(unreachable()),
            _ => Ok(BTreeMap::new()),
        }
    }

    pub fn into_sessions(self) -> Result<Vec<(Name, SessionId, Session)>, Refusal> {
        match self {
            Self::Sessions(sessions) => Ok(sessions),
            Self::Unreachable(_) => Err(unreachable()),
            _ => Ok(Vec::new()),
        }
    }
}

pub fn unreachable() -> Refusal {
    Refusal::offline("this host cannot ask its fleet now".into())
}

/// Adds the cause to a refusal, whose author knew only that the fleet had not answered.
pub fn explained(failure: Failure, cause: Option<String>) -> Failure {
    match (failure, cause) {
        (Failure::Refused(refusal), Some(cause)) if refusal.is(Reason::Offline) => {
            Refusal { message: format!("{}: {cause}", refusal.message), ..refusal }.into()
        }
        (failure, _) => failure,
    }
}
