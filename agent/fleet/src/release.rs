//! The fleet's policy: a small signed head, and the texts that it names by their digests.
//!
//! The JSON of these types is a stored format.

use anyhow::{Context, Result, anyhow, ensure};
use etcd_client::{Compare, CompareOp, DeleteOptions, GetOptions, Txn, TxnOp};
pub use rbac_engine::digest;
use rbac_policy::matches_host;
use rbac_terms::{Instant, Name, SECOND, Snapshot};
use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::etcd::{Etcd, name_under};
use crate::keys::Keys;

/// Not that of activations, so that no daemon's challenge can pass for a release.
pub const NAMESPACE: &str = "rbacd-fleet";
/// etcd takes 1.5 MiB in one request.
const PIECE_BYTES: usize = 1 << 20;

/// A whole policy, with every file that it includes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Text {
    pub digest: String,
    pub bytes: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Trial {
    pub text: Text,
    /// A pattern of host names.
    pub hosts: Name,
    /// `None` if it goes on until someone decides.
    pub ends: Option<Instant>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Release {
    /// The fleet's prefix.
    pub fleet: Name,
    /// Grows with each release, and is at least its time in seconds. So one that follows a restore
    /// from a backup is newer than any that the backup lacks.
    pub serial: u64,
    pub signed: Instant,
    /// `None` leaves each host its own file.
    pub stable: Option<Text>,
    /// What a rollback goes back to.
    pub previous: Option<Text>,
    pub trial: Option<Trial>,
}

/// As etcd has it.
#[derive(Serialize, Deserialize)]
pub struct Head {
    /// The JSON of a [`Release`], byte for byte as it was signed.
    pub release: String,
    pub signature: String,
}

impl Trial {
    pub fn is_running(&self, now: Instant) -> bool {
        self.ends.is_none_or(|ends| now < ends)
    }
}

impl Release {
    /// Only if one of the signers has signed it for this fleet. Also gives that key's fingerprint.
    pub fn verify(head: &[u8], config: &Config) -> Result<(Self, Name)> {
        let Head { release, signature } =
            serde_json::from_slice(head).map_err(|_| anyhow!("it is not signed"))?;
        let signer = rbac_policy::keys::signer(&config.signers, NAMESPACE, &release, &signature)
            .map_err(|_| anyhow!("none of `signers` has signed it as it stands"))?;
        let release: Self = serde_json::from_str(&release).context("it needs a newer rbacd")?;
        let (ours, theirs) = (&config.membership.fleet, &release.fleet);
        ensure!(ours == theirs, "it is meant for the fleet {theirs}, and this is {ours}");
        Ok((release, signer.fingerprint.clone()))
    }

    /// The one to follow this, with nothing on trial.
    #[must_use]
    pub fn successor(&self, config: &Config, now: Instant) -> Self {
        Self {
            fleet: config.membership.fleet.clone(),
            serial: self.serial.saturating_add(1).max((now.0 / SECOND).unsigned_abs()),
            signed: now,
            trial: None,
            ..self.clone()
        }
    }

    #[must_use]
    pub fn with_stable(self, text: Text) -> Self {
        let previous =
            if self.stable.as_ref() == Some(&text) { self.previous } else { self.stable };
        Self { stable: Some(text), previous, ..self }
    }

    pub fn trial_on(&self, host: &str, now: Instant) -> Option<&Trial> {
        self.trial.as_ref().filter(|it| it.is_running(now) && matches_host(&it.hosts, host))
    }

    /// Replaces the head if that is still at `revision`, and returns the new one's digest. Texts that
    /// neither head names go.
    pub async fn publish(
        &self,
        etcd: &Etcd,
        keys: &Keys,
        head: &Head,
        (old, revision): (&Self, i64),
    ) -> Result<Option<String>> {
        let head = serde_json::to_vec(head)?;
        let texts = [self, old].into_iter().flat_map(|it| {
            it.stable.iter().chain(&it.previous).chain(it.trial.iter().map(|trial| &trial.text))
        });
        let kept: Vec<String> = texts.map(|it| it.directory(keys)).collect();
        let (pieces, _) = etcd.list(&keys.texts(), GetOptions::new().with_keys_only()).await?;
        let mut unused = Vec::new();
        for piece in &pieces {
            let digest = name_under(&keys.texts(), piece)?.split('/').next().unwrap_or_default();
            unused.push(format!("{}{digest}/", keys.texts()));
        }
        unused.dedup();
        let unused = unused.into_iter().filter(|it| !kept.contains(it)).take(100);
        let deletions =
            unused.map(|it| TxnOp::delete(it, Some(DeleteOptions::new().with_prefix())));
        let transaction = Txn::new()
            .when([Compare::mod_revision(keys.head(), CompareOp::Equal, revision)])
            .and_then(Vec::from_iter(deletions.chain([TxnOp::put(
                keys.head(),
                head.clone(),
                None,
            )])))
            .or_else([TxnOp::get(keys.head(), None)]);
        // The second try tells what became of a first that timed out.
        let answer = match etcd.transact(transaction.clone()).await {
            Ok(answer) => answer,
            Err(_) => etcd.transact(transaction).await.context("it may have been published")?,
        };
        let is_ours = answer.reads.iter().flatten().any(|row| row.value() == head);
        Ok((answer.has_succeeded || is_ours).then(|| digest(&head)))
    }
}

impl Text {
    /// Also gives what [`Self::upload`] takes.
    pub fn of(snapshot: &Snapshot) -> Result<(Self, Vec<u8>)> {
        let bytes = serde_json::to_vec(snapshot)?;
        Ok((Self { digest: digest(&bytes), bytes: bytes.len() }, bytes))
    }

    fn directory(&self, keys: &Keys) -> String {
        format!("{}{}/", keys.texts(), self.digest)
    }

    pub async fn upload(&self, etcd: &Etcd, keys: &Keys, bytes: &[u8]) -> Result<()> {
        for (number, piece) in bytes.chunks(PIECE_BYTES).enumerate() {
            let put = TxnOp::put(format!("{}{number}", self.directory(keys)), piece, None);
            etcd.transact(Txn::new().and_then([put])).await?;
        }
        Ok(())
    }

    /// An error is etcd's. Whether the bytes are right, [`Self::open`] says.
    pub async fn download(&self, etcd: &Etcd, keys: &Keys) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for number in 0..self.bytes.div_ceil(PIECE_BYTES) {
            let piece = etcd.get(&format!("{}{number}", self.directory(keys))).await?;
            bytes.extend(piece.iter().flat_map(|it| it.value()));
        }
        Ok(bytes)
    }

    pub fn open(&self, bytes: &[u8]) -> Result<Snapshot> {
        ensure!(digest(bytes) == self.digest, "its text is missing or has been altered");
        Ok(serde_json::from_slice(bytes)?)
    }
}
