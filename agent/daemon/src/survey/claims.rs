//! From the policy's paths and the mount table to what each object claims on each filesystem.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use rbac_compile::Layout;
use rbac_host::mounts::Mount;
use rbac_policy::Policy;
use rbac_policy::paths::{narrowed, patterns_in, shown};
use rbac_terms::{Location, Mode, ObjectId, Report};

use super::paths::{Paths, owner_of, report_rivals, takes_in};
use super::sight::Folding;
use super::trees::{Tree, Trees};

pub struct Host<'a> {
    pub mounts: &'a [Mount],
    /// The ids of the mounts that no path leads to.
    pub hidden: &'a BTreeSet<u64>,
    pub folding: &'a Folding,
    pub symlinks: &'a BTreeSet<PathBuf>,
}

pub struct Claimed {
    /// Without the hard links.
    pub layout: Layout,
    /// Nothing is known of any yet.
    pub trees: Trees,
    /// The mounts beneath an object that show files from elsewhere.
    pub left_out: BTreeSet<u64>,
}

impl Claimed {
    /// Where `report` gets an error, the first claim stands.
    pub fn by(policy: &Policy, paths: &Paths, host: &Host, report: &mut Report) -> Self {
        let filesystems = host.mounts.iter().map(|mount| (mount.device, BTreeMap::new())).collect();
        let layout = Layout { filesystems, ..Layout::default() };
        let mut claimed = Self { layout, trees: Trees::default(), left_out: BTreeSet::new() };
        claimed.claim_paths(policy, paths, host, report);
        claimed.claim_mounts_beneath(policy, paths, host, report);
        claimed.mark_symlinks(host);
        claimed.trees.compact();
        claimed
    }

    /// Claims each path on every filesystem on its way, so that what a mount hides is governed
    /// too, and no directory above the mount can be renamed.
    fn claim_paths(&mut self, policy: &Policy, paths: &Paths, host: &Host, report: &mut Report) {
        let mut by_point: HashMap<&OsStr, Vec<&Mount>> = HashMap::new();
        for mount in host.mounts {
            by_point.entry(mount.point.as_os_str()).or_default().push(mount);
        }
        for (key, &(object, at)) in paths {
            let (path, patterns) = (Path::new(key), patterns_in(key));
            let on_the_way = path.ancestors().filter_map(|point| by_point.get(point.as_os_str()));
            let mut is_found = false;
            let mut ways: Vec<_> = (on_the_way.flatten())
                .map(|mount| {
                    let is_holder = !is_found && !host.hidden.contains(&mount.id);
                    is_found |= is_holder;
                    (*mount, path.to_owned(), is_holder)
                })
                .collect();
            // A mount at the last name is beneath the object, since the policy has not named it.
            let is_matched = |it: &&Mount| {
                patterns > 0
                    && !path.starts_with(&it.point)
                    && it.point.iter().count() < path.iter().count()
            };
            ways.extend(host.mounts.iter().filter(is_matched).filter_map(|mount| {
                Some((mount, narrowed(key, &mount.point)?, !host.hidden.contains(&mount.id)))
            }));
            if patterns > 0
                && ways.iter().any(|(mount, _, is_holder)| *is_holder && mount.kind == "autofs")
            {
                report.warn(
                    at,
                    format!("{} leads into an automount", shown(key)),
                    "only the whole of an NFS or SMB filesystem can be governed, so one that is mounted there is denied whole",
                );
            }
            for (mount, path, is_holder) in ways {
                if is_holder && within(mount, &path) != Path::new("/") {
                    let ambiguous = other_spellings(mount, &path, at, host.folding, report);
                    // An object in audit mode denies nothing, so doubt about it must not either.
                    for directory in ambiguous
                        .into_iter()
                        .filter(|_| policy.objects[object].mode == Mode::Enforce)
                    {
                        self.layout.ambiguous.entry(mount.device).or_default().insert(directory);
                    }
                }
                if let Some(owner) = self.claim(policy, mount, &path, (object, patterns), is_holder)
                {
                    report_rivals(policy, [owner, object], &path, at, report);
                }
            }
        }
    }

    /// On every filesystem on the way, as for a path.
    fn mark_symlinks(&mut self, host: &Host) {
        for link in host.symlinks {
            let holders = host.mounts.iter().filter(|it| link.starts_with(&it.point));
            // Elsewhere the hooks cannot place a name within the filesystem, and would deny it.
            for mount in holders.filter(|it| it.naming_fault().is_none() && it.is_scannable()) {
                self.layout.symlinks.entry(mount.device).or_default().insert(within(mount, link));
            }
        }
    }

    /// A bind mount takes its files into the object wherever they appear, unless they are the system's own
    /// or another object's. The original is whichever mount of those files came first.
    fn claim_mounts_beneath(
        &mut self,
        policy: &Policy,
        paths: &Paths,
        host: &Host,
        report: &mut Report,
    ) {
        for (index, mount) in host.mounts.iter().enumerate() {
            let owner = owner_of(paths, &mount.point)
                .filter(|_| !paths.contains_key(mount.point.as_os_str()));
            let Some((object, at)) = owner else { continue };
            let mut earlier = host.mounts[..index].iter().filter(|it| it.device == mount.device);
            let stays_out = |original: &PathBuf| {
                !mount.is_scannable() || !takes_in(paths, object, &mount.point, original.as_ref())
            };
            let Some(original) = earlier.find_map(|it| it.showing(&mount.root)).filter(stays_out)
            else {
                self.claim(
                    policy,
                    mount,
                    &mount.point,
                    (object, 0),
                    !host.hidden.contains(&mount.id),
                );
                continue;
            };
            self.left_out.insert(mount.id);
            if owner_of(paths, &original).is_none_or(|(owner, _)| owner != object) {
                let (point, original, name) =
                    (mount.point.display(), original.display(), policy.objects.name(object));
                report.warn(
                    at,
                    format!("{point} is a bind mount of {original}, so it is left out of object `{name}`"),
                    format!("to govern those files wherever they appear, add {point} to the object's paths"),
                );
            }
        }
    }

    /// Returns another object that has as good a claim. The policy's path has this many `patterns`,
    /// and `path` leads to that very mount if `is_reachable`.
    fn claim(
        &mut self,
        policy: &Policy,
        mount: &Mount,
        path: &Path,
        (object, patterns): (ObjectId, usize),
        is_reachable: bool,
    ) -> Option<ObjectId> {
        let (device, inner) = (mount.device, within(mount, path).into_os_string());
        let earlier = self.layout.patterns_behind(device, &inner);
        let claims = self.layout.filesystems.entry(device).or_default();
        let known = claims.get(&inner).copied().filter(|_| earlier <= patterns);
        if known.is_none() {
            claims.insert(inner.clone(), object);
            self.trees.remove(&(device, inner.clone()));
            if patterns != earlier {
                self.layout.narrowed.entry(device).or_default().insert(inner.clone(), patterns);
            }
        }
        if is_reachable && mount.is_scannable() {
            self.trees
                .add((device, inner), Tree::new(path, mount.id, policy, known.unwrap_or(object)));
        }
        known.filter(|owner| *owner != object && earlier == patterns)
    }
}

/// The directories on the way to `path` in which it may have another spelling, from the root of
/// `mount`'s filesystem.
fn other_spellings(
    mount: &Mount,
    path: &Path,
    at: Location,
    folding: &Folding,
    report: &mut Report,
) -> Vec<PathBuf> {
    let mut ambiguous: Vec<PathBuf> =
        mount.naming_fault().map(|_| "/".into()).into_iter().collect();
    let mut unanswered = None;
    let is_in_mount =
        |directory: &&Path| directory.as_os_str().len() >= mount.point.as_os_str().len();
    let depth = path.iter().count();
    let is_matched = |it: &&Path| {
        it.starts_with(&mount.point)
            && !path.starts_with(it)
            && it.iter().count() < depth
            && narrowed(path.as_ref(), it).is_some()
    };
    let matched = folding.keys().map(Path::new).filter(is_matched);
    for directory in path.ancestors().skip(1).take_while(is_in_mount).chain(matched) {
        if let Some(errno) = folding.get(directory.as_os_str()) {
            ambiguous.push(within(mount, directory));
            unanswered = errno.map(|errno| (directory, Errno::from_raw(errno))).or(unanswered);
        }
    }
    if !ambiguous.is_empty() {
        let (fault, advice) = match unanswered {
            Some((directory, errno)) => (
                format!("does not say whether {} ignores case: {errno}", directory.display()),
                "check that filesystem".into(),
            ),
            None => (
                mount.naming_fault().unwrap_or("ignores the case of names there").into(),
                format!("govern all of {}, or move the files", mount.point.display()),
            ),
        };
        report.error(
            at,
            format!("{} is on a {} filesystem, which {fault}", shown(path), mount.kind),
            advice,
        );
    }
    ambiguous
}

/// A path at or beneath `mount`'s point, from the root of its filesystem.
pub fn within(mount: &Mount, path: &Path) -> PathBuf {
    mount.root.join(path.strip_prefix(&mount.point).unwrap_or(path)).components().collect()
}
