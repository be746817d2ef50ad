//! Reading what the other hosts claim, and storing what this one did on the strength of that.
//!
//! Each host's claims lie under its own name, where only it may write. The keys that hosts take turns on
//! hold nothing. Whoever writes or deletes one only makes others read again, since no condition accepts
//! one that is missing.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use anyhow::{Context, Result, anyhow};
use etcd_client::{Compare, CompareOp, TxnOp};
use rbac_engine::{Engine, Pass, Posts, Topic};
use rbac_terms::Instant;
use tokio::sync::OwnedMutexGuard;

use super::claims::{Claims, Reading};
use super::line::Line;
use super::mirror::Mirror;
use super::reading::Read;
use super::{Member, posts};
use crate::keys::Row;

/// etcd takes 128 conditions in one transaction, with its operations. A topic takes up to two.
pub const MOST_TOPICS: usize = 40;

/// While it exists, this host writes nothing else.
pub struct Turn {
    member: Rc<Member>,
    line: OwnedMutexGuard<Line>,
    claims: BTreeMap<Topic, Claims>,
    /// Why a topic is missing from those. That closes its own roles, and no others.
    pub(super) left_out: Option<anyhow::Error>,
    /// At which they were read.
    revision: i64,
    /// The revisions that the keys for taking turns had then, the stamp among them.
    turns: BTreeMap<String, i64>,
    /// As it was then, or a little later.
    mirror: Mirror,
    /// What the engine was last briefed with.
    reading: Option<Reading>,
    /// The pass may have admitted what has ended again since.
    is_for_request: bool,
    /// It leaves what other hosts have to say too to whichever comes first, and lets hosts of 0.2 do so.
    pub(super) is_patient: bool,
    has_posted: bool,
}

#[derive(Debug, PartialEq)]
#[must_use]
pub enum Recorded {
    Stored,
    /// Another host came first. Nothing has changed, and it takes a new turn.
    Overtaken,
}

impl Member {
    /// For a request that may activate roles with these topics, or change events or requests.
    pub async fn consult(self: &Rc<Self>, topics: BTreeSet<Topic>) -> Result<Turn> {
        loop {
            self.etcd().await?;
            let mut link = self.link.subscribe();
            match self.take_turn(topics.clone()).await {
                Ok(Turn { left_out: Some(error), .. }) => return Err(error),
                Ok(turn) => return Ok(Turn { is_for_request: true, ..turn }),
                // Another member of etcd may answer.
                Err(_)
                    if self.line.lock().await.etcd.is_none() || self.fault.borrow().is_some() =>
                {
                    link.changed().await?;
                }
                Err(error) => return Err(error),
            }
        }
    }

    pub(super) async fn take_turn(self: &Rc<Self>, topics: BTreeSet<Topic>) -> Result<Turn> {
        let mut left_out = (topics.len() > MOST_TOPICS)
            .then(|| anyhow!("it takes over {MOST_TOPICS} roles with `limits`"));
        let topics = Vec::from_iter(topics.into_iter().take(MOST_TOPICS));
        let line = self.line.clone().lock_owned().await;
        let Read { revision, turns, mirror, rows } = self.read(line.etcd()?, &topics).await?;
        let mut claims = BTreeMap::new();
        for (topic, rows) in topics.into_iter().zip(&rows) {
            match Claims::of(&self.config.keys, topic.clone(), rows) {
                Ok(read) => _ = claims.insert(topic, read),
                Err(error) => left_out = Some(error),
            }
        }
        let (member, reading, is_for_request, has_posted) = (self.clone(), None, false, false);
        Ok(Turn {
            member,
            line,
            claims,
            left_out,
            revision,
            turns,
            mirror,
            reading,
            is_for_request,
            is_patient: true,
            has_posted,
        })
    }
}

impl Turn {
    /// `engine` is a copy at the present time. It must not be kept unless [`Self::record`] stores it.
    pub fn brief(&mut self, engine: &mut Engine, skew: i64) {
        // The engine may have heard a later board than the turn's.
        let board = self.member.mirror.borrow().board.clone();
        self.member.hear(engine, skew, &board, None);
        let (host, reading) =
            (self.member.config.host(), Reading::of(engine, self.member.lead(skew)));
        let others = (self.claims.iter())
            .map(|(topic, it)| (topic.clone(), it.others(host, reading, engine.policy())));
        engine.open_pass(Pass {
            others: others.collect(),
            until: Instant(self.line.leased_until).plus(skew),
            // etcd has just been restored from a backup, and may not have all again.
            admits: !self.mirror.board.is_restoring,
        });
        self.reading = Some(reading);
    }

    /// Stores what has been done to `engine` since it was briefed. After an error that may have been
    /// stored or not, which the next connection finds out.
    pub async fn record(&mut self, engine: &mut Engine) -> Result<Recorded> {
        let reading = self.reading.take().context("the engine has not been briefed")?;
        let (member, mirror) = (self.member.clone(), &self.mirror);
        let (keys, host) = (&member.config.keys, member.config.host());
        let is_unchanged =
            |key: String| Compare::mod_revision(key, CompareOp::Less, self.revision + 1);
        let (mut conditions, mut operations, mut lapsing) = (Vec::new(), Vec::new(), Vec::new());
        let (mut turns, is_upgrading) = (BTreeMap::new(), mirror.old_stamp_revision != 0);
        // What stands in for a lost state would erase what the fleet still knows.
        for (topic, claims) in self.claims.iter().filter(|_| reading.identity.is_some()) {
            let claim = engine.claim(topic);
            let writes =
                claims.writes(&member.config, &claim, reading, &self.line, is_upgrading)?;
            if !writes.is_empty() {
                // Giving a place back needs nobody's leave.
                let needs_leave = self.is_for_request || !claim.holds.is_empty();
                *turns.entry(keys.turn(topic)?).or_default() |= needs_leave;
                if needs_leave && is_upgrading {
                    conditions.push(is_unchanged(keys.old_claims_on(topic)?).with_prefix());
                }
            }
            operations.extend(writes);
            let renewals = claim.meters.iter().filter_map(|it| it.renews.finite());
            lapsing.push((topic.clone(), renewals.min()));
        }
        let has_claimed = turns.values().any(|needs_leave| *needs_leave);
        for (key, needs_leave) in turns {
            if needs_leave {
                let read = self.turns.get(&key).copied().context("a turn has not been read")?;
                conditions.push(Compare::mod_revision(&*key, CompareOp::Equal, read));
            }
            operations.push(TxnOp::put(key, "", None));
        }

        let mirror = member.mirror.borrow().clone();
        let mut posts = engine.posts(&mirror.board, &member.agreed.borrow(), !self.is_patient);
        if posts.is_common && self.is_for_request {
            posts = Posts::default();
        }
        if !posts.old.is_empty() && self.is_patient {
            conditions.push(Compare::mod_revision(
                keys.old_stamp(),
                CompareOp::Equal,
                mirror.old_stamp_revision,
            ));
        }
        let mut posted = posts::writes(&member.config, &mut posts)?;
        let is_present = engine.is_sighted();
        if is_present && !self.line.is_present {
            posted.push(TxnOp::put(keys.post(host, &Row::Present)?, "", self.line.leased()));
        }
        // No host can hold up a loss by coming first.
        if has_claimed
            || engine.has_given()
            || (posts.is_common && !posts.is_empty() && self.is_patient)
        {
            conditions.push(Compare::mod_revision(
                keys.stamp(),
                CompareOp::Equal,
                self.turns[&keys.stamp()],
            ));
        }
        let has_posted = !posted.is_empty();
        operations.extend(
            posted
                .into_iter()
                .chain(has_posted.then(|| member.stamp(reading.now.plus(-reading.lead)))),
        );

        self.line.report.topics = self.claims.keys().cloned().collect();
        member.doubtful.borrow_mut().extend(self.claims.keys().cloned());
        if !operations.is_empty() {
            let written = self.line.write(&member.config, conditions, operations).await;
            let answer = member.checked(written)?;
            if !answer.has_succeeded {
                return Ok(Recorded::Overtaken);
            }
            engine.note_posted(&posts, answer.revision);
        }
        (self.line.is_present, self.has_posted) =
            (self.line.is_present || is_present, !posts.orders.is_empty());
        for (topic, renewal) in lapsing {
            match renewal {
                Some(renewal) => member.lapsing.borrow_mut().insert(topic, renewal),
                None => member.lapsing.borrow_mut().remove(&topic),
            };
        }
        engine.close_pass();
        Ok(Recorded::Stored)
    }

    /// Whether [`Self::record`] has given the fleet an order, which then holds whatever becomes of it here.
    pub fn has_posted(&self) -> bool {
        self.has_posted
    }

    /// The engine that was recorded is in force. Without this, the claims are told again.
    pub fn settle(&self) {
        self.member.doubtful.borrow_mut().retain(|it| !self.claims.contains_key(it));
    }
}
