//! The signatures that a lock asks of a policy, and the file that has them.
//!
//! That file and what is signed are stored formats.

use rbac_terms::{DAY, Files, Instant, Name, Reason, Refusal, Signature, Snapshot, limits};
use sha2::{Digest, Sha256};

use crate::parse::{decode_loosely, directory_of};
use crate::{Lock, keys};

/// Not that of activations or of a fleet's releases.
pub const NAMESPACE: &str = "rbacd-policy";
const BEGIN: &str = "-----BEGIN SSH SIGNATURE-----";
const END: &str = "-----END SSH SIGNATURE-----";
/// For the signers of the old lock and of the new.
const MOST: usize = 2 * limits::SIGNERS;
const FILE_BYTES: usize = MOST * 8192;

pub fn file_of(policy: &str) -> String {
    format!("{policy}.sig")
}

/// Over the text of every file, their names from the main one's directory, and what each `include` has
/// matched. So a policy can be signed in one place and loaded in another.
pub fn digest_of(snapshot: &Snapshot) -> String {
    let directory = directory_of(&snapshot.main);
    let relative = |path: &str| path.strip_prefix(directory).unwrap_or(path).to_owned();
    let texts = snapshot.texts.iter().map(|(path, text)| {
        [
            String::new(),
            if *path == snapshot.main { String::new() } else { relative(path) },
            text.to_string(),
        ]
    });
    // In their order, which is that in which they are read.
    let matches = snapshot.matches.iter().map(|(pattern, paths)| {
        [
            "match".into(),
            relative(pattern),
            Vec::from_iter(paths.iter().map(|it| relative(it))).join("\0"),
        ]
    });
    let mut entries = Vec::from_iter(texts.chain(matches));
    entries.sort();
    let parts = entries.iter().flatten();
    let hash = parts.fold(Sha256::new(), |hash, part| {
        hash.chain_update((part.len() as u64).to_le_bytes()).chain_update(part)
    });
    hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// What is signed. It also stands before each signature in their file.
pub fn statement(digest: &str, time: &str) -> String {
    format!("policy {digest}\nsigned {time}\n")
}

/// Those beside the snapshot's main file that say that they are over its text.
pub fn read(snapshot: &Snapshot, files: &mut dyn Files) -> Vec<Signature> {
    let Ok(bytes) = files.read(&file_of(&snapshot.main), FILE_BYTES) else { return Vec::new() };
    let (text, digest) = (decode_loosely(&bytes), digest_of(snapshot));
    let signature = |block: &str| {
        let (head, body) = block.split_once(BEGIN)?;
        let ["policy", over, "signed", time] = Vec::from_iter(head.split_whitespace())[..] else {
            return None;
        };
        let lines = [BEGIN].into_iter().chain(body.split_whitespace()).chain([END]);
        let armored = Vec::from_iter(lines).join("\n");
        (over == digest && keys::claimed_by(&armored).is_some())
            .then(|| Signature { time: time.into(), armored })
    };
    text.split(END).filter_map(signature).take(MOST).collect()
}

/// The text of their file.
pub fn written(snapshot: &Snapshot) -> String {
    let digest = digest_of(snapshot);
    let block = |it: &Signature| format!("{}{}\n", statement(&digest, &it.time), it.armored);
    snapshot.signatures.iter().map(block).collect()
}

impl Lock {
    /// The fingerprint of each signer who has signed the text, and when they last did.
    pub fn signers_of(&self, snapshot: &Snapshot) -> Vec<(Name, Instant)> {
        let digest = digest_of(snapshot);
        let verified = snapshot.signatures.iter().take(MOST).filter_map(|it| {
            let text = statement(&digest, &it.time);
            let key = keys::signer(&self.signers, NAMESPACE, &text, &it.armored).ok()?;
            Some((key.fingerprint.clone(), it.time.parse::<jiff::Timestamp>().ok()?.into()))
        });
        let mut all: Vec<(Name, Instant)> = verified.collect();
        all.sort_by(|first, second| second.cmp(first));
        all.dedup_by(|first, second| first.0 == second.0);
        all
    }

    /// When a quorum had signed it, by signatures that are all later than `after`.
    pub fn signed_at(
        &self,
        snapshot: &Snapshot,
        after: Option<Instant>,
        now: Instant,
    ) -> Result<Instant, Refusal> {
        let times = Vec::from_iter(self.signers_of(snapshot).into_iter().map(|it| it.1));
        // No signature could follow one from a clock that is far ahead.
        let (ahead, past): (Vec<_>, Vec<_>) = times.into_iter().partition(|it| *it > now.plus(DAY));
        let (valid, stale): (Vec<Instant>, Vec<_>) =
            past.into_iter().partition(|it| Some(*it) > after);
        if let Some(last) = valid.iter().max().filter(|_| valid.len() >= self.quorum) {
            return Ok(*last);
        }
        let faults = [
            (stale.len(), "no later than the last policy that this host has had"),
            (ahead.len(), "at a time that is more than a day ahead of this host's clock"),
        ];
        let faults = faults
            .iter()
            .filter(|it| it.0 > 0)
            .map(|(count, fault)| format!("; {count} signed it {fault}"));
        let message = format!(
            "the lock needs {} of its signers to have signed this policy, and has {}{}",
            self.quorum,
            valid.len(),
            faults.collect::<String>()
        );
        let advice = format!(
            "have them run `rbacctl sign` on it, and put {} beside it",
            file_of(&snapshot.main)
        );
        Err(Refusal::new(Reason::NotPermitted, message, advice))
    }
}
