//! What each host says of itself. The JSON of these types is a stored format.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use etcd_client::GetOptions;
use rbac_engine::{Session, Topic};
use rbac_terms::{Instant, Name, SessionId};
use serde::{Deserialize, Serialize};

use crate::etcd::{Etcd, decode, name_under};
use crate::keys::Keys;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Condition {
    /// Of rbacd.
    pub release: String,
    /// The digest of the policy in force. `None` while that is the host's own file.
    pub policy: Option<String>,
    pub on_trial: bool,
    /// Of the newest release that it has seen.
    pub serial: u64,
    /// The last head that the host has dealt with, by [`crate::release::digest`].
    pub answered: Option<String>,
    /// Why it did not follow that.
    pub refusal: Option<String>,
    pub alarms: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// Tells two daemons under one name apart.
    pub instance: u64,
    /// By its own clock.
    pub last_contact: Instant,
    /// Those of its last turn, which etcd may have stored and the host not.
    pub topics: Vec<Topic>,
    #[serde(flatten)]
    pub condition: Condition,
}

pub struct KnownHost {
    pub report: Report,
    /// Its lease has not lapsed.
    pub is_in_touch: bool,
}

/// A report that cannot be read becomes that host's alarm, so that one host hides no other.
pub async fn list(etcd: &Etcd, keys: &Keys) -> Result<BTreeMap<Name, KnownHost>> {
    let (clocks, _) = etcd.list(&keys.clocks(), GetOptions::new().with_keys_only()).await?;
    let in_touch: BTreeSet<&str> =
        clocks.iter().filter_map(|row| name_under(&keys.clocks(), row).ok()).collect();
    let mut all = BTreeMap::new();
    for row in etcd.list(&keys.reports(), GetOptions::new()).await?.0 {
        let Ok(host) = name_under(&keys.reports(), &row) else { continue };
        let report = decode(&row).unwrap_or_else(|error| Report {
            condition: Condition { alarms: vec![format!("{error:#}")], ..Condition::default() },
            ..Report::default()
        });
        all.insert(host.into(), KnownHost { report, is_in_touch: in_touch.contains(host) });
    }
    Ok(all)
}

/// Those of every host that is in touch, as far as they can be read.
pub async fn sessions(etcd: &Etcd, keys: &Keys) -> Result<Vec<(Name, SessionId, Session)>> {
    let (rows, _) = etcd.list(&keys.sessions(), GetOptions::new()).await?;
    let session = |row| {
        let (host, id) = name_under(&keys.sessions(), row).ok()?.split_once('/')?;
        Some((host.into(), id.parse().ok()?, decode(row).ok()?))
    };
    Ok(rows.iter().filter_map(session).collect())
}
