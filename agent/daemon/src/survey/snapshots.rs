//! Which filesystems and subvolumes pass their objects on to their snapshots.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use rbac_compile::{Layout, Source};
use rbac_host::mounts::Mount;
use rbac_policy::paths::standing;

use super::claims::within;
use super::paths::{Paths, owner_of};

/// See [`Identity::origin`](rbac_common::Identity::origin).
#[derive(Default)]
pub struct Origins {
    /// By their ids.
    pub mounts: HashMap<u64, u32>,
    /// Those that policy paths lead through.
    pub subvolumes: BTreeMap<PathBuf, u32>,
}

impl Origins {
    /// Of several filesystems with one origin, the first that the policy names, or else the first in an object.
    pub fn sources(&self, paths: &Paths, mounts: &[Mount]) -> BTreeMap<u32, Source> {
        let source = |mount: &Mount, host_path: &Path, top| Source {
            device: mount.device,
            top,
            around: host_path.parent().and_then(|it| owner_of(paths, it)).map(|(object, _)| object),
        };
        let visible = || mounts.iter().filter_map(|it| Some((it, *self.mounts.get(&it.id)?)));
        let named = visible().filter(|(it, _)| is_named(paths, it));
        let enclosed = visible().filter(|(it, _)| owner_of(paths, &it.point).is_some());
        let mut sources = BTreeMap::new();
        for (path, origin) in &self.subvolumes {
            let holders = visible().map(|(it, _)| it).filter(|it| path.starts_with(&it.point));
            if let Some(mount) = holders.max_by_key(|it| it.point.as_os_str().len()) {
                sources.entry(*origin).or_insert(source(mount, path, within(mount, path)));
            }
        }
        for (mount, origin) in named.chain(enclosed) {
            let top = if mount.kind == "btrfs" { mount.root.clone() } else { "/".into() };
            sources.entry(origin).or_insert(source(mount, &mount.point, top));
        }
        sources
    }

    /// The filesystems that the hooks must place by themselves, since each may be a source's snapshot.
    pub fn copies(
        &self,
        paths: &Paths,
        mounts: &[Mount],
        sources: &BTreeMap<u32, Source>,
    ) -> BTreeSet<u32> {
        let own = mounts.iter().filter(|it| is_named(paths, it)).map(|it| it.device);
        let own: BTreeSet<u32> = own.chain(sources.values().map(|it| it.device)).collect();
        let may_be_copy = |mount: &&Mount| match self.mounts.get(&mount.id) {
            _ if mount.kind == "btrfs" => !self.subvolumes.is_empty(),
            Some(origin) => sources.contains_key(origin),
            // It is hidden or silent.
            None => mount.device >> 20 != 0 && owner_of(paths, &mount.point).is_none(),
        };
        let devices = mounts.iter().filter(may_be_copy).map(|it| it.device);
        devices.filter(|it| !own.contains(it) && !sources.is_empty()).collect()
    }
}

fn is_named(paths: &Paths, mount: &Mount) -> bool {
    paths.contains_key(mount.point.as_os_str()) || standing(paths, &mount.point).leads_on
}

/// During a rollback a subvolume is not at its name, and afterwards the old one still has the data.
pub fn keep_sources(layout: &mut Layout, old: impl Iterator<Item = (u32, Source)>) {
    for (origin, source) in old.filter(|(_, it)| it.top.parent().is_some()) {
        let claims = layout.filesystems.get(&source.device).map(|it| standing(it, &source.top));
        if claims.is_some_and(|it| it.leads_on || it.claim.is_some()) {
            layout.sources.entry(origin).or_insert(source);
        }
    }
}
