//! Claims as rows. Each host has two under a topic: `past` stays, and `now` goes with its lease.
//!
//! While `now` is there, the host itself says when its period has ended. After that, the fleet's clock
//! does. So no reader's clock can make what another host has used go away.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use etcd_client::{KeyValue, TxnOp};
use rbac_engine::{Claim, Engine, Meter};
use rbac_terms::{Instant, Name};
use serde::{Deserialize, Serialize};

use super::line::Line;
use crate::etcd::{decode, name_under};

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

/// All hosts' rows under one topic.
pub struct Claims {
    pub prefix: String,
    by_host: BTreeMap<Name, Rows>,
}

impl Claims {
    pub fn of(prefix: String, rows: &[KeyValue]) -> Result<Self> {
        let mut by_host: BTreeMap<Name, Rows> = BTreeMap::new();
        for row in rows {
            let name = name_under(&prefix, row)?;
            let (host, kind) =
                name.split_once('/').with_context(|| format!("{name} is no claim"))?;
            let rows = by_host.entry(host.into()).or_default();
            match kind {
                "now" => rows.now = Some((decode(row)?, row.lease())),
                _ => rows.past = decode(row)?,
            }
        }
        Ok(Self { prefix, by_host })
    }

    /// All that counts against `host`, beyond what its engine has.
    pub fn others(&self, host: &Name, reading: Reading) -> Claim {
        let mut all = Claim::default();
        let mut add = |claim: &Claim, lead: i64, counts: &dyn Fn(&Meter) -> bool| {
            // The engine lets a meter lapse by its own clock, and that has just been overruled.
            let lasting = |it: &Meter| {
                let is_overruled = it.renews <= reading.now || reading.lead != 0;
                Meter { renews: if is_overruled { Instant::MAX } else { it.renews }, ..it.clone() }
            };
            all.meters.extend(claim.meters.iter().filter(|it| counts(it)).map(lasting));
            all.sides.extend(
                claim.sides.iter().map(|it| it.clone().shifted(reading.lead.saturating_sub(lead))),
            );
            all.holds.extend(claim.holds.iter().cloned());
        };
        add(&self.carried(host, reading), 0, &|_| true);
        for Rows { past, now } in self.by_host.iter().filter(|it| it.0 != host).map(|it| it.1) {
            add(&past.claim, past.lead, &|it| now.is_some() || reading.counts(past.renewal_of(it)));
            add(&past.carried, 0, &|it| reading.counts(it.renews));
            now.iter().for_each(|(holds, _)| add(holds, 0, &|_| true));
        }
        all
    }

    /// By the fleet's clock.
    fn carried(&self, host: &Name, reading: Reading) -> Claim {
        let Some(Rows { past, .. }) = self.by_host.get(host) else { return Claim::default() };
        let (mut carried, is_lost) = (past.carried.clone(), past.identity != reading.identity);
        let left = past.claim.meters.iter().filter(|it| is_lost || it.renews <= reading.now);
        carried.meters.extend(left.map(|it| Meter { renews: past.renewal_of(it), ..it.clone() }));
        carried.meters.retain(|it| reading.counts(it.renews));
        let sides = past.claim.sides.iter().filter(|_| is_lost);
        carried.sides.extend(sides.map(|it| it.clone().shifted(-past.lead)));
        carried
    }

    /// What makes `claim` that of `host`. Nothing, if it is already.
    pub fn writes(
        &self,
        host: &Name,
        claim: &Claim,
        reading: Reading,
        line: &Line,
    ) -> Result<Vec<TxnOp>> {
        let old = self.by_host.get(host).cloned().unwrap_or_default();
        let key = |kind: &str| format!("{}{host}/{kind}", self.prefix);
        let used = Claim { holds: Vec::new(), ..claim.clone() };
        let mut past = Past { carried: self.carried(host, reading), ..Past::default() };
        if !used.is_empty() {
            (past.claim, past.lead, past.identity) = (used, reading.lead, reading.identity);
        }
        let mut writes = Vec::new();
        if past != old.past {
            writes.push(match past == Past::default() {
                true => TxnOp::delete(key("past"), None),
                false => TxnOp::put(key("past"), serde_json::to_vec(&past)?, None),
            });
        }
        let is_live =
            !claim.holds.is_empty() || claim.meters.iter().any(|it| it.renews != Instant::MAX);
        let now =
            is_live.then(|| (Claim { holds: claim.holds.clone(), ..Claim::default() }, line.lease));
        if now != old.now {
            writes.push(match now {
                Some((holds, _)) => {
                    TxnOp::put(key("now"), serde_json::to_vec(&holds)?, line.leased())
                }
                None => TxnOp::delete(key("now"), None),
            });
        }
        Ok(writes)
    }
}
