//! A connection to one member of etcd. No call waits longer than its patience.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use etcd_client::{
    Certificate, Client, ConnectOptions, GetOptions, Identity, KeyValue, TlsOptions, Txn, TxnOp,
    TxnOpResponse, WatchOptions, WatchStream,
};
use serde::de::DeserializeOwned;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use crate::config::{Config, Tls};

const PAGE: i64 = 2000;
const PAGE_OF_LARGE_ROWS: i64 = 32;
/// A nameserver that is dead takes the resolver some seconds for each name that it tries.
const RESOLVING: Duration = Duration::from_secs(60);
/// etcd takes 128 operations in a transaction, less those of the one around it.
const NESTED: usize = 32;
const MOST_AT_ONCE: usize = 64 * NESTED;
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

impl Answer {
    fn add(&mut self, responses: Vec<TxnOpResponse>) {
        for response in responses {
            match response {
                TxnOpResponse::Get(mut read) => {
                    self.count = read.count();
                    self.reads.push(read.take_kvs());
                }
                TxnOpResponse::Txn(inner) => self.add(inner.op_responses()),
                TxnOpResponse::Put(_) | TxnOpResponse::Delete(_) => {}
            }
        }
    }
}

/// As few operations, if they are many.
pub fn nested(operations: Vec<TxnOp>) -> Vec<TxnOp> {
    if operations.len() <= 2 * NESTED {
        return operations;
    }
    operations.chunks(NESTED).map(|some| TxnOp::txn(Txn::new().and_then(some))).collect()
}

/// The scheme, the name, and an address of it. The time that this takes is not the member's.
async fn resolve(endpoint: &str, patience: Duration) -> Result<(String, String, SocketAddr)> {
    let uri: tonic::codegen::http::Uri = endpoint.parse()?;
    let (scheme, name) = (uri.scheme_str().unwrap_or("https"), uri.host().unwrap_or_default());
    let (name, port) = (name.trim_matches(['[', ']']), if scheme == "http" { 80 } else { 443 });
    let found = timeout(RESOLVING, lookup_host((name, uri.port_u16().unwrap_or(port)))).await;
    let mut addresses = Vec::from_iter(found.context("no nameserver answers")??);
    let mut chosen = addresses.pop().context("its name has no address")?;
    for address in addresses {
        if matches!(timeout(patience, TcpStream::connect(address)).await, Ok(Ok(_))) {
            chosen = address;
            break;
        }
    }
    Ok((scheme.into(), name.into(), chosen))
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
        let (scheme, name, address) =
            resolve(endpoint, patience).await.context(endpoint.to_owned())?;
        if let Some(tls) = config.tls.as_ref().filter(|_| scheme != "http") {
            options = options.with_tls(tls_options(tls)?.domain_name(name));
        }
        let connected = Client::connect([format!("{scheme}://{address}")], Some(options)).await;
        let client = connected.map_err(explain)?;
        Ok(Self { client: client.into(), endpoint: endpoint.to_owned(), patience, round_trips })
    }

    /// The first member that answers.
    pub async fn reach(config: &Config, patience: Duration) -> Result<Self> {
        let mut failure = anyhow!("there is no endpoint");
        for endpoint in &config.endpoints {
            let reached = async {
                let etcd = Self::open(config, endpoint, patience, Arc::default()).await?;
                etcd.get(&config.keys.head()).await.map(|_| etcd)
            };
            match reached.await {
                Ok(etcd) => return Ok(etcd),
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
        let outcome = timeout(self.patience, call).await;
        let outcome = outcome.map_err(|_| anyhow!("no answer in {:.1?}", self.patience));
        outcome.and_then(|it| it.map_err(explain)).with_context(|| self.endpoint.clone())
    }

    /// After an error it may have been applied all the same, or may yet be.
    pub async fn transact(&self, transaction: Txn) -> Result<Answer> {
        let mut client = self.client.kv_client().max_decoding_message_size(REPLY_BYTES);
        let response = self.call(client.txn(transaction)).await?;
        let revision = response.header().context("etcd gave no revision")?.revision();
        let mut answer =
            Answer { has_succeeded: response.succeeded(), revision, reads: Vec::new(), count: 0 };
        answer.add(response.op_responses());
        Ok(answer)
    }

    /// Does `first`, and reads all keys that start with each of `prefixes`, at one revision. That takes one
    /// round trip for each two thousand.
    pub async fn read_all(&self, mut first: Vec<TxnOp>, prefixes: &[String]) -> Result<Answer> {
        let mut all = Answer { has_succeeded: true, revision: 0, reads: Vec::new(), count: 0 };
        let mut rest = prefixes;
        while all.revision == 0 || !rest.is_empty() {
            let some = rest.split_off(..rest.len().min(MOST_AT_ONCE)).unwrap_or_default();
            let options = GetOptions::new().with_prefix().with_revision(all.revision);
            let reads = some.iter().map(|it| TxnOp::get(&**it, Some(options.clone())));
            let operations = Vec::from_iter(first.drain(..).chain(reads));
            let mut answer = self.transact(Txn::new().and_then(nested(operations))).await?;
            all.reads.append(&mut answer.reads);
            all.revision = if all.revision == 0 { answer.revision } else { all.revision };
        }
        Ok(all)
    }

    /// Of the member's program.
    pub async fn version(&self) -> Result<String> {
        Ok(self.call(self.client.maintenance_client().status()).await?.version().into())
    }

    pub async fn get(&self, key: &str) -> Result<Option<KeyValue>> {
        Ok(self.call(self.client.kv_client().get(key, None)).await?.take_kvs().pop())
    }

    /// All keys that start with `prefix`, and the one revision at which they were read.
    pub async fn list(&self, prefix: &str, options: GetOptions) -> Result<(Vec<KeyValue>, i64)> {
        self.list_between([prefix, prefix], options).await
    }

    /// The same from the first prefix to the end of the second.
    pub async fn list_between(
        &self,
        [first, last]: [&str; 2],
        options: GetOptions,
    ) -> Result<(Vec<KeyValue>, i64)> {
        let mut client = self.client.kv_client().max_decoding_message_size(REPLY_BYTES);
        let (mut all, mut from, mut revision) = (Vec::new(), first.as_bytes().to_vec(), 0);
        let mut limit = PAGE;
        loop {
            let page =
                options.clone().with_range(end_of(last)).with_limit(limit).with_revision(revision);
            let mut page = match self.call(client.get(from.clone(), Some(page))).await {
                // Large rows must hide no others.
                Err(error) if limit == PAGE && format!("{error:#}").contains("too large") => {
                    limit = PAGE_OF_LARGE_ROWS;
                    continue;
                }
                page => page?,
            };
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

    /// The changes after `revision`, from the first prefix to the end of the second.
    pub async fn watch(&self, [prefix, last]: [&str; 2], revision: i64) -> Result<WatchStream> {
        let options =
            WatchOptions::new().with_range(end_of(last)).with_start_revision(revision + 1);
        let mut client = self.client.watch_client().max_decoding_message_size(REPLY_BYTES);
        self.call(client.watch(prefix, Some(options))).await
    }
}

/// After the key or the directory with this name.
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
    let cause =
        std::iter::successors(Some(outer), |it| it.source()).last().unwrap_or(outer).to_string();
    if cause.contains("UnsupportedCertVersion") {
        return anyhow!(
            "a certificate is of X.509 version 1, as plain `openssl x509 -req` makes them; make it \
             again as fleet-etcd.md says"
        );
    }
    anyhow!("{cause}")
}

fn tls_options(Tls { ca, cert, key }: &Tls) -> Result<TlsOptions> {
    let read = |path: &Path| {
        std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
    };
    let identity = Identity::from_pem(read(cert)?, read(key)?);
    Ok(TlsOptions::new().ca_certificate(Certificate::from_pem(read(ca)?)).identity(identity))
}
