//! Whether a member of etcd keeps leases, and keeps this host to its own keys.

use anyhow::{Context, Result};
use etcd_client::{Txn, TxnOp};

use crate::config::Config;
use crate::etcd::Etcd;

/// Before it, a member that has stopped being the leader can revoke leases that are alive.
const OLDEST: [[u32; 3]; 2] = [[3, 4, 31], [3, 5, 13]];

pub struct Fault {
    pub fault: &'static str,
    pub fix: &'static str,
}

/// Its version, and what is wrong with it.
pub async fn examine(etcd: &Etcd, config: &Config) -> Result<(String, Vec<Fault>)> {
    let (version, mut faults) = (etcd.version().await?, Vec::new());
    if !keeps_leases(&version)
        .with_context(|| format!("cannot understand the version {version}"))?
    {
        faults.push(Fault { fault: "can revoke leases that are alive", fix: "upgrade etcd" });
    }
    // No host has this name, so there is nothing to delete.
    let foreign = || TxnOp::delete(format!("{} /", config.keys.claims()), None);
    let may = async |operation| match etcd.transact(Txn::new().and_then([operation])).await {
        Err(error) if format!("{error:#}").contains("permission denied") => Ok(false),
        answer => answer.map(|_| true),
    };
    if may(foreign()).await? {
        let fix = "give it the roles of fleet-etcd.md, and finish any upgrade from 0.2";
        faults.push(Fault { fault: "lets this host write other hosts' claims", fix });
    } else if may(TxnOp::txn(Txn::new().and_then([foreign()]))).await? {
        let fix = "upgrade etcd to a release with the fix for GHSA-rfx7-8w68-q57q";
        faults.push(Fault { fault: "does not check permissions inside nested transactions", fix });
    }
    Ok((version, faults))
}

fn keeps_leases(version: &str) -> Option<bool> {
    let mut numbers = version.split(['.', '-', '+']).map(str::parse::<u32>);
    let version = [numbers.next()?.ok()?, numbers.next()?.ok()?, numbers.next()?.ok()?];
    Some(version >= OLDEST[0] && OLDEST.iter().all(|it| it[..2] != version[..2] || version >= *it))
}

#[test]
fn releases_that_revoke_live_leases_are_known() {
    let versions = ["3.3.27", "3.4.23", "3.4.31", "3.5.12", "3.5.16", "3.6.0-rc.1", "nonsense"];
    let (yes, no) = (Some(true), Some(false));
    assert_eq!(versions.map(keeps_leases), [no, no, yes, no, yes, yes, None]);
}
