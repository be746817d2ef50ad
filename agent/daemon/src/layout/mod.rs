//! Where the policy's paths lie: on which filesystems, and under which names from their roots.

mod links;
mod resolve;
mod spellings;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::Result;
use rbac_compile::{Claims, Layout};
use rbac_host::mounts::{self, Mount};
use rbac_model::load::{Location, Report, Severity};
use rbac_model::policy::{Mode, ObjectId, Policy};

pub use self::resolve::Targets;
use self::spellings::Spellings;
use crate::kernel::{Needs, Tasks, btrfs_layout};

/// The policy's paths, with their symlinks resolved. They are keyed as [`Claims`] are.
pub type Paths = BTreeMap<OsString, (ObjectId, Location)>;

#[derive(Clone, Default)]
pub struct Survey {
    pub layout: Layout,
    pub paths: Paths,
    pub mounts: Vec<Mount>,
    /// Mounts beneath an object that show files from elsewhere.
    left_out: BTreeSet<u64>,
    /// The other mounts beneath an object.
    taken_in: Paths,
    /// What went wrong in resolving the written paths.
    unresolved: Option<String>,
    /// Some directory could not be asked whether it ignores case.
    has_unasked: bool,
    /// A filesystem that truncates on its server holds a policy path, or is about to.
    governs_servers: bool,
}

/// Whether a survey may look at the filesystems.
#[derive(Clone, Copy, PartialEq)]
enum Sight {
    Full,
    Blind,
}

impl Survey {
    /// Without the hard links. `targets` is what this policy's last survey left there.
    pub fn of(policy: &Policy, targets: &mut Targets, report: &mut Report) -> Result<Self> {
        let paths = resolve::all(written_paths(policy), targets, policy, report);
        Ok(Self {
            unresolved: first_error(report),
            ..Self::of_paths(paths, Sight::Full, policy, report)?
        })
    }

    /// From the mount table alone, so that no server or automount can hold it up.
    pub fn blind(policy: &Policy, targets: &Targets, sources: &Report) -> Result<Self> {
        let paths = resolve::as_last_time(written_paths(policy), targets);
        Self::of_paths(paths, Sight::Blind, policy, &mut sources.without_findings())
    }

    /// After a mount or an unmount. It starts from the paths as the load resolved them.
    pub fn again(&self, policy: &Policy, report: &mut Report) -> Result<Self> {
        let known = self.paths.iter().map(|(path, (id, at))| (Path::new(path), *id, *at));
        let paths = resolve::all(known, &mut Targets::new(), policy, report);
        Ok(Self {
            unresolved: self.unresolved.clone(),
            ..Self::of_paths(paths, Sight::Full, policy, report)?
        })
    }

    /// Where `report` gets an error, the first claim stands.
    fn of_paths(paths: Paths, sight: Sight, policy: &Policy, report: &mut Report) -> Result<Self> {
        let (mounts, covered) = mounts::read_with_covered()?;
        let mut survey = Self { paths, mounts, ..Self::default() };
        survey.layout.filesystems =
            survey.mounts.iter().map(|mount| (mount.device, BTreeMap::new())).collect();
        survey.claim_paths(&covered, sight, policy, report);
        survey.claim_mounts_beneath(policy, report);
        survey.governs_servers = survey.finds_servers(policy);
        Ok(survey)
    }

    /// Claims each path on every filesystem on its way, so that what a mount hides is governed
    /// too, and no directory above the mount can be renamed.
    fn claim_paths(
        &mut self,
        covered: &BTreeSet<u64>,
        sight: Sight,
        policy: &Policy,
        report: &mut Report,
    ) {
        let mut by_point: HashMap<&OsStr, Vec<&Mount>> = HashMap::new();
        for mount in &self.mounts {
            by_point.entry(mount.point.as_os_str()).or_default().push(mount);
        }
        by_point.values_mut().for_each(|stack| stack.sort_by_key(|it| !covered.contains(&it.id)));
        let mut spellings =
            if sight == Sight::Blind { Spellings::blind() } else { Spellings::default() };
        for (path, &(object, at)) in &self.paths {
            let path = Path::new(path);
            let on_the_way = path
                .ancestors()
                .filter_map(|point| by_point.get(point.as_os_str()))
                .flat_map(|stack| stack.iter().rev());
            for (depth, mount) in on_the_way.enumerate() {
                let inner = within(mount, path);
                if depth == 0 && inner != Path::new("/") {
                    let ambiguous = spellings.check(mount, path, at, report);
                    for directory in ambiguous.into_iter().filter(|_| is_enforced(policy, object)) {
                        self.layout.ambiguous.entry(mount.device).or_default().insert(directory);
                    }
                }
                let owner = *self
                    .layout
                    .filesystems
                    .entry(mount.device)
                    .or_default()
                    .entry(inner.into())
                    .or_insert(object);
                if owner != object {
                    report_rivals(policy, [owner, object], path, at, report);
                }
            }
        }
        self.has_unasked = spellings.has_failed();
    }

    /// The hooks for such a filesystem take a moment to attach, so those of `/etc/fstab` count
    /// before they are mounted. For a confined session, every file is governed.
    fn finds_servers(&self, policy: &Policy) -> bool {
        let mounted = self.mounts.iter().filter(|mount| mount.truncates_on_server());
        let is_claimed = |mount: &Mount| self.claimed().any(|(device, _)| *device == mount.device);
        let is_governed = |point: &PathBuf| owner_of(&self.paths, point).is_some();
        let confines = policy.confines_anyone();
        mounted.into_iter().any(|mount| confines || is_claimed(mount))
            || mounts::planned_network_mounts().iter().any(|point| confines || is_governed(point))
    }

    /// The hooks that this policy needs on this host.
    pub fn needs(&self, policy: &Policy) -> Needs {
        Needs { revalidation: policy.revalidate, servers: self.governs_servers }
    }

    /// A bind of `/usr` beneath an object must not pull the original in. The original is
    /// whichever mount of those files came first.
    fn claim_mounts_beneath(&mut self, policy: &Policy, report: &mut Report) {
        for (index, mount) in self
            .mounts
            .iter()
            .enumerate()
            .filter(|(_, it)| !self.paths.contains_key(it.point.as_os_str()))
        {
            let Some((object, at)) = owner_of(&self.paths, &mount.point) else { continue };
            let earlier = self.mounts[..index].iter().filter(|it| it.device == mount.device);
            match earlier.filter_map(|it| it.showing(&mount.root)).next() {
                None => {
                    self.layout
                        .filesystems
                        .entry(mount.device)
                        .or_default()
                        .entry(within(mount, &mount.point).into())
                        .or_insert(object);
                    self.taken_in.insert(mount.point.clone().into(), (object, at));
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
        policy: &Policy,
        tasks: &mut Tasks,
        known: Option<&Self>,
        report: &mut Report,
    ) {
        let is_new = |device: &u32| {
            let claims = self.layout.filesystems.get(device).filter(|claims| !claims.is_empty());
            claims.is_some()
                && claims != known.and_then(|known| known.layout.filesystems.get(device))
        };
        let (scanned, passed_over): (Vec<&Mount>, _) =
            self.mounts.iter().partition(|it| it.is_scannable() && is_new(&it.device));
        if scanned.is_empty() {
            return;
        }
        let btrfs = if scanned.iter().any(|mount| mount.kind == "btrfs") {
            btrfs_layout()
        } else {
            Default::default()
        };
        let skipped =
            passed_over.iter().map(|mount| mount.id).chain(self.left_out.iter().copied()).collect();
        crate::supervision::expect(scanned.iter().map(|mount| mount.files_used()).sum());
        let found = links::find(&self.paths, &self.taken_in, &skipped, btrfs, tasks, report);
        for (tree, _) in found.unfinished.iter().filter(|(_, object)| is_enforced(policy, *object))
        {
            let top =
                tree.ancestors().find(|point| self.mounts.iter().any(|it| it.point == *point));
            let holds_part =
                |mount: &&&Mount| mount.point.starts_with(tree) || Some(&*mount.point) == top;
            self.layout.unscanned.extend(scanned.iter().filter(holds_part).map(|it| it.device));
        }
        self.layout.links = found.links;
        self.layout.btrfs = btrfs;
    }

    fn claimed(&self) -> impl Iterator<Item = (&u32, &Claims)> {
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
                self.governs_servers |= old.governs_servers;
                self.layout
                    .ambiguous
                    .extend(old.layout.ambiguous.get(device).map(|it| (*device, it.clone())));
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
        let is_alive = |device: &&u32| old.layout.filesystems.contains_key(device);
        self.layout.unscanned.extend(old.layout.unscanned.iter().filter(is_alive));
        if self.layout.btrfs == Default::default() {
            self.layout.btrfs = old.layout.btrfs;
        }
    }

    /// Drops the doubt about filesystems that are mounted, before they are all searched again.
    pub fn forget_failed_searches(&mut self) {
        self.layout.unscanned.retain(|device| self.mounts.iter().all(|it| it.device != *device));
    }

    pub fn has_unresolved(&self) -> bool {
        self.unresolved.is_some()
    }

    /// Whether an error has left something open that another try may settle.
    pub fn is_in_doubt(&self) -> bool {
        self.has_unresolved() || self.has_unasked || !self.layout.unscanned.is_empty()
    }

    /// What to raise an alarm about. `report` is the one that this survey was made with.
    pub fn fault(&self, report: &Report) -> Option<String> {
        let unscanned = "a search for hard links failed, so files with several names are denied on that filesystem; check it";
        first_error(report)
            .or(self.unresolved.clone())
            .or((!self.layout.unscanned.is_empty()).then(|| unscanned.into()))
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

fn written_paths(policy: &Policy) -> impl Iterator<Item = (&Path, ObjectId, Location)> {
    policy.objects.iter().flat_map(|(id, object)| {
        object.paths.iter().map(move |(path, at)| (Path::new(path), id, *at))
    })
}

/// An object in audit mode denies nothing, so doubt about it must not either.
fn is_enforced(policy: &Policy, object: ObjectId) -> bool {
    policy.objects[object].mode == Mode::Enforce
}

pub fn first_error(report: &Report) -> Option<String> {
    let error = report.diagnostics().into_iter().find(|it| it.severity == Severity::Error)?;
    Some(format!("{}; {}", error.message, error.suggestion))
}

pub fn owner_of(paths: &Paths, path: &Path) -> Option<(ObjectId, Location)> {
    let normal: PathBuf = path.components().collect();
    normal.ancestors().find_map(|ancestor| paths.get(ancestor.as_os_str())).copied()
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

/// A path at or beneath `mount`'s point, from the root of its filesystem.
fn within(mount: &Mount, path: &Path) -> PathBuf {
    mount.root.join(path.strip_prefix(&mount.point).unwrap_or(path)).components().collect()
}
