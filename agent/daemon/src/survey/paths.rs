//! The policy's paths, with their symlinks resolved.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use rbac_model::load::{Location, Report};
use rbac_model::policy::{ObjectId, Policy};

use super::worker::Lead;

/// Keyed as [`Claims`](rbac_compile::Claims) are.
pub type Paths = BTreeMap<OsString, (ObjectId, Location)>;

/// Where each written path that has a symlink in it last led. If it cannot be resolved later, that
/// stays governed.
pub type Targets = BTreeMap<String, OsString>;

pub type Written<'a> = (&'a Path, ObjectId, Location);

pub fn written(policy: &Policy) -> Vec<Written<'_>> {
    let objects = policy.objects.iter();
    objects
        .flat_map(|(id, it)| it.paths.iter().map(move |(path, at)| (Path::new(path), id, *at)))
        .collect()
}

/// A path into a silent mount stays as it was if it was `governed` already. A new one is an error.
pub fn resolved(
    written: &[Written],
    mut leads: BTreeMap<usize, Lead>,
    targets: &mut Targets,
    governed: &Paths,
    policy: &Policy,
    report: &mut Report,
) -> Paths {
    let (mut paths, earlier, mut warned) = (Paths::new(), std::mem::take(targets), BTreeSet::new());
    for (index, &(path, object, at)) in written.iter().enumerate() {
        let last = last_target(path, &earlier);
        let real: PathBuf = match leads.remove(&index) {
            None => path.into(),
            Some(Lead::To(real)) => real.into(),
            Some(Lead::Fault(cause)) => {
                let message = format!("cannot resolve {}: {cause}", path.display());
                report.error(at, message, "correct the path or the symlinks on it");
                last.into()
            }
            Some(Lead::Silent(point)) => {
                let message = format!(
                    "cannot resolve {}: {} does not answer",
                    path.display(),
                    point.display()
                );
                if !governed.contains_key(last.as_os_str()) {
                    report.error(at, message, "check that filesystem or its server");
                } else if warned.insert(point) {
                    report.warn(at, message, "it stays governed as it was");
                }
                last.into()
            }
        };
        if real != path {
            let (path, shown) = (path.to_string_lossy(), real.display());
            report.warn(
                at,
                format!("{path} has a symlink in it; {shown} is what is governed"),
                "write the real path, so that changing the link cannot move the object",
            );
            targets.insert(path.into_owned(), real.clone().into());
        }
        let (owner, _) = *paths.entry(real.clone().into()).or_insert((object, at));
        if owner != object {
            report_rivals(policy, [owner, object], &real, at, report);
        }
    }
    paths
}

/// Without touching a filesystem: each path leads where it last did.
pub fn as_last_time(written: &[Written], targets: &Targets) -> Paths {
    let mut paths = Paths::new();
    for &(path, object, at) in written {
        paths.entry(last_target(path, targets).into()).or_insert((object, at));
    }
    paths
}

fn last_target<'a>(path: &'a Path, targets: &'a Targets) -> &'a Path {
    targets.get(&*path.to_string_lossy()).map_or(path, Path::new)
}

/// What the deepest key at or above `path` has.
pub fn owner_of<T: Copy>(paths: &BTreeMap<OsString, T>, path: &Path) -> Option<T> {
    let normal: PathBuf = path.components().collect();
    normal.ancestors().find_map(|ancestor| paths.get(ancestor.as_os_str())).copied()
}

pub fn has_any_beneath(paths: &Paths, directory: &Path) -> bool {
    let prefix = directory.join("").into_os_string();
    let mut following = paths.range::<OsString, _>((Bound::Included(&prefix), Bound::Unbounded));
    following
        .next()
        .is_some_and(|(path, _)| path.as_encoded_bytes().starts_with(prefix.as_encoded_bytes()))
}

pub fn report_rivals(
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
