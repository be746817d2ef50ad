//! A connection to one member of etcd. No call waits longer than its patience.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use etcd_client::{
    Certificate, Client, ConnectOptions, GetOptions, Identity, KeyValue, TlsOptions, Txn,
    TxnOpResponse, WatchOptions, WatchStream,
};
use serde::de::DeserializeOwned;

use crate::config::{Config, Tls};

const PAGE: i64 = 2000;
const REPLY_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct Etcd {
    client: Arc<Client>,
    endpoint: String,
    patience: Duration,
    round_trips: Arc<AtomicU64>,
}

/// What a transaction did.
pub struct Answer {
    pub has_succeeded: bool,
    pub revision: i64,
    /// For each read of the branch that was taken, in order.
    pub reads: Vec<Vec<KeyValue>>,
    /// How many keys the last read has without its limit.
    pub count: i64,
}

impl Etcd {
    /// Nothing is sent before the first call. Each call adds one to `round_trips`.
    pub async fn open(
        config: &Config,
        endpoint: &str,
        patience: Duration,
        round_trips: Arc<AtomicU64>,
    ) -> Result<Self> {
        // A member that is cut off from the others then ends its watches instead of going quiet.
        let mut options = ConnectOptions::new().with_require_leader(true);
        if let Some(tls) = config.tls.as_ref().filter(|_| !endpoint.starts_with("http://")) {
            options = options.with_tls(tls_options(tls)?);
        }
        let client = Client::connect([endpoint], Some(options)).await.map_err(explain)?;
        Ok(Self { client: client.into(), endpoint: endpoint.to_owned(), patience, round_trips })
    }

    /// The first member that answers.
    pub async fn reach(config: &Config, patience: Duration) -> Result<Self> {
        let mut failure = anyhow!("there is no endpoint");
        for endpoint in &config.endpoints {
            let etcd = Self::open(config, endpoint, patience, Arc::default()).await?;
            match etcd.get(&config.keys.head()).await {
                Ok(_) => return Ok(etcd),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    #[must_use]
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    async fn call<T>(
        &self,
        call: impl Future<Output = Result<T, etcd_client::Error>>,
    ) -> Result<T> {
        self.round_trips.fetch_add(1, Ordering::Relaxed);
        let outcome = tokio::time::timeout(self.patience, call).await;
        let outcome = outcome.map_err(|_| anyhow!("no answer in {:.1?}", self.patience));
        outcome.and_then(|it| it.map_err(explain)).with_context(|| self.endpoint.clone())
    }

    /// After an error it may have been applied all the same, or may yet be.
    pub async fn transact(&self, transaction: Txn) -> Result<Answer> {
        let mut client = self.client.kv_client().max_decoding_message_size(REPLY_BYTES);
        let response = self.call(client.txn(transaction)).await?;
        let revision = response.header().context("etcd gave no revision")?.revision();
        let (mut reads, mut count) = (Vec::new(), 0);
        for response in response.op_responses() {
            if let TxnOpResponse::Get(mut read) = response {
                count = read.count();
                reads.push(read.take_kvs());
            }
        }
        Ok(Answer { has_succeeded: response.succeeded(), revision, reads, count })
    }

    pub async fn get(&self, key: &str) -> Result<Option<KeyValue>> {
        Ok(self.call(self.client.kv_client().get(key, None)).await?.take_kvs().pop())
    }

    /// All keys that start with `prefix`, and the one revision at which they were read.
    pub async fn list(&self, prefix: &str, options: GetOptions) -> Result<(Vec<KeyValue>, i64)> {
        let mut client = self.client.kv_client().max_decoding_message_size(REPLY_BYTES);
        let (mut all, mut from, mut revision) = (Vec::new(), prefix.as_bytes().to_vec(), 0);
        loop {
            let page =
                options.clone().with_range(end_of(prefix)).with_limit(PAGE).with_revision(revision);
            let mut page = self.call(client.get(from, Some(page))).await?;
            if revision == 0 {
                revision = page.header().context("etcd gave no revision")?.revision();
            }
            all.extend(page.take_kvs());
            match all.last().filter(|_| page.more()) {
                Some(last) => from = [last.key(), b"\0"].concat(),
                None => return Ok((all, revision)),
            }
        }
    }

    pub async fn grant(&self, seconds: i64) -> Result<i64> {
        Ok(self.call(self.client.lease_client().grant(seconds, None)).await?.id())
    }

    /// Fails if the lease has lapsed.
    pub async fn keep_alive(&self, lease: i64) -> Result<()> {
        self.call(self.client.lease_client().keep_alive(lease)).await.map(drop)
    }

    /// The changes after `revision` to all keys that start with `prefix`.
    pub async fn watch(&self, prefix: &str, revision: i64) -> Result<WatchStream> {
        let options = WatchOptions::new().with_prefix().with_start_revision(revision + 1);
        let mut client = self.client.watch_client().max_decoding_message_size(REPLY_BYTES);
        self.call(client.watch(prefix, Some(options))).await
    }
}

/// Every prefix here ends in a slash.
fn end_of(prefix: &str) -> String {
    format!("{}0", prefix.strip_suffix('/').unwrap_or(prefix))
}

pub fn decode<T: DeserializeOwned>(row: &KeyValue) -> Result<T> {
    serde_json::from_slice(row.value())
        .with_context(|| format!("cannot understand {}", String::from_utf8_lossy(row.key())))
}

/// The rest of the key.
pub fn name_under<'a>(prefix: &str, row: &'a KeyValue) -> Result<&'a str> {
    let key = std::str::from_utf8(row.key()).ok().and_then(|key| key.strip_prefix(prefix));
    key.with_context(|| format!("{} is not ours", String::from_utf8_lossy(row.key())))
}

/// The innermost cause says what is wrong; the rest is gRPC's wrapping.
pub fn explain(error: etcd_client::Error) -> anyhow::Error {
    let outer: &dyn std::error::Error = match &error {
        etcd_client::Error::GRpcStatus(status) if std::error::Error::source(status).is_none() => {
            return anyhow!("{}", status.message());
        }
        etcd_client::Error::GRpcStatus(status) => status,
        etcd_client::Error::TransportError(error) => error,
        other => other,
    };
    anyhow!("{}", std::iter::successors(Some(outer), |it| it.source()).last().unwrap_or(outer))
}

fn tls_options(Tls { ca, cert, key }: &Tls) -> Result<TlsOptions> {
    let read = |path: &Path| {
        std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
    };
    let identity = Identity::from_pem(read(cert)?, read(key)?);
    Ok(TlsOptions::new().ca_certificate(Certificate::from_pem(read(ca)?)).identity(identity))
}
