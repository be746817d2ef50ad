//! Reading what the other hosts claim, and storing what this one did on the strength of that.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use anyhow::{Context, Result, anyhow};
use etcd_client::{Compare, CompareOp, GetOptions, Txn, TxnOp};
use rbac_engine::{Change, Claim, Engine, Pass, Stamp, Topic};
use rbac_terms::Instant;
use tokio::sync::OwnedMutexGuard;

use super::claims::{Claims, Reading};
use super::line::Line;
use super::mirror::Mirror;
use super::{Member, back_off};
use crate::etcd::name_under;

/// etcd takes 128 operations in one transaction. A topic takes two.
pub const MOST_TOPICS: usize = 40;
const MOST_OPERATIONS: usize = 124;

/// While it exists, this host writes nothing else.
pub struct Turn {
    member: Rc<Member>,
    line: OwnedMutexGuard<Line>,
    claims: BTreeMap<Topic, Claims>,
    /// Why a topic is missing from those. That closes its own roles, and no others.
    pub(super) left_out: Option<anyhow::Error>,
    /// At which they were read.
    revision: i64,
    is_restoring: bool,
    /// What the engine was last briefed with.
    briefing: Option<(Mirror, Reading)>,
    /// The pass may have admitted what has ended again since.
    is_for_request: bool,
    is_half_written: bool,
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
                Ok(turn) if turn.is_half_written => {
                    drop(turn);
                    back_off(4).await;
                }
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
        let (line, keys) = (self.line.clone().lock_owned().await, &self.config.keys);
        let prefixes: Vec<String> =
            topics.iter().map(|it| keys.claims_on(it)).collect::<Result<_, _>>()?;
        let ranges =
            prefixes.iter().map(|it| TxnOp::get(&**it, Some(GetOptions::new().with_prefix())));
        let reads = ranges.chain([keys.stamp(), keys.restored()].map(|key| TxnOp::get(key, None)));
        let read = Txn::new().and_then(Vec::from_iter(reads));
        let mut answer = self.checked(line.etcd()?.transact(read).await)?;
        let (restored, stamp) =
            answer.reads.pop().zip(answer.reads.pop()).context("etcd left out a read")?;
        self.catch_up(line.etcd()?, stamp.first().map_or(0, |row| row.mod_revision())).await?;
        let is_half_written =
            self.mirror.borrow().partial_since.is_some_and(|it| it.elapsed() < self.patience());
        self.is_restoring.set(!restored.is_empty() || is_half_written);

        let mut claims = BTreeMap::new();
        for ((topic, prefix), rows) in topics.into_iter().zip(prefixes).zip(&answer.reads) {
            match Claims::of(prefix, rows) {
                Ok(read) => _ = claims.insert(topic, read),
                Err(error) => left_out = Some(error),
            }
        }
        Ok(Turn {
            member: self.clone(),
            line,
            claims,
            left_out,
            revision: answer.revision,
            is_restoring: self.is_restoring.get(),
            briefing: None,
            is_half_written,
            is_for_request: false,
        })
    }

    /// The other hosts' claims on these topics, or with `None` on all, to be shown. Time that is only
    /// reserved is left out.
    pub async fn survey(
        &self,
        topics: Option<BTreeSet<Topic>>,
        (engine, skew): (&Engine, i64),
    ) -> Result<BTreeMap<Topic, Claim>> {
        let (etcd, keys) = (self.etcd().await?, &self.config.keys);
        let prefixes: Vec<String> = match topics {
            Some(topics) => topics.iter().map(|it| keys.claims_on(it)).collect::<Result<_, _>>()?,
            None => vec![keys.claims()],
        };
        let mut by_topic: BTreeMap<Topic, Vec<_>> = BTreeMap::new();
        for prefix in prefixes {
            for row in etcd.list(&prefix, GetOptions::new()).await?.0 {
                let topic = name_under(&keys.claims(), &row)?.rsplitn(3, '/').nth(2);
                let topic = serde_json::from_str(topic.unwrap_or_default())?;
                by_topic.entry(topic).or_default().push(row);
            }
        }
        let (mut all, reading) = (BTreeMap::new(), Reading::of(engine, self.lead(skew)));
        for (topic, rows) in by_topic {
            let claims = Claims::of(keys.claims_on(&topic)?, &rows)?;
            let mut others = claims.others(self.config.host(), reading);
            others.meters.iter_mut().for_each(|it| it.reserved = 0);
            all.insert(topic, others);
        }
        Ok(all)
    }
}

impl Turn {
    /// etcd has just been restored from a backup, or a large change is half written. Until it has all
    /// again, nothing new is admitted and no event is shared.
    pub fn is_restoring(&self) -> bool {
        self.is_restoring
    }

    /// `engine` is a copy at the present time. It must not be kept unless [`Self::record`] stores it.
    pub fn brief(&mut self, engine: &mut Engine, skew: i64) {
        let (mirror, lead) = (self.member.mirror.borrow().clone(), self.member.lead(skew));
        mirror.apply_to(engine, lead);
        let (host, reading) = (self.member.config.host(), Reading::of(engine, lead));
        let others =
            self.claims.iter().map(|(topic, it)| (topic.clone(), it.others(host, reading)));
        engine.open_pass(Pass {
            others: others.collect(),
            until: Instant(self.line.leased_until).plus(skew),
            admits: !self.is_restoring,
        });
        self.briefing = Some((mirror, reading));
    }

    /// Stores what has been done to `engine` since it was briefed. After an error that may have been
    /// stored or not, which the next connection finds out.
    pub async fn record(&mut self, engine: &mut Engine) -> Result<Recorded> {
        let (mirror, reading) = self.briefing.take().context("the engine has not been briefed")?;
        let member = self.member.clone();
        let (keys, host) = (&member.config.keys, member.config.host());
        let (mut conditions, mut operations, mut lapsing) = (Vec::new(), Vec::new(), Vec::new());
        // What stands in for a lost state would erase what the fleet still knows.
        for (topic, claims) in self.claims.iter().filter(|_| reading.identity.is_some()) {
            let claim = engine.claim(topic);
            let writes = claims.writes(host, &claim, reading, &self.line)?;
            // Giving a place back needs nobody's leave.
            if !writes.is_empty() && (self.is_for_request || !claim.holds.is_empty()) {
                let unchanged =
                    Compare::mod_revision(&*claims.prefix, CompareOp::Less, self.revision + 1);
                conditions.push(unchanged.with_prefix());
            }
            operations.extend(writes);
            let renewals = claim.meters.iter().filter_map(|it| it.renews.finite());
            lapsing.push((topic.clone(), renewals.min()));
        }
        if !self.is_restoring {
            conditions.push(Compare::version(keys.restored(), CompareOp::Equal, 0));
        }

        let (ours, theirs) = (engine.common(reading.lead), &mirror.common);
        let is_present = ours.has_holdings_of(host);
        if is_present && !self.line.is_present {
            operations.push(TxnOp::put(keys.presence(host), "", self.line.leased()));
        }
        let is_restoration = ours.stamp.version > theirs.stamp.version;
        let may_share = is_restoration || !self.is_restoring;
        let changes = if may_share { ours.changes_since(theirs)? } else { Vec::new() };
        let is_due = is_restoration
            || !changes.is_empty()
            || ours.stamp.version == 0
            || engine.has_unsent()
            || theirs.stamp.is_partial;
        let version = match is_restoration || !is_due || !may_share {
            true => ours.stamp.version,
            false => theirs.stamp.version.saturating_add(1).max(ours.stamp.as_of.0),
        };
        let stamp = (may_share && is_due).then_some(Stamp { version, ..ours.stamp });

        self.line.report.topics = self.claims.keys().cloned().collect();
        member.doubtful.borrow_mut().extend(self.claims.keys().cloned());
        if !self.write(conditions, operations, changes, stamp, &mirror).await? {
            return Ok(Recorded::Overtaken);
        }
        self.line.is_present |= is_present;
        for (topic, renewal) in lapsing {
            match renewal {
                Some(renewal) => member.lapsing.borrow_mut().insert(topic, renewal),
                None => member.lapsing.borrow_mut().remove(&topic),
            };
        }
        engine.close_pass();
        // Other hosts may restore the same version, so what is new waits for the next one.
        if may_share && !is_restoration {
            engine.note_sent(version, reading.lead);
        }
        Ok(Recorded::Stored)
    }

    /// More changes than fit one transaction take several. Only the last has the new stamp, and hosts
    /// follow none before it.
    async fn write(
        &mut self,
        mut conditions: Vec<Compare>,
        mut operations: Vec<TxnOp>,
        mut changes: Vec<Change>,
        stamp: Option<Stamp>,
        mirror: &Mirror,
    ) -> Result<bool> {
        let (member, mut stamp_revision) = (self.member.clone(), mirror.stamp_revision);
        let keys = &member.config.keys;
        // If it is cut short, an event had better be applied twice than never.
        changes.sort_by_key(|it| it.value.is_none());
        let mut changes = changes.into_iter();
        while !operations.is_empty() || stamp.is_some() {
            for Change { table, key, value } in
                changes.by_ref().take(MOST_OPERATIONS - operations.len())
            {
                let key = format!("{}{table}/{key}", keys.common());
                operations.push(match value {
                    Some(value) => TxnOp::put(key, value, None),
                    None => TxnOp::delete(key, None),
                });
            }
            let is_last = changes.len() == 0;
            if let Some(stamp) = stamp {
                let stamp =
                    if is_last { stamp } else { Stamp { is_partial: true, ..mirror.common.stamp } };
                operations.push(TxnOp::put(keys.stamp(), serde_json::to_vec(&stamp)?, None));
            }
            conditions.push(Compare::mod_revision(keys.stamp(), CompareOp::Equal, stamp_revision));
            let written = self.line.write(&member.config, conditions, operations).await;
            let answer = member.checked(written)?;
            if !answer.has_succeeded || is_last {
                return Ok(answer.has_succeeded);
            }
            (conditions, operations, stamp_revision) = (Vec::new(), Vec::new(), answer.revision);
        }
        Ok(true)
    }

    /// The engine that was recorded is in force. Without this, the claims are told again.
    pub fn settle(&self) {
        self.member.doubtful.borrow_mut().retain(|it| !self.claims.contains_key(it));
    }
}
