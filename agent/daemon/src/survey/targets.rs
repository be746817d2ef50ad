//! Where the policy's paths lead through symlinks, and where they once led.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};

use serde::{Deserialize, Serialize};

/// By the paths as they are written. Its JSON is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Targets {
    /// If a path cannot be resolved later, this stays governed.
    #[serde(default, rename = "targets")]
    last: BTreeMap<String, OsString>,
    /// Through symlinks at names that a pattern matches, and earlier targets that still exist. An
    /// old release keeps its secrets after `current` has moved on.
    #[serde(default, rename = "further_targets", skip_serializing_if = "BTreeMap::is_empty")]
    further: BTreeMap<String, Vec<OsString>>,
    /// Where the same files also lie. An overlay's layers keep them after it is unmounted.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    layers: BTreeMap<String, BTreeSet<OsString>>,
    /// [`Homes`](super::snapshots::Homes), as a list, since JSON has no numbers for keys.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub homes: Vec<(u32, OsString)>,
    /// The enforced paths that are on btrfs, or were when it was last mounted.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub on_btrfs: BTreeSet<OsString>,
    /// Under a lock, where a disk with governed files is mounted, or last was.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub disks: BTreeSet<OsString>,
}

impl Targets {
    pub fn last_of(&self, written: &str) -> Option<&OsStr> {
        self.last.get(written).map(|it| &**it)
    }

    pub fn all_of(&self, written: &str) -> impl Iterator<Item = &OsStr> {
        self.last
            .get(written)
            .into_iter()
            .chain(self.further.get(written).into_iter().flatten())
            .map(|it| &**it)
    }

    pub fn layers_of(&self, written: &str) -> impl Iterator<Item = &OsStr> {
        self.layers.get(written).into_iter().flatten().map(|it| &**it)
    }

    pub fn add_layer(&mut self, written: &str, layer: OsString) {
        self.layers.entry(written.into()).or_default().insert(layer);
    }

    pub fn has(&self, written: &str, target: &OsStr) -> bool {
        let is_among = |all: &Vec<OsString>| all.binary_search_by(|it| (**it).cmp(target)).is_ok();
        self.last_of(written) == Some(target) || self.further.get(written).is_some_and(is_among)
    }

    pub fn insert(&mut self, written: &str, last: Option<OsString>, mut further: Vec<OsString>) {
        self.last.extend(last.map(|it| (written.into(), it)));
        further.sort();
        further.dedup();
        if !further.is_empty() {
            self.further.insert(written.into(), further);
        }
    }

    /// With all that `other` knows as well.
    pub fn and(&self, other: &Self) -> Self {
        let mut both = self.clone();
        for written in other.last.keys().chain(other.further.keys()) {
            let last = self.last_of(written).or(other.last_of(written));
            let all =
                self.all_of(written).chain(other.all_of(written)).filter(|it| Some(*it) != last);
            both.insert(written, last.map(Into::into), all.map(Into::into).collect());
        }
        let homes: BTreeMap<_, _> = other.homes.iter().cloned().chain(both.homes).collect();
        both.homes = homes.into_iter().collect();
        both.on_btrfs.extend(other.on_btrfs.iter().cloned());
        both.disks.extend(other.disks.iter().cloned());
        for (written, layers) in &other.layers {
            layers.iter().for_each(|layer| both.add_layer(written, layer.clone()));
        }
        both
    }
}
