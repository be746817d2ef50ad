//! A host's writes, one after another.
//!
//! Each is conditional on the revision of the host's report, and replaces that. So one that timed out
//! cannot take effect after a later one, and none succeeds in an etcd that has gone back in time.

use anyhow::{Context, Result, ensure};
use etcd_client::{Compare, CompareOp, PutOptions, Txn, TxnOp};

use crate::config::Config;
use crate::etcd::{Answer, Etcd, nested};
use crate::hosts::Report;

pub struct Line {
    /// `None` between connections.
    pub etcd: Option<Etcd>,
    pub lease: i64,
    /// On the boot clock. etcd keeps the lease at least so long.
    pub leased_until: i64,
    pub report: Report,
    /// Zero before the first write.
    pub report_revision: i64,
    /// Whether the host's presence is on this lease.
    pub is_present: bool,
    /// The revision at which this connection began.
    pub connected_at: i64,
    /// etcd has had a later revision, and the others have yet to be told. A backup may be newer than the report.
    pub has_gone_back: bool,
}

impl Line {
    pub fn new() -> Self {
        let report = Report { instance: fastrand::u64(..), ..Report::default() };
        Self {
            etcd: None,
            lease: 0,
            leased_until: 0,
            report,
            report_revision: 0,
            is_present: false,
            connected_at: 0,
            has_gone_back: false,
        }
    }

    pub fn etcd(&self) -> Result<&Etcd> {
        self.etcd.as_ref().context("the connection has been lost")
    }

    pub fn leased(&self) -> Option<PutOptions> {
        Some(PutOptions::new().with_lease(self.lease))
    }

    /// It has not succeeded if one of `conditions` has failed.
    pub async fn write(
        &mut self,
        config: &Config,
        mut conditions: Vec<Compare>,
        mut operations: Vec<TxnOp>,
    ) -> Result<Answer> {
        let key = format!("{}{}", config.keys.reports(), config.host());
        conditions.push(Compare::mod_revision(&*key, CompareOp::Equal, self.report_revision));
        operations.push(TxnOp::put(&*key, serde_json::to_vec(&self.report)?, None));
        let transaction = Txn::new()
            .when(conditions)
            .and_then(nested(operations))
            .or_else([TxnOp::get(key, None)]);
        // Unless this ends well, nothing more is written before a new connection.
        let etcd = self.etcd.take().context("the connection has been lost")?;
        let answer = etcd.transact(transaction).await?;
        if answer.has_succeeded {
            self.report_revision = answer.revision;
        } else {
            let found = answer.reads.iter().flatten().next().map_or(0, |row| row.mod_revision());
            ensure!(found == self.report_revision, "this host's report in etcd has been replaced");
        }
        self.etcd = Some(etcd);
        Ok(answer)
    }
}
