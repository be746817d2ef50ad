//! A host that writes what it likes.

use std::time::Duration;

use etcd_client::{GetOptions, Txn, TxnOp};
use rbac_engine::{ADMINISTRATOR_PRIORITY, Order, Posted, Sighting};
use rbac_fleet::config::Config;
use rbac_fleet::etcd::Etcd;
use rbac_fleet::keys::{Keys, Row};
use rbac_terms::{Deed, Raising, Scope};

use crate::support::*;

pub struct Rogue {
    pub etcd: Etcd,
    pub keys: Keys,
    skew: i64,
}

impl Rogue {
    pub async fn of(fleet: &Fleet) -> Result<Self> {
        let cluster = &fleet.cluster;
        let config =
            Config::parse(&cluster.config("rogue", &cluster.addresses(), "")?, cluster.path())?;
        let etcd = Etcd::reach(&config, Duration::from_secs(5)).await?;
        let rogue = Self { etcd, keys: config.keys, skew: fleet.skew };
        rogue.put(rogue.keys.post("rogue", &Row::Member)?, "").await.map(|()| rogue)
    }

    pub fn now(&self) -> Instant {
        Instant(since_boot().unwrap()).plus(self.skew)
    }

    /// With the stamp, so that no host's turn can miss it.
    pub async fn put(&self, key: String, value: impl Into<Vec<u8>>) -> Result<()> {
        let writes = [TxnOp::put(key, value, None), TxnOp::put(self.keys.stamp(), "", None)];
        self.etcd.transact(Txn::new().and_then(writes)).await.map(drop)
    }

    pub async fn delete(&self, key: String) -> Result<()> {
        self.etcd.transact(Txn::new().and_then([TxnOp::delete(key, None)])).await.map(drop)
    }

    pub fn order(&self, user: &str, deed: Deed) -> Order {
        let scope =
            Scope { fleet: PREFIX.into(), at: self.now(), kept: Instant::MAX, names: Vec::new() };
        Order {
            host: "rogue".into(),
            user: user.into(),
            deed,
            nonce: fastrand::u64(..).to_string(),
            scope,
        }
    }

    /// It lasts for `nanoseconds`.
    pub fn raising(&self, event: &str, nanoseconds: i64) -> Raising {
        let (event, from) = (event.parse().unwrap(), self.now());
        let (until, priority) = (from.plus(nanoseconds), ADMINISTRATOR_PRIORITY);
        Raising { event, from, until, priority, until_event: None, delegation: None }
    }

    pub fn event(&self, event: &str) -> Order {
        self.order("root", Deed::Raise(self.raising(event, i64::MAX)))
    }

    /// With the key of `signer`, unless that is empty.
    pub async fn post(&self, order: Order, signer: &str) -> Result<()> {
        let signature =
            (!signer.is_empty()).then(|| keys::sign(&keys::of(signer), &order).unwrap().into());
        self.repost(&Posted { order: order.into(), signature, end: None }).await
    }

    pub async fn repost(&self, posted: &Posted) -> Result<()> {
        let key = self.keys.post("rogue", &Row::Order(posted.order.digest()))?;
        self.put(key, serde_json::to_vec(posted)?).await
    }

    /// Says that the user has just activated the role here, or has ended that.
    pub async fn sights(&self, role: &str, user: &str, is_running: bool) -> Result<()> {
        self.put(self.keys.post("rogue", &Row::Present)?, "").await?;
        let (began, ended) =
            (self.now().plus(-i64::from(!is_running)), self.now().plus(-i64::from(is_running)));
        let key = self.keys.post("rogue", &Row::Sighting(role.into(), user.into()))?;
        self.put(key, serde_json::to_vec(&Sighting { began, ended, is_running })?).await
    }

    /// `claim` is the JSON of one.
    pub async fn claims(&self, user: &str, claim: Option<String>) -> Result<()> {
        let key =
            self.keys.claims_of("rogue", &rbac_engine::Topic::User(user.into()))? + user + "/past";
        let Some(claim) = claim else { return self.delete(key).await };
        let none = r#"{"meters":[],"sides":[],"holds":[]}"#;
        self.put(key, format!(r#"{{"claim":{claim},"lead":0,"identity":null,"carried":{none}}}"#))
            .await
    }

    pub fn first_side(role: &str) -> Option<String> {
        Some(format!(
            r#"{{"meters":[],"sides":[{{"role":"{role}","walled":0,"last":null}}],"holds":[]}}"#
        ))
    }

    /// Makes the honest hosts' claims of time negative, as its own.
    pub async fn refunds(&self, user: &str) -> Result<Option<String>> {
        let (rows, _) = self.etcd.list(&self.keys.claims(), GetOptions::new()).await?;
        let own = rows.iter().filter(|it| it.key().ends_with(format!("/{user}/past").as_bytes()));
        let claim =
            own.filter_map(|it| serde_json::from_slice::<serde_json::Value>(it.value()).ok());
        let mut meters = Vec::from_iter(
            claim.flat_map(|it| it["claim"]["meters"].as_array().cloned().unwrap_or_default()),
        );
        for meter in &mut meters {
            (meter["time"], meter["reserved"], meter["activations"]) =
                ((-DAY).into(), (-DAY).into(), 0.into());
        }
        Ok(Some(serde_json::json!({ "meters": meters, "sides": [], "holds": [] }).to_string()))
    }

    /// All that any host has posted.
    pub async fn orders(&self) -> Result<Vec<Posted>> {
        let (rows, _) = self.etcd.list(&self.keys.events(), GetOptions::new()).await?;
        Ok(rows.iter().filter_map(|it| serde_json::from_slice(it.value()).ok()).collect())
    }

    /// The one that raises this event.
    pub async fn copy_of(&self, event: &str) -> Result<Posted> {
        let is_meant = |it: &Posted| matches!(&it.order.deed, Deed::Raise(it) if it.event.to_string() == event);
        self.orders()
            .await?
            .into_iter()
            .find(is_meant)
            .ok_or_else(|| anyhow::anyhow!("nobody has posted `{event}`"))
    }
}
