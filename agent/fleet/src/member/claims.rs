//! Claims as rows. Each host has two under a topic: `past` stays, and `now` goes with its lease.
//!
//! While `now` is there, the host itself says when its period has ended. After that, the fleet's clock
//! does. So no reader's clock can make what another host has used go away.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use etcd_client::{KeyValue, TxnOp};
use rbac_model::engine::{Claim, Meter};
use rbac_model::policy::Name;
use rbac_model::time::Instant;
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
    /// Periods that have ended by that clock only. They renew by the fleet's.
    outrun: Vec<Meter>,
}

#[derive(Clone, Default)]
struct Rows {
    past: Past,
    /// With its lease.
    now: Option<(Claim, i64)>,
}

/// The reader's clock.
#[derive(Clone, Copy)]
pub struct Reading {
    pub now: Instant,
    pub lead: i64,
}

impl Reading {
    fn counts(self, renews: Instant) -> bool {
        renews > self.now.plus(-self.lead)
    }
}

impl Past {
    /// By the writer's clock or the fleet's, whichever makes it later.
    fn renewal_of(&self, meter: &Meter) -> Instant {
        meter.renews.plus(-self.lead.min(0))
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
        let mut all = Claim { meters: self.outrun(host, reading), ..Claim::default() };
        for Rows { past, now } in self.by_host.iter().filter(|it| it.0 != host).map(|it| it.1) {
            let meters = past.claim.meters.iter();
            let meters = meters.filter(|it| now.is_some() || reading.counts(past.renewal_of(it)));
            let outrun = past.outrun.iter().filter(|it| reading.counts(it.renews));
            all.meters.extend(meters.chain(outrun).cloned());
            let step = reading.lead.saturating_sub(past.lead);
            all.sides.extend(past.claim.sides.iter().map(|it| it.clone().shifted(step)));
            all.holds.extend(now.iter().flat_map(|(claim, _)| &claim.holds).cloned());
        }
        all
    }

    /// What `host` has used in periods that its own clock has left and the fleet's has not.
    fn outrun(&self, host: &Name, reading: Reading) -> Vec<Meter> {
        let Some(Rows { past, .. }) = self.by_host.get(host) else { return Vec::new() };
        let left = past.claim.meters.iter().filter(|it| it.renews <= reading.now);
        let left = left.map(|it| Meter { renews: past.renewal_of(it), ..it.clone() });
        past.outrun.iter().cloned().chain(left).filter(|it| reading.counts(it.renews)).collect()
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
        let mut past = Past {
            claim: Claim { holds: Vec::new(), ..claim.clone() },
            lead: 0,
            outrun: self.outrun(host, reading),
        };
        past.lead = if past.claim.is_empty() { 0 } else { reading.lead };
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
