//! Follows the symlinks in the policy's paths.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use rbac_host::paths::resolve_as_root;
use rbac_model::load::{Location, Report};
use rbac_model::policy::{ObjectId, Policy};

use super::{Paths, report_rivals};

/// Where each written path that has a symlink in it last led. If it cannot be resolved later, that
/// stays governed.
pub type Targets = BTreeMap<String, OsString>;

pub fn all<'a>(
    written: impl Iterator<Item = (&'a Path, ObjectId, Location)>,
    targets: &mut Targets,
    policy: &Policy,
    report: &mut Report,
) -> Paths {
    let (mut paths, mut resolver) = (Paths::new(), Resolver::default());
    let earlier = std::mem::take(targets);
    for (path, object, at) in written {
        let real = resolver.resolve(path).unwrap_or_else(|error| {
            let message = format!("cannot resolve {}: {error}", path.display());
            report.error(at, message, "correct the path or the symlinks on it");
            earlier.get(&*path.to_string_lossy()).map_or(path, Path::new).to_owned()
        });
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
pub fn as_last_time<'a>(
    written: impl Iterator<Item = (&'a Path, ObjectId, Location)>,
    targets: &Targets,
) -> Paths {
    let mut paths = Paths::new();
    for (path, object, at) in written {
        let real = targets.get(&*path.to_string_lossy()).map_or(path.as_os_str(), |it| it);
        paths.entry(real.to_owned()).or_insert((object, at));
    }
    paths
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
            self.0.insert(directory, resolve_as_root(directory)?);
        }
        let joined = self.0[directory].join(name);
        if joined.is_symlink() { resolve_as_root(&joined) } else { Ok(joined) }
    }
}
