//! Reading the claims that each host keeps under its own name.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use etcd_client::{Compare, CompareOp, GetOptions, KeyValue, Txn, TxnOp};
use imbl::OrdMap;
use rbac_engine::{Claim, Engine, Topic};
use rbac_terms::Name;

use super::Member;
use super::claims::{Claims, Reading, parse_key, parse_old_key};
use super::mirror::Mirror;
use crate::etcd::Etcd;

/// While hosts keep joining, or keys keep vanishing.
const READS: usize = 8;

pub struct Read {
    pub revision: i64,
    pub turns: BTreeMap<String, i64>,
    pub mirror: Mirror,
    /// For each topic.
    pub rows: Vec<Vec<KeyValue>>,
}

impl Member {
    /// Every member's claims on the topics, and the orders that go with them.
    pub(super) async fn read(&self, etcd: &Etcd, topics: &[Topic]) -> Result<Read> {
        let keys = &self.config.keys;
        let turns: BTreeSet<String> =
            topics.iter().map(|it| keys.turn(it)).collect::<Result<_, _>>()?;
        let turns = Vec::from_iter([keys.stamp()].into_iter().chain(turns));
        for _ in 0..READS {
            let members = self.mirror.borrow().members.clone();
            let unknown = turns.iter().filter(|it| !self.existing.borrow().contains(*it));
            let mut first = Vec::from_iter(unknown.map(|key| {
                let is_missing = Compare::version(&**key, CompareOp::Equal, 0);
                TxnOp::txn(Txn::new().when([is_missing]).and_then([TxnOp::put(&**key, "", None)]))
            }));
            first.extend(
                turns
                    .iter()
                    .map(|key| TxnOp::get(&**key, Some(GetOptions::new().with_keys_only()))),
            );
            let mut answer =
                self.checked(etcd.read_all(first, &self.prefixes(&members, topics)?).await)?;
            let reads = answer.reads.split_off(turns.len().min(answer.reads.len()));
            let found = Vec::from_iter(answer.reads.into_iter().flatten());
            let mut existing = self.existing.take();
            match found.len() == turns.len() {
                true => existing.extend(turns.iter().cloned()),
                false => continue,
            }
            self.existing.replace(existing);
            self.catch_up(etcd, found.first().map_or(0, KeyValue::mod_revision)).await?;
            let mirror = self.mirror.borrow().clone();
            if topics.is_empty() || mirror.members.keys().all(|it| members.contains_key(it)) {
                let rows = reads.chunks(members.len() + 1).map(<[_]>::concat).collect();
                let turns =
                    turns.into_iter().zip(found.iter().map(KeyValue::mod_revision)).collect();
                return Ok(Read { revision: answer.revision, turns, mirror, rows });
            }
        }
        bail!("the fleet's members keep changing")
    }

    /// For each topic, one for each member and one for 0.2.
    fn prefixes(&self, members: &OrdMap<Name, i64>, topics: &[Topic]) -> Result<Vec<String>> {
        let (keys, mut all) = (&self.config.keys, Vec::new());
        for topic in topics {
            let rest = keys.claims_of("", topic)?.split_off(keys.claims().len());
            all.extend(members.keys().map(|host| format!("{}{host}{rest}", keys.claims())));
            all.push(keys.old_claims_on(topic)?);
        }
        Ok(all)
    }

    /// The other hosts' claims on these topics, or with `None` on all, to be shown. Time that is only
    /// reserved is left out.
    pub async fn survey(
        &self,
        topics: Option<BTreeSet<Topic>>,
        (engine, skew): (&Engine, i64),
    ) -> Result<BTreeMap<Topic, Claim>> {
        let (etcd, keys) = (self.etcd().await?, &self.config.keys);
        let rows = match &topics {
            Some(topics) => {
                let prefixes =
                    self.prefixes(&self.mirror.borrow().members, &Vec::from_iter(topics.clone()))?;
                etcd.read_all(Vec::new(), &prefixes).await?.reads.concat()
            }
            None => {
                etcd.list_between([&keys.claims(), &keys.old_claims()], GetOptions::new()).await?.0
            }
        };
        let (mut by_heading, mut named) = (BTreeMap::<String, Vec<_>>::new(), BTreeSet::new());
        for row in &rows {
            let (_, topic, _) = parse_key(keys, row).or_else(|_| parse_old_key(keys, row))?;
            by_heading.entry(keys.turn(&topic)?).or_default().push(row);
            named.insert(match topic {
                Topic::User(user) => Topic::User(engine.policy().as_real(&user).clone()),
                role => role,
            });
        }
        let (mut all, reading) = (BTreeMap::new(), Reading::of(engine, self.lead(skew)));
        for topic in topics.unwrap_or(named) {
            let Some(rows) = by_heading.get(&keys.turn(&topic)?) else { continue };
            let claims = Claims::of(keys, topic.clone(), rows.iter().copied())?;
            let mut others = claims.others(self.config.host(), reading, engine.policy());
            others.meters.iter_mut().for_each(|it| it.reserved = 0);
            all.insert(topic, others);
        }
        Ok(all)
    }
}
