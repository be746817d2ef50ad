//! Reads the directories around the policy's paths, for names that look like copies and for
//! symlinks. It only serves warnings, so it stops when its budget is spent.

use std::collections::{HashMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::fs::{self, FileType};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rbac_host::copies::originals;
use rbac_host::paths::resolve_with;
use rbac_policy::{glob, paths};

use super::messages::{Inspect, Word};

/// For the directories that hold policy paths, and again for those within objects. Opening a
/// directory counts as [`OPENING`] entries.
const ENTRIES: usize = 50_000;
const OPENING: usize = 10;
/// One large directory must not use up the budget of all.
const ENTRIES_OF_PARENT: usize = 20_000;
const ENTRIES_OF_TREE: usize = 2000;
/// How many directories below a policy path a symlink may lie.
pub const DEPTH: usize = 3;

struct Inspector<'a> {
    /// Whether each mount may be entered, by its point.
    mounts: HashMap<&'a OsStr, bool>,
    say: &'a mut dyn FnMut(Word) -> Result<()>,
    left: usize,
}

pub fn all(job: &Inspect, say: &mut dyn FnMut(Word) -> Result<()>) -> Result<()> {
    let mounts = job.mounts.iter().map(|(point, is_safe)| (&**point, *is_safe)).collect();
    let mut inspector = Inspector { mounts, say, left: ENTRIES };
    job.parents.iter().try_for_each(|parent| inspector.find_copies(parent.as_ref()))?;
    inspector.left = ENTRIES;
    for root in &job.roots {
        // No search passes through an object that is a whole filesystem.
        let is_deep = job.is_deep || inspector.mounts.contains_key(&**root);
        inspector.find_symlinks(root.as_ref(), if is_deep { DEPTH } else { 0 })?;
    }
    job.symlinks.iter().try_for_each(|link| inspector.follow(link.as_ref()))
}

impl Inspector<'_> {
    fn find_copies(&mut self, parent: &Path) -> Result<()> {
        for directory in self.expand(parent)? {
            for (name, kind) in self.list(&directory, ENTRIES_OF_PARENT)? {
                let is_copy = name.to_str().is_some_and(|name| !originals(name).is_empty());
                if is_copy && (kind.is_file() || kind.is_dir()) {
                    (self.say)(Word::Copy(directory.join(name).into()))?;
                }
            }
        }
        Ok(())
    }

    fn find_symlinks(&mut self, root: &Path, deepest: usize) -> Result<()> {
        let end = self.left.saturating_sub(ENTRIES_OF_TREE);
        let mut queue: VecDeque<_> = self.expand(root)?.into_iter().map(|it| (it, 0)).collect();
        while let Some((directory, depth)) = queue.pop_front().filter(|_| self.left > end) {
            for (name, kind) in self.list(&directory, (self.left - end).min(ENTRIES_OF_TREE / 2))? {
                let path = directory.join(name);
                if kind.is_dir() && depth < deepest {
                    queue.push_back((path, depth + 1));
                } else if kind.is_symlink() {
                    self.follow(&path)?;
                }
            }
        }
        Ok(())
    }

    fn follow(&mut self, link: &Path) -> Result<()> {
        let target = self.target(link).filter(|target| target != link);
        target.map_or(Ok(()), |target| (self.say)(Word::Symlink(link.into(), target.into())))
    }

    /// The file or directory that `link` leads to. On a mount that is not entered, it is taken to
    /// be one.
    fn target(&self, link: &Path) -> Option<PathBuf> {
        let target_of = |path: &Path| -> io::Result<_> {
            Ok(self.may_enter(path).then(|| fs::read_link(path).ok()).flatten())
        };
        let target = resolve_with(link, target_of).ok()?;
        let is_data = if self.may_enter(&target) {
            fs::symlink_metadata(&target).is_ok_and(|it| it.is_file() || it.is_dir())
        } else {
            !["/dev", "/proc", "/sys"].iter().any(|it| target.starts_with(it))
        };
        is_data.then_some(target)
    }

    /// The directories that `path` stands for, which is itself unless it has a pattern.
    fn expand(&mut self, path: &Path) -> Result<Vec<PathBuf>> {
        let mut found = vec![PathBuf::new()];
        for name in path {
            let Some(pattern) = paths::as_pattern(name.as_bytes()) else {
                found.iter_mut().for_each(|it| it.push(name));
                continue;
            };
            for directory in std::mem::take(&mut found) {
                let entries = self.list(&directory, ENTRIES_OF_TREE / 2)?.into_iter();
                let matching = entries.filter(|(name, kind)| {
                    kind.is_dir() && glob::matches(pattern, name.as_bytes())
                });
                found.extend(matching.map(|(name, _)| directory.join(name)));
            }
        }
        Ok(found)
    }

    /// Empty for what is no directory, or cannot be read.
    fn list(&mut self, directory: &Path, most: usize) -> Result<Vec<(OsString, FileType)>> {
        if self.left == 0 || !self.may_enter(directory) {
            return Ok(Vec::new());
        }
        (self.say)(Word::Alive(0))?;
        let is_directory = fs::symlink_metadata(directory).is_ok_and(|it| it.is_dir());
        let entries = is_directory.then(|| fs::read_dir(directory).ok()).flatten();
        let entries = entries.into_iter().flatten().take(most.min(self.left)).flatten();
        let listed: Vec<_> =
            entries.filter_map(|it| Some((it.file_name(), it.file_type().ok()?))).collect();
        self.left = self.left.saturating_sub(listed.len() + OPENING);
        Ok(listed)
    }

    /// A lookup passes through every mount on the way.
    fn may_enter(&self, path: &Path) -> bool {
        path.ancestors().all(|point| self.mounts.get(point.as_os_str()) != Some(&false))
    }
}
