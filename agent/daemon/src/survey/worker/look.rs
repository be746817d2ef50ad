//! Follows the symlinks in the policy's paths, and finds the directories on the way that ignore
//! case. It has nothing mounted, and enters no mount that is known to hang.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::errno::Errno;
use nix::fcntl::{OFlag, open, openat};
use nix::sys::stat::Mode;
use rbac_host::paths::{resolve_with, target_chosen_by_root};

use super::messages::{Lead, Look, Point, Word};
use crate::syscalls::folds_case;

const SIGN_OF_LIFE: Duration = Duration::from_secs(1);

struct Looker<'a> {
    mounts: &'a [Point],
    by_point: HashMap<&'a OsStr, usize>,
    say: &'a mut dyn FnMut(Word) -> Result<()>,
    /// The mount that the daemon was last told of, and when.
    entered: Option<(usize, Instant)>,
    /// The silent mount that stopped the last lookup.
    stopped_at: Option<usize>,
    /// Each directory is resolved and asked once, however many policy paths are in it.
    resolved: HashMap<&'a Path, PathBuf>,
    asked: HashSet<PathBuf>,
}

pub fn all(job: &Look, say: &mut dyn FnMut(Word) -> Result<()>) -> Result<()> {
    let mut looker = Looker {
        mounts: &job.mounts,
        by_point: job.mounts.iter().enumerate().map(|(index, it)| (&*it.path, index)).collect(),
        say,
        entered: None,
        stopped_at: None,
        resolved: HashMap::new(),
        asked: HashSet::new(),
    };
    for (index, path) in job.paths.iter().map(Path::new).enumerate() {
        let outcome = looker.resolve(path);
        looker.ask_directories(outcome.as_deref().unwrap_or(path))?;
        let lead = match (outcome, looker.stopped_at.take()) {
            (Ok(real), _) if real == path => continue,
            (Ok(real), _) => Lead::To(real.into()),
            (Err(_), Some(mount)) => Lead::Silent(job.mounts[mount].path.clone()),
            (Err(error), None) => Lead::Fault(error.to_string()),
        };
        (looker.say)(Word::Led(index, lead))?;
    }
    Ok(())
}

impl<'a> Looker<'a> {
    fn resolve(&mut self, path: &'a Path) -> io::Result<PathBuf> {
        let (Some(directory), Some(name)) = (path.parent(), path.file_name()) else {
            return Ok(path.to_owned());
        };
        if !self.resolved.contains_key(directory) {
            let real = resolve_with(directory, |link| self.target_of(link))?;
            self.resolved.insert(directory, real);
        }
        let joined = self.resolved[directory].join(name);
        match self.target_of(&joined)? {
            Some(_) => resolve_with(&joined, |link| self.target_of(link)),
            None => Ok(joined),
        }
    }

    fn target_of(&mut self, link: &Path) -> io::Result<Option<PathBuf>> {
        let Some(index) = self.holder(link) else { return Ok(None) };
        let mount = &self.mounts[index];
        if link == mount.path || mount.is_automount {
            return Ok(None);
        }
        if mount.is_silent {
            self.stopped_at = Some(index);
            return Err(io::ErrorKind::TimedOut.into());
        }
        self.enter(index).map_err(io::Error::other)?;
        target_chosen_by_root(link)
    }

    fn ask_directories(&mut self, path: &Path) -> Result<()> {
        let Some(index) = self.holder(path) else { return Ok(()) };
        let mount = &self.mounts[index];
        if !mount.is_scannable || mount.is_silent {
            return Ok(());
        }
        for directory in
            path.ancestors().skip(1).take_while(|it| it.as_os_str().len() >= mount.path.len())
        {
            if self.asked.contains(directory) {
                break;
            }
            self.asked.insert(directory.to_owned());
            self.enter(index)?;
            let folds = folds(directory);
            if folds != Ok(false) {
                (self.say)(Word::Folds(directory.into(), folds.err().map(|errno| errno as i32)))?;
            }
        }
        Ok(())
    }

    fn holder(&self, path: &Path) -> Option<usize> {
        path.ancestors().find_map(|point| self.by_point.get(point.as_os_str())).copied()
    }

    fn enter(&mut self, mount: usize) -> Result<()> {
        if self.entered.is_some_and(|(last, at)| last == mount && at.elapsed() < SIGN_OF_LIFE) {
            return Ok(());
        }
        self.entered = Some((mount, Instant::now()));
        (self.say)(Word::Entering(mount))
    }
}

fn folds(directory: &Path) -> nix::Result<bool> {
    match open_directory(directory) {
        Ok(opened) => folds_case(opened.as_fd()),
        // No directory is there. One that is made later takes after the one that it is made in.
        Err(Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP | Errno::ENAMETOOLONG) => Ok(false),
        Err(errno) => Err(errno),
    }
}

/// In steps, if the path is too long for one call.
fn open_directory(path: &Path) -> nix::Result<OwnedFd> {
    let flags = OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
    match (open(path, flags, Mode::empty()), path.parent().zip(path.file_name())) {
        (Err(Errno::ENAMETOOLONG), Some((parent, name))) => {
            openat(open_directory(parent)?, name, flags, Mode::empty())
        }
        (opened, _) => opened,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_symlink_is_read_unless_its_mount_is_an_automount_or_silent() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().canonicalize().unwrap();
        std::os::unix::fs::symlink("loop", root.join("loop")).unwrap();
        let leads = |is_automount, is_silent| {
            let point =
                Point { path: root.clone().into(), is_scannable: false, is_automount, is_silent };
            let job = Look {
                paths: vec![root.join("loop/x").into(), root.clone().into()],
                mounts: vec![point],
            };
            let mut said = Vec::new();
            all(&job, &mut |word| {
                said.push(word);
                Ok(())
            })
            .unwrap();
            said
        };
        assert!(matches!(
            leads(false, false)[..],
            [Word::Entering(0), .., Word::Led(0, Lead::Fault(_))]
        ));
        assert_eq!(leads(true, false), []);
        assert_eq!(leads(false, true), [Word::Led(0, Lead::Silent(root.clone().into()))]);
    }
}
