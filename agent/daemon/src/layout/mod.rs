//! Where the policy's paths lie: on which filesystems, and under which names from their roots.

mod links;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rbac_compile::Layout;
use rbac_host::mounts::{self, Mount};
use rbac_model::load::{Location, Report};
use rbac_model::policy::{ObjectId, Policy};

use crate::kernel::{Tasks, btrfs_layout};
use crate::syscalls::folds_case;

/// The policy's paths, with their symlinks resolved.
pub type Paths = BTreeMap<PathBuf, (ObjectId, Location)>;

#[derive(Clone, Default)]
pub struct Survey {
    pub layout: Layout,
    pub paths: Paths,
    pub mounts: Vec<Mount>,
    /// Mounts beneath an object that show files from elsewhere.
    left_out: BTreeSet<u64>,
    /// The other mounts beneath an object.
    taken_in: Paths,
}

impl Survey {
    /// Without the hard links. Where `report` gets an error, the first claim stands.
    pub fn of(policy: &Policy, report: &mut Report) -> Result<Self> {
        let written = policy.objects.iter().flat_map(|(id, object)| {
            object.paths.iter().map(move |(path, at)| (Path::new(path), id, *at))
        });
        Self::of_paths(written, policy, report)
    }

    /// After a mount or an unmount. It starts from the paths as the load resolved them.
    pub fn again(&self, policy: &Policy, report: &mut Report) -> Result<Self> {
        Self::of_paths(
            self.paths.iter().map(|(path, (id, at))| (path.as_path(), *id, *at)),
            policy,
            report,
        )
    }

    fn of_paths<'a>(
        written: impl Iterator<Item = (&'a Path, ObjectId, Location)>,
        policy: &Policy,
        report: &mut Report,
    ) -> Result<Self> {
        let mut survey = Self { mounts: mounts::read()?, ..Self::default() };
        let mut resolver = Resolver::default();
        for (path, object, at) in written {
            let real = resolver.resolve(path).unwrap_or_else(|error| {
                report.error(
                    at,
                    format!("cannot resolve {}: {error}", path.display()),
                    "correct the path or the symlinks on it",
                );
                path.to_owned()
            });
            if real != path {
                let message = format!(
                    "{} has a symlink in it; {} is what is governed",
                    path.display(),
                    real.display()
                );
                report.warn(
                    at,
                    message,
                    "write the real path, so that changing the link cannot move the object",
                );
            }
            let (owner, _) = *survey.paths.entry(real.clone()).or_insert((object, at));
            if owner != object {
                report_rivals(policy, [owner, object], &real, at, report);
            }
        }
        survey.layout.filesystems =
            survey.mounts.iter().map(|mount| (mount.device, BTreeMap::new())).collect();
        survey.claim_paths(policy, report);
        survey.claim_mounts_beneath(policy, report);
        Ok(survey)
    }

    /// Claims each path on every filesystem on its way, so that what a mount hides is governed
    /// too, and no directory above the mount can be renamed.
    fn claim_paths(&mut self, policy: &Policy, report: &mut Report) {
        let mut by_point: HashMap<&Path, Vec<&Mount>> = HashMap::new();
        for mount in &self.mounts {
            by_point.entry(&mount.point).or_default().push(mount);
        }
        let mut checked = BTreeSet::new();
        for (path, &(object, at)) in &self.paths {
            let on_the_way = path
                .ancestors()
                .filter_map(|point| by_point.get(point))
                .flat_map(|stack| stack.iter().rev());
            for (depth, mount) in on_the_way.enumerate() {
                let rest = path.strip_prefix(&mount.point).unwrap_or(path);
                let inner: PathBuf = mount.root.join(rest).components().collect();
                if depth == 0 && inner != Path::new("/") {
                    check_names(mount, path, at, &mut checked, report);
                }
                let owner = *self
                    .layout
                    .filesystems
                    .entry(mount.device)
                    .or_default()
                    .entry(inner)
                    .or_insert(object);
                if owner != object {
                    report_rivals(policy, [owner, object], path, at, report);
                }
            }
        }
    }

    /// A bind of `/usr` beneath an object must not pull the original in. The original is
    /// whichever mount of those files came first.
    fn claim_mounts_beneath(&mut self, policy: &Policy, report: &mut Report) {
        for (index, mount) in
            self.mounts.iter().enumerate().filter(|(_, it)| !self.paths.contains_key(&it.point))
        {
            let Some((object, at)) = owner_of(&self.paths, &mount.point) else { continue };
            let earlier = self.mounts[..index].iter().filter(|it| it.device == mount.device);
            match earlier.filter_map(|it| it.showing(&mount.root)).next() {
                None => {
                    self.layout
                        .filesystems
                        .entry(mount.device)
                        .or_default()
                        .entry(mount.root.clone())
                        .or_insert(object);
                    self.taken_in.insert(mount.point.clone(), (object, at));
                }
                Some(original) => {
                    self.left_out.insert(mount.id);
                    if owner_of(&self.paths, &original).is_none_or(|(owner, _)| owner != object) {
                        let (point, original, name) = (
                            mount.point.display(),
                            original.display(),
                            policy.objects.name(object),
                        );
                        let message = format!(
                            "{point} is a bind mount of {original}, so it is left out of object `{name}`"
                        );
                        report.warn(at, message, format!("to govern those files wherever they appear, add {point} to the object's paths"));
                    }
                }
            }
        }
    }

    /// Binds the files that have several names. It needs the hooks attached. With `known`, it
    /// looks only at filesystems whose claims differ from that survey's.
    pub fn bind_links(
        &mut self,
        tasks: &mut Tasks,
        known: Option<&Self>,
        report: &mut Report,
    ) -> Result<()> {
        let is_new = |device: &u32| {
            let claims = self.layout.filesystems.get(device).filter(|claims| !claims.is_empty());
            claims.is_some()
                && claims != known.and_then(|known| known.layout.filesystems.get(device))
        };
        let (scanned, unscanned): (Vec<&Mount>, _) =
            self.mounts.iter().partition(|it| it.is_scannable() && is_new(&it.device));
        if scanned.is_empty() {
            return Ok(());
        }
        let btrfs = if scanned.iter().any(|mount| mount.kind == "btrfs") {
            btrfs_layout()
        } else {
            Default::default()
        };
        let skipped =
            unscanned.iter().map(|mount| mount.id).chain(self.left_out.iter().copied()).collect();
        crate::supervision::expect(scanned.iter().map(|mount| mount.files_used()).sum());
        self.layout.links =
            links::find(&self.paths, &self.taken_in, &skipped, btrfs, tasks, report)?;
        self.layout.btrfs = btrfs;
        Ok(())
    }

    fn claimed(&self) -> impl Iterator<Item = (&u32, &BTreeMap<PathBuf, ObjectId>)> {
        self.layout.filesystems.iter().filter(|(_, claims)| !claims.is_empty())
    }

    /// A filesystem that was unmounted lazily still has open files, which stay governed.
    pub fn keep_detached(&mut self, old: &Self, translate: impl Fn(ObjectId) -> Option<ObjectId>) {
        for (device, claims) in old.claimed() {
            if !self.layout.filesystems.contains_key(device) {
                let claims = claims
                    .iter()
                    .filter_map(|(path, object)| Some((path.clone(), translate(*object)?)));
                self.layout.filesystems.insert(*device, claims.collect());
            }
        }
    }

    /// Under one policy, a file stays bound even after its name in the object has gone.
    pub fn keep_links(&mut self, old: &Self) {
        let kept = old
            .layout
            .links
            .iter()
            .filter(|(file, _)| old.layout.filesystems.contains_key(&file.device));
        for (file, object) in kept {
            self.layout.links.entry(*file).or_insert(*object);
        }
        if self.layout.btrfs == Default::default() {
            self.layout.btrfs = old.layout.btrfs;
        }
    }

    pub fn leaves_out_more_than(&self, old: &Self) -> bool {
        !self.left_out.is_subset(&old.left_out)
    }

    /// Where a path from a filesystem's root appears on this host.
    pub fn host_path(&self, device: u32, path: &Path) -> Option<PathBuf> {
        self.mounts
            .iter()
            .filter(|mount| mount.device == device)
            .find_map(|mount| mount.showing(path))
    }
}

pub fn owner_of(paths: &Paths, path: &Path) -> Option<(ObjectId, Location)> {
    path.ancestors().find_map(|ancestor| paths.get(ancestor)).copied()
}

/// Resolves each directory once, however many policy paths are in it.
#[derive(Default)]
struct Resolver<'a>(HashMap<&'a Path, PathBuf>);

impl<'a> Resolver<'a> {
    fn resolve(&mut self, path: &'a Path) -> std::io::Result<PathBuf> {
        let (Some(directory), Some(name)) = (path.parent(), path.file_name()) else {
            return Ok(path.to_owned());
        };
        if !self.0.contains_key(directory) {
            self.0.insert(directory, rbac_host::paths::resolve_as_root(directory)?);
        }
        let joined = self.0[directory].join(name);
        if joined.is_symlink() { rbac_host::paths::resolve_as_root(&joined) } else { Ok(joined) }
    }
}

fn report_rivals(
    policy: &Policy,
    objects: [ObjectId; 2],
    path: &Path,
    at: Location,
    report: &mut Report,
) {
    let [first, second] = objects.map(|object| policy.objects.name(object));
    let message = format!(
        "objects `{first}` and `{second}` both claim {}, through a symlink or a bind mount",
        path.display()
    );
    report.error(at, message, "a file is in one object; remove one of the paths");
}

fn check_names(
    mount: &Mount,
    path: &Path,
    at: Location,
    checked: &mut BTreeSet<PathBuf>,
    report: &mut Report,
) {
    let directories =
        path.ancestors().skip(1).take_while(|directory| directory.starts_with(&mount.point));
    let folds = |directory: &Path| {
        let opened = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(directory);
        opened.is_ok_and(|opened| folds_case(opened.as_fd()))
    };
    let mut unchecked = directories.take_while(|directory| checked.insert(directory.to_path_buf()));
    let fault = mount.naming_fault().or_else(|| {
        (mount.is_scannable() && unchecked.any(folds)).then_some("ignores the case of names there")
    });
    if let Some(fault) = fault {
        let message =
            format!("{} is on a {} filesystem, which {fault}", path.display(), mount.kind);
        report.error(
            at,
            message,
            format!("govern all of {}, or move the files", mount.point.display()),
        );
    }
}
