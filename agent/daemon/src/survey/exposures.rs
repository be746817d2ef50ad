//! Data that lies open although the policy seems to cover it: a copy beside a governed file, and
//! the target of a symlink in a governed directory.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use rbac_host::copies::{originals, pattern_for};
use rbac_policy::paths::{names_of, shown, standing};
use rbac_protocol::observations::{Exposure, ExposureKind};
use rbac_terms::{Diagnostic, Location, Name, ObjectId, Op};

use super::sight::PATIENCE;
use super::worker::{Inspect, Job, Word};
use super::{Survey, Worker, owner_of};

/// No more than this many policy paths, and directories that hold them, are looked at.
const PATHS: usize = 5000;
const EXPOSURES: usize = 200;

impl Survey {
    /// One for each remedy. It blocks, and leaves out what lies on a mount that could hang.
    /// Unless `is_deep`, the symlinks in subdirectories are those that searches have passed.
    pub fn exposures(
        &self,
        is_deep: bool,
        worker: &mut Worker,
    ) -> Result<Vec<(Exposure, Location)>> {
        let kept = self.paths.iter().filter(|(_, (object, _))| self.is_secret(*object));
        let (mut parents, mut roots) = (BTreeSet::new(), Vec::new());
        for path in kept.map(|(path, _)| Path::new(path)) {
            parents.extend(path.parent().filter(|_| parents.len() < PATHS));
            roots.extend((roots.len() < PATHS).then(|| OsString::from(path)));
        }
        if roots.is_empty() {
            return Ok(Vec::new());
        }
        // Of the mounts at one point, the last has mostly covered the others.
        let mounts: BTreeMap<OsString, bool> = (self.mounts.iter())
            .map(|it| {
                let point = it.point.as_os_str();
                (point.into(), it.is_scannable() && !self.silent.contains(point))
            })
            .collect();
        let job = Job::Inspect(Inspect {
            parents: parents.into_iter().map(Into::into).collect(),
            roots,
            is_deep,
            symlinks: self.passed_links.iter().cloned().collect(),
            mounts: mounts.into_iter().collect(),
        });
        let mut found = BTreeMap::new();
        // If it hangs, what it has said so far stands.
        let _ = worker.ask(&job, PATIENCE, |word| {
            let exposure = match word {
                Word::Copy(path) => self.open_copy(path.as_ref()),
                Word::Symlink(link, target) => self.open_target(link.as_ref(), target.as_ref()),
                _ => None,
            };
            if let Some((exposure, at)) = exposure.filter(|_| found.len() < EXPOSURES) {
                // The least of those with one remedy, so that the answer does not vary.
                let new = (exposure.clone(), at);
                let known = found.entry((at, exposure.remedy)).or_insert_with(|| new.clone());
                *known = new.min(known.clone());
            }
            Ok(())
        })?;
        Ok(found.into_values().collect())
    }

    pub(super) fn remember_symlinks(&mut self, links: impl IntoIterator<Item = OsString>) {
        let room = PATHS.saturating_sub(self.passed_links.len());
        let governed = links.into_iter().filter(|it| self.secret_at(it.as_ref()).is_some());
        let new: Vec<OsString> = governed.take(room).collect();
        Arc::make_mut(&mut self.passed_links).extend(new);
    }

    pub fn warnings_of(&self, exposures: &[(Exposure, Location)]) -> Vec<Diagnostic> {
        let mut report = self.sources();
        exposures.iter().for_each(|(it, at)| report.warn(*at, it.message(), it.advice()));
        report.diagnostics()
    }

    fn is_secret(&self, object: ObjectId) -> bool {
        !self.policy.objects[object].is_public(Op::Read)
    }

    fn secret_at(&self, path: &Path) -> Option<(ObjectId, Location)> {
        owner_of(&self.paths, path).filter(|(object, _)| self.is_secret(*object))
    }

    /// `path`, unless a public object's would still win `open`: then that one, and its object.
    fn remedy(&self, open: &Path, path: Option<String>) -> (Option<String>, Option<Name>) {
        let depth = path.as_ref().map_or(0, |path| names_of(path).count());
        match standing(&self.paths, open).claim.filter(|(key, _)| names_of(key).count() >= depth) {
            Some((key, (object, _))) if path.is_some() => {
                (Some(shown(key)), Some(self.policy.objects.name(*object).clone()))
            }
            _ => (path, None),
        }
    }

    fn open_copy(&self, copy: &Path) -> Option<(Exposure, Location)> {
        let name = copy.file_name()?.to_str().filter(|_| self.secret_at(copy).is_none())?;
        let (original, (object, at)) = originals(name)
            .into_iter()
            .find_map(|it| self.secret_at(&copy.with_file_name(&it)).map(|owner| (it, owner)))?;
        let remedy = pattern_for(&original, name)
            .zip(copy.parent().and_then(writable))
            .map(|(pattern, directory)| format!("{}/{pattern}", directory.trim_end_matches('/')));
        let (remedy, remedy_is_in) = self.remedy(copy, remedy);
        let exposure = Exposure {
            kind: ExposureKind::Copy,
            object: self.policy.objects.name(object).clone(),
            governed: copy.with_file_name(&original).display().to_string(),
            open: copy.display().to_string(),
            remedy,
            remedy_is_in,
        };
        Some((exposure, at))
    }

    fn open_target(&self, link: &Path, target: &Path) -> Option<(Exposure, Location)> {
        let (object, at) = self.secret_at(link).filter(|_| self.secret_at(target).is_none())?;
        // Where the two paths part, as `live` and `archive` do, unless that would take in too much.
        let mut apart = target.ancestors().filter(|it| !link.starts_with(it));
        let branch = apart.by_ref().last().filter(|it| it.components().count() > 3);
        let remedy = writable(branch.unwrap_or(target)).map(str::to_owned);
        let (remedy, remedy_is_in) = self.remedy(target, remedy);
        let exposure = Exposure {
            kind: ExposureKind::Symlink,
            object: self.policy.objects.name(object).clone(),
            governed: link.display().to_string(),
            open: target.display().to_string(),
            remedy,
            remedy_is_in,
        };
        Some((exposure, at))
    }
}

/// In a policy, a `*` would stand for more than itself.
fn writable(path: &Path) -> Option<&str> {
    path.to_str().filter(|it| !it.contains('*'))
}
