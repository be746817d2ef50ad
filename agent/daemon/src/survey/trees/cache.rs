//! What the searches found, for the next start. It can then spare the files that have not changed.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::ffi::OsStr;

use rbac_common::Identity;
use rbac_terms::Name;
use serde::{Deserialize, Serialize};

use super::{State, Tree, Trees};
use crate::survey::sight::PATIENCE;
use crate::survey::worker::{Job, Witness, Word, Worker};

/// A cache of another version counts for nothing.
const VERSION: u32 = 3;

#[derive(Serialize, Deserialize)]
struct Stored<'a> {
    device: u32,
    inner: Cow<'a, OsStr>,
    path: Cow<'a, OsStr>,
    object: Name,
    is_enforced: bool,
    #[serde(with = "crate::survey::identities")]
    files: Vec<Identity>,
    complete_before: u32,
    origin: u32,
    witness: Option<Witness>,
}

impl Trees {
    /// `now` is a Unix time up to which the hooks are known to have run.
    pub fn to_bytes(&self, now: Option<u32>) -> postcard::Result<Vec<u8>> {
        let stored = self.0.iter().map(|((device, inner), tree)| Stored {
            device: *device,
            inner: inner.into(),
            path: (&tree.path).into(),
            object: tree.object.clone(),
            is_enforced: tree.is_enforced,
            files: tree.files.clone(),
            origin: tree.origin,
            witness: tree.witness.clone(),
            complete_before: now
                .filter(|_| tree.state == State::Searched)
                .unwrap_or(tree.complete_before),
        });
        postcard::to_stdvec(&(VERSION, stored.collect::<Vec<_>>()))
    }

    /// Device numbers differ from one boot to the next, so a filesystem is known by having the same
    /// tree at the same path as one in `present`.
    pub fn from_bytes(bytes: &[u8], present: &Self) -> Self {
        let Ok((VERSION, stored)) = postcard::from_bytes::<(u32, Vec<Stored>)>(bytes) else {
            return Self::default();
        };
        let now: HashMap<_, _> = present
            .0
            .iter()
            .map(|((device, inner), it)| ((&*it.path, &**inner), *device))
            .collect();
        let same =
            stored.iter().filter_map(|it| Some((it.device, *now.get(&(&*it.path, &*it.inner))?)));
        let devices: HashMap<u32, u32> = same.collect();
        let renumbered = stored.into_iter().filter_map(|it| {
            let device = *devices.get(&it.device)?;
            let files = it.files.into_iter().map(|file| Identity { device, ..file }).collect();
            let tree = Tree::unknown(it.path.into_owned(), it.object, it.is_enforced);
            Some((
                (device, it.inner.into_owned()),
                Tree {
                    files,
                    origin: it.origin,
                    witness: it.witness,
                    complete_before: it.complete_before,
                    ..tree
                },
            ))
        });
        Self(renumbered.collect())
    }

    /// An older image of a filesystem may have links that were gone by the last search. So nothing is
    /// spared on one that is not shown to be as new as it was then.
    pub fn doubt_restored(&mut self, worker: &mut Worker) -> anyhow::Result<()> {
        let witnessed = self.0.iter().filter_map(|(key, it)| Some((key.0, it.witness.clone()?)));
        let (devices, witnesses): (Vec<u32>, Vec<Witness>) = witnessed.unzip();
        let mut failed: BTreeSet<usize> = (0..devices.len()).collect();
        if !failed.is_empty() {
            let _ = worker.ask(&Job::Recall(witnesses), PATIENCE, |word| {
                if let Word::Holds(index) = word {
                    failed.remove(&index);
                }
                Ok(())
            })?;
        }
        for ((device, _), tree) in &mut self.0 {
            if !devices.contains(device) || failed.iter().any(|it| devices[*it] == *device) {
                tree.complete_before = 0;
            }
        }
        Ok(())
    }
}
