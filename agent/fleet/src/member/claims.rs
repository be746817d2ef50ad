//! Claims as rows. Each host has two under a topic: `past` stays, and `now` goes with its lease.
//!
//! While `now` is there, the host itself says when its period has ended. After that, the fleet's clock
//! does. So no reader's clock can make what another host has used go away.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use etcd_client::{KeyValue, TxnOp};
use rbac_engine::{Claim, Engine, Meter, Topic};
use rbac_policy::Policy;
use rbac_terms::{Instant, Name};
use serde::{Deserialize, Serialize};

use super::line::Line;
use crate::config::Config;
use crate::etcd::{decode, name_under};
use crate::keys::Keys;

/// Its JSON is a stored format.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Past {
    /// By the writer's clock, and without the running activations.
    claim: Claim,
    /// That clock less the fleet's.
    lead: i64,
    /// Of the writer's state.
    identity: Option<Instant>,
    /// What that state no longer has, and still counts: periods that have ended by its clock only, and
    /// all that a lost state under the same name had.
    carried: Claim,
}

#[derive(Clone, Default)]
struct Rows {
    past: Past,
    /// With its lease.
    now: Option<(Claim, i64)>,
}

/// The reader's clock and state.
#[derive(Clone, Copy)]
pub struct Reading {
    pub now: Instant,
    pub lead: i64,
    pub identity: Option<Instant>,
}

impl Reading {
    pub fn of(engine: &Engine, lead: i64) -> Self {
        Self { now: engine.now(), lead, identity: engine.identity() }
    }

    /// By the reader's clock or the fleet's, whichever is earlier.
    fn counts(self, renews: Instant) -> bool {
        renews > self.now.plus(-self.lead.max(0))
    }
}

impl Past {
    /// By the fleet's clock. A slow writer's period ends within one of the fleet's, which must run out.
    fn renewal_of(&self, meter: &Meter) -> Instant {
        match self.lead {
            ..0 => meter.renews.plus(self.lead.saturating_neg()).plus(meter.length),
            0.. => meter.renews,
        }
    }
}

/// All hosts' rows under one topic, whose user they may spell differently.
pub struct Claims {
    topic: Topic,
    /// By host, and the name that it has for the topic's user or role.
    by_host: BTreeMap<(Name, Name), Rows>,
    /// Those that 0.2 has written, or this version for it. They count for a host that has no others.
    old: BTreeMap<Name, Rows>,
}

pub fn name_of(topic: &Topic) -> &Name {
    let (Topic::User(name) | Topic::Role(name)) = topic;
    name
}

/// The host, the topic as it has it, and whether the row is its `now`; for a key under [`Keys::claims`].
pub fn parse_key(keys: &Keys, row: &KeyValue) -> Result<(Name, Topic, bool)> {
    let (host, rest) =
        name_under(&keys.claims(), row)?.split_once('/').context("a claim has no host")?;
    let mut values = serde_json::Deserializer::from_str(rest).into_iter::<Topic>();
    let heading = values.next().context("a claim has no topic")??;
    let (name, kind) =
        rest[values.byte_offset()..].trim_start_matches('/').rsplit_once('/').unwrap_or_default();
    let topic = if let Topic::User(_) = heading { Topic::User(name.into()) } else { heading };
    Ok((host.into(), topic, kind == "now"))
}

/// The same under [`Keys::old_claims`].
pub fn parse_old_key(keys: &Keys, row: &KeyValue) -> Result<(Name, Topic, bool)> {
    let mut parts = name_under(&keys.old_claims(), row)?.rsplitn(3, '/');
    let [kind, host, topic] = [(); 3].map(|()| parts.next().unwrap_or_default());
    Ok((host.into(), serde_json::from_str(topic)?, kind == "now"))
}

impl Rows {
    fn set(&mut self, row: &KeyValue, is_now: bool) -> Result<()> {
        match is_now {
            true => self.now = Some((decode(row)?, row.lease())),
            false => self.past = decode(row)?,
        }
        Ok(())
    }
}

impl Claims {
    pub fn of<'a>(
        keys: &Keys,
        topic: Topic,
        rows: impl IntoIterator<Item = &'a KeyValue>,
    ) -> Result<Self> {
        let mut claims = Self { topic, by_host: BTreeMap::new(), old: BTreeMap::new() };
        for row in rows {
            if row.key().starts_with(keys.old_claims().as_bytes()) {
                let (host, topic, is_now) = parse_old_key(keys, row)?;
                if topic == claims.topic {
                    claims.old.entry(host).or_default().set(row, is_now)?;
                }
            } else {
                let (host, topic, is_now) = parse_key(keys, row)?;
                claims
                    .by_host
                    .entry((host, name_of(&topic).clone()))
                    .or_default()
                    .set(row, is_now)?;
            }
        }
        Ok(claims)
    }

    fn own(&self, host: &Name) -> Option<&Rows> {
        self.by_host.get(&(host.clone(), name_of(&self.topic).clone()))
    }

    /// All that counts against `host`, beyond what its engine has.
    pub fn others(&self, host: &Name, reading: Reading, policy: &Policy) -> Claim {
        let mut all = Claim::default();
        let mut add = |whose: &Name, claim: &Claim, lead: i64, counts: &dyn Fn(&Meter) -> bool| {
            // The engine lets a meter lapse by its own clock, and that has just been overruled.
            let lasting = |it: &Meter| {
                let is_overruled = it.renews <= reading.now || reading.lead != 0;
                Meter { renews: if is_overruled { Instant::MAX } else { it.renews }, ..it.clone() }
            };
            all.meters.extend(claim.meters.iter().filter(|it| counts(it)).map(lasting));
            for side in &claim.sides {
                let mut side = side.clone().shifted(reading.lead.saturating_sub(lead));
                side.host = Some(whose.clone());
                all.sides.push(side);
            }
            all.holds.extend(claim.holds.iter().cloned());
        };
        add(host, &self.carried(host, reading), 0, &|_| true);
        let alike = self
            .by_host
            .iter()
            .filter(|((_, name), _)| policy.may_be_one(name, name_of(&self.topic)));
        let old = self.old.iter().filter(|(whose, _)| self.own(whose).is_none());
        let all_rows = alike.map(|((whose, _), rows)| (whose, rows)).chain(old);
        for (whose, Rows { past, now }) in all_rows.filter(|(whose, _)| *whose != host) {
            add(whose, &past.claim, past.lead, &|it| {
                now.is_some() || reading.counts(past.renewal_of(it))
            });
            add(whose, &past.carried, 0, &|it| reading.counts(it.renews));
            now.iter().for_each(|(holds, _)| add(whose, holds, 0, &|_| true));
        }
        all
    }

    /// By the fleet's clock.
    fn carried(&self, host: &Name, reading: Reading) -> Claim {
        let Some(Rows { past, .. }) = self.own(host).or(self.old.get(host)) else {
            return Claim::default();
        };
        let (mut carried, is_lost) = (past.carried.clone(), past.identity != reading.identity);
        let left = past.claim.meters.iter().filter(|it| is_lost || it.renews <= reading.now);
        carried.meters.extend(left.map(|it| Meter { renews: past.renewal_of(it), ..it.clone() }));
        carried.meters.retain(|it| reading.counts(it.renews));
        let sides = past.claim.sides.iter().filter(|_| is_lost);
        carried.sides.extend(sides.map(|it| it.clone().shifted(past.lead.saturating_neg())));
        carried
    }

    /// What makes `claim` this host's, and with `is_upgrading` for hosts of 0.2 too. Nothing, if it is already.
    pub fn writes(
        &self,
        config: &Config,
        claim: &Claim,
        reading: Reading,
        line: &Line,
        is_upgrading: bool,
    ) -> Result<Vec<TxnOp>> {
        let (keys, host) = (&config.keys, config.host());
        let used = Claim { holds: Vec::new(), ..claim.clone() };
        let mut past = Past { carried: self.carried(host, reading), ..Past::default() };
        if !used.is_empty() {
            (past.claim, past.lead, past.identity) = (used, reading.lead, reading.identity);
        }
        let is_live =
            !claim.holds.is_empty() || claim.meters.iter().any(|it| it.renews != Instant::MAX);
        let now =
            is_live.then(|| (Claim { holds: claim.holds.clone(), ..Claim::default() }, line.lease));

        let mut places = vec![(
            format!("{}{}", keys.claims_of(host, &self.topic)?, name_of(&self.topic)),
            self.own(host),
        )];
        if is_upgrading {
            places
                .push((format!("{}{host}", keys.old_claims_on(&self.topic)?), self.old.get(host)));
        }
        let mut writes = Vec::new();
        for (place, old) in places {
            let (old, key) =
                (old.cloned().unwrap_or_default(), |kind: &str| format!("{place}/{kind}"));
            if past != old.past {
                writes.push(match past == Past::default() {
                    true => TxnOp::delete(key("past"), None),
                    false => TxnOp::put(key("past"), serde_json::to_vec(&past)?, None),
                });
            }
            if now != old.now {
                writes.push(match &now {
                    Some((holds, _)) => {
                        TxnOp::put(key("now"), serde_json::to_vec(holds)?, line.leased())
                    }
                    None => TxnOp::delete(key("now"), None),
                });
            }
        }
        Ok(writes)
    }
}
