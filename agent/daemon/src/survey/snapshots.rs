//! Which filesystems and subvolumes pass their objects on to their snapshots.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::path::Path;

use rbac_compile::Source;
use rbac_host::mounts::Mount;
use rbac_policy::paths::{shown, standing};
use rbac_terms::{Location, Mode, ObjectId, Report};

use super::claims::within;
use super::paths::{Paths, owner_of};
use super::sight::Origins;
use super::worker::Top;
use super::{Survey, first_error};
use crate::kernel::btrfs_layout;

/// Where on this host the source of each [origin](rbac_common::ORIGIN_BITS) is, or last was.
pub type Homes = BTreeMap<u32, OsString>;

/// Those within objects, by their paths.
pub type Subvolumes = BTreeMap<OsString, Top>;

impl Survey {
    pub(super) fn remember_subvolumes(&mut self, found: Subvolumes) {
        let mut homes: Homes = std::mem::take(&mut self.targets.homes).into_iter().collect();
        let (snapshots, originals): (Vec<_>, Vec<_>) =
            found.iter().partition(|it| it.1.is_snapshot);
        for (path, top) in originals.into_iter().chain(snapshots) {
            // A source's snapshot is no source itself, and a clone must not take in what it was made from.
            let is_known = top.is_snapshot && self.layout.sources.contains_key(&top.family);
            let origins = [top.volume, if top.is_snapshot { 0 } else { top.family }];
            for origin in origins.into_iter().filter(|it| *it != 0 && !is_known) {
                if let Some(source) = source_at(path.as_ref(), &self.paths, &self.mounts) {
                    self.layout.sources.entry(origin).or_insert(source);
                    homes.entry(origin).or_insert(path.clone());
                }
            }
        }
        self.targets.homes = homes.into_iter().collect();
    }

    /// The enforced paths that are on btrfs now, or have it mounted beneath them.
    fn on_btrfs(&self) -> impl Iterator<Item = (&OsString, Location)> {
        let btrfs = Vec::from_iter(self.mounts.iter().filter(|it| it.kind == "btrfs"));
        let is_on_btrfs = move |path: &Path| {
            btrfs.iter().any(|it| it.point.starts_with(path))
                || btrfs.iter().any(|it| path.starts_with(&it.point))
                    && holder_of(path, &self.mounts).is_some_and(|it| it.kind == "btrfs")
        };
        let enforced = self.paths.iter().filter(|(_, it)| self.is_enforced(it.0));
        enforced.filter(move |(path, _)| is_on_btrfs(path.as_ref())).map(|(path, it)| (path, it.1))
    }

    fn is_enforced(&self, object: ObjectId) -> bool {
        self.policy.objects[object].mode == Mode::Enforce
    }

    /// The hooks must be able to tell snapshots before their filesystem is mounted again.
    pub(super) fn expect_snapshots(&mut self) {
        let mut paths = std::mem::take(&mut self.targets.on_btrfs);
        paths.retain(|path| self.paths.get(path).is_some_and(|it| self.is_enforced(it.0)));
        paths.extend(self.on_btrfs().map(|(path, _)| path.clone()));
        if self.layout.btrfs == Default::default() && (self.has_btrfs() || !paths.is_empty()) {
            self.layout.btrfs = btrfs_layout();
        }
        self.layout.has_untold_snapshots =
            self.layout.btrfs == Default::default() && !paths.is_empty();
        self.targets.on_btrfs = paths;
    }

    pub(super) fn refuse_unknown_snapshots(&mut self, report: &mut Report) {
        let first = self.on_btrfs().take_while(|_| self.layout.has_untold_snapshots).next();
        if let Some((path, at)) = first {
            report.error(
                at,
                format!("{} is on btrfs, whose snapshots this kernel cannot tell", shown(path)),
                "use a kernel with CONFIG_DEBUG_INFO_BTF_MODULES=y, or move the files",
            );
            self.unclaimed = first_error(report);
        } else if let Some(path) =
            self.targets.on_btrfs.first().filter(|_| self.layout.has_untold_snapshots)
        {
            self.unclaimed.get_or_insert(format!(
                "{} has been on btrfs, whose snapshots this kernel cannot tell, so all subvolumes are shut; \
                 use a kernel with CONFIG_DEBUG_INFO_BTF_MODULES=y, or reload once without that path",
                shown(path)
            ));
        }
    }
}

impl Origins {
    /// Of all that the policy names. One that has been renamed, unmounted or rolled back still has the
    /// data, so it is kept for as long as its place is named or in an object.
    pub fn homes(&self, paths: &Paths, mounts: &[Mount], earlier: &[(u32, OsString)]) -> Homes {
        let mut homes = Homes::new();
        for (mount, top) in self.originals(mounts).filter(|(it, _)| it.root.parent().is_none()) {
            if is_named(paths, &mount.point) {
                homes.entry(top.volume).or_insert(mount.point.clone().into());
            }
        }
        for (path, top) in self.subvolumes.iter().filter(|(_, top)| top.is_writable) {
            // A clone must not take in what it was made from.
            let mut kin = self.originals(mounts).filter(|(_, it)| it.family == top.family);
            let is_first = kin.next().is_none_or(|(_, it)| it.volume == top.volume);
            for origin in [top.volume].into_iter().chain(is_first.then_some(top.family)) {
                homes.entry(origin).or_insert(path.into());
            }
        }
        for (path, top) in self.subvolumes.iter().filter(|(_, top)| !top.is_writable) {
            if !homes.contains_key(&top.family) {
                homes.entry(top.volume).or_insert(path.into());
            }
        }
        let is_governed = |home: &Path| is_named(paths, home) || owner_of(paths, home).is_some();
        for (origin, home) in earlier.iter().filter(|(_, it)| is_governed(it.as_ref())) {
            homes.entry(*origin).or_insert(home.clone());
        }
        homes.remove(&0);
        homes
    }

    /// Those with a home, and any other filesystem that is in an object now.
    pub fn sources(
        &self,
        homes: &[(u32, OsString)],
        paths: &Paths,
        visible: &[Mount],
    ) -> BTreeMap<u32, Source> {
        let mut sources: BTreeMap<u32, Source> = (homes.iter())
            .filter_map(|(origin, home)| {
                let subvolume =
                    self.subvolumes.get(Path::new(home)).map(|it| it.volume).filter(|it| *it != 0);
                Some((*origin, Source { subvolume, ..source_at(home.as_ref(), paths, visible)? }))
            })
            .collect();
        for (mount, top) in self.originals(visible).filter(|(_, top)| top.volume != 0) {
            if is_named(paths, &mount.point) || owner_of(paths, &mount.point).is_some() {
                let inner = if top.family == 0 { "/".into() } else { mount.root.clone() };
                let around = around(&mount.point, paths);
                sources.entry(top.volume).or_insert(Source {
                    device: mount.device,
                    top: inner,
                    around,
                    subvolume: None,
                });
            }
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
        let own = mounts.iter().filter(|it| is_named(paths, &it.point)).map(|it| it.device);
        let own: BTreeSet<u32> = own.chain(sources.values().map(|it| it.device)).collect();
        let may_be_copy = |mount: &&Mount| match self.mounts.get(&mount.id) {
            _ if mount.kind == "btrfs" => owner_of(paths, &mount.point).is_none(),
            Some(top) => sources.contains_key(&top.volume),
            // It is hidden or silent, or has not been asked yet.
            None => mount.device >> 20 != 0 && owner_of(paths, &mount.point).is_none(),
        };
        let devices = mounts.iter().filter(may_be_copy).map(|it| it.device);
        devices.filter(|it| !own.contains(it) && !sources.is_empty()).collect()
    }

    /// The mounts that can be written, less those of a copy of a filesystem that was mounted before.
    fn originals<'a>(&'a self, mounts: &'a [Mount]) -> impl Iterator<Item = (&'a Mount, Top)> {
        let mut devices = HashMap::new();
        let tops = mounts.iter().filter_map(|it| Some((it, *self.mounts.get(&it.id)?)));
        tops.filter(move |(it, top)| {
            top.is_writable && *devices.entry(top.volume).or_insert(it.device) == it.device
        })
    }
}

fn source_at(home: &Path, paths: &Paths, visible: &[Mount]) -> Option<Source> {
    let holder = holder_of(home, visible)?;
    Some(Source {
        device: holder.device,
        top: within(holder, home),
        around: around(home, paths),
        subvolume: None,
    })
}

fn holder_of<'a>(path: &Path, mounts: &'a [Mount]) -> Option<&'a Mount> {
    let holders = mounts.iter().filter(|it| path.starts_with(&it.point));
    holders.max_by_key(|it| it.point.as_os_str().len())
}

fn around(top: &Path, paths: &Paths) -> Option<ObjectId> {
    owner_of(paths, top.parent()?).map(|(object, _)| object)
}

/// Whether a policy path ends there, or goes on beneath it.
fn is_named(paths: &Paths, path: &Path) -> bool {
    let found = standing(paths, path);
    let above = path.parent().and_then(|it| standing(paths, it).claim);
    found.leads_on || found.claim.map(|it| it.0) != above.map(|it| it.0)
}
