//! Follows the symlinks in the policy's paths, and finds the directories on the way that ignore
//! case. It has nothing mounted, and enters no mount that is known to hang.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::{CString, OsStr, OsString};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::Result;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, open, openat};
use nix::sys::stat::Mode;
use rbac_common::kernel::SUBVOLUME_INODE;
use rbac_host::paths::{resolve_with, target_chosen_by_root};
use rbac_policy::paths::{as_pattern, covers, key_of, narrowed};

use super::matching::{Companions, entries_matching, joined, split_at_pattern};
use super::messages::{Lead, Look, Point, Top, Word};
use super::search::Identify;
use crate::syscalls::folds_case;

const SIGN_OF_LIFE: Duration = Duration::from_secs(1);

struct Looker<'a> {
    job: &'a Look,
    identify: &'a mut Identify<'a>,
    /// Each mount whose files are elsewhere too, and the keys of those places.
    mirrors: Vec<(&'a Point, Vec<Result<PathBuf, OsString>>)>,
    by_point: HashMap<&'a OsStr, usize>,
    say: &'a mut dyn FnMut(Word) -> Result<()>,
    /// The mount that the daemon was last told of, and when.
    entered: Option<(usize, Instant)>,
    /// The silent mount that stopped the last lookup.
    stopped_at: Option<usize>,
    /// Each directory is resolved and asked once, however many policy paths are in it.
    resolved: HashMap<PathBuf, PathBuf>,
    asked: HashSet<PathBuf>,
    awaited: HashSet<PathBuf>,
    /// For the present path, each with the number of names that were left.
    explored: HashSet<(PathBuf, usize)>,
    companions: Companions,
    /// Those that the paths lead through.
    symlinks: BTreeSet<PathBuf>,
}

pub fn all<'a>(
    job: &'a Look,
    identify: &'a mut Identify<'a>,
    say: &'a mut dyn FnMut(Word) -> Result<()>,
) -> Result<()> {
    let mut looker = Looker {
        job,
        identify,
        mirrors: Vec::new(),
        by_point: job.mounts.iter().enumerate().map(|(index, it)| (&*it.path, index)).collect(),
        say,
        entered: None,
        stopped_at: None,
        resolved: HashMap::new(),
        asked: HashSet::new(),
        awaited: HashSet::new(),
        explored: HashSet::new(),
        companions: Companions::default(),
        symlinks: BTreeSet::new(),
    };
    looker.ask_mounts()?;
    for (index, key) in job.paths.iter().enumerate() {
        let mut leads = looker.leads_of(key.as_ref())?;
        let layers = job.layers.get(&index).into_iter().flatten();
        let gone = layers
            .filter(|it| {
                !leads.contains(&Lead::Layer((*it).clone())) && looker.has_gone(it.as_ref())
            })
            .cloned()
            .collect::<Vec<_>>();
        // With no symlink in sight, its filesystem may only be unmounted.
        if leads.iter().any(|it| matches!(it, Lead::To(_) | Lead::Also(_))) {
            let gone = job
                .earlier
                .get(&index)
                .into_iter()
                .flatten()
                .filter(|it| looker.has_gone(it.as_ref()));
            leads.extend(gone.cloned().map(Lead::NoLonger));
        }
        leads.extend(gone.into_iter().map(Lead::NoLonger));
        leads.into_iter().try_for_each(|lead| (looker.say)(Word::Led(index, lead)))?;
    }
    looker.symlinks.into_iter().try_for_each(|link| (looker.say)(Word::Through(link.into())))
}

impl Looker<'_> {
    fn leads_of(&mut self, key: &Path) -> Result<Vec<Lead>> {
        let (plain, rest) = split_at_pattern(key);
        self.stopped_at = None;
        let outcome = self.resolve(&plain);
        let real = match (outcome, self.stopped_at.take()) {
            (Ok(real), _) if is_sink(&real) && !is_sink(&plain) => {
                return Ok(vec![Lead::Unfollowed(plain.into(), Some(real.into()))]);
            }
            (Ok(real), _) => real,
            (Err(_), Some(mount)) => {
                return Ok(vec![Lead::Silent(self.job.mounts[mount].path.clone())]);
            }
            (Err(error), None) => {
                self.ask_directories(key)?;
                return Ok(vec![Lead::Fault(error.to_string())]);
            }
        };
        let whole = joined(&real, &rest);
        self.ask_directories(&joined(&real, &rest[..rest.len().min(1)]))?;
        self.ask_subvolume(&real)?;
        let mut leads = Vec::from_iter((whole != key).then(|| Lead::To(whole.clone().into())));
        leads.extend(self.layers_of(&whole));
        leads.extend(self.leftovers(key, &plain));
        self.explored.clear();
        self.explore(&real, &rest, &mut leads)?;
        Ok(leads)
    }

    fn ask_mounts(&mut self) -> Result<()> {
        for (index, mount) in self.job.mounts.iter().enumerate().filter(|(_, it)| !it.is_silent) {
            let point = Path::new(&mount.path);
            let mut mirrors: Vec<_> =
                mount.layers.iter().map(|it| self.find_layer(mount, it)).collect();
            if mount.is_scannable && mount.root == "/" {
                self.enter(index)?;
                let snapshots = point.join(".zfs/snapshot");
                if mount.kind == "zfs" || (mount.layers.is_empty() && snapshots.is_dir()) {
                    mirrors.push(Ok(snapshots.join(&*key_of("*"))));
                }
            }
            self.mirrors.extend((!mirrors.is_empty()).then_some((mount, mirrors)));
            if mount.is_on_disk {
                self.enter(index)?;
                if let Some(top) = self.top_at(point)? {
                    (self.say)(Word::Mounted(index, top))?;
                }
            }
        }
        Ok(())
    }

    /// A relative path was counted from wherever the mounter was. That is taken to be the nearest
    /// directory above the mount from which all its layers are there.
    fn find_layer(&mut self, mount: &Point, layer: &OsStr) -> Result<PathBuf, OsString> {
        let mut find = |base: &Path, layer: &OsStr| {
            let real = self.resolve_unwatched(&base.join(layer)).ok();
            real.filter(|it| it.is_dir() && !it.starts_with(&mount.path))
        };
        let mut bases = Path::new(&mount.path).ancestors().skip(1);
        let base = if Path::new(layer).is_absolute() {
            Some(Path::new("/"))
        } else {
            let relative = || mount.layers.iter().filter(|it| Path::new(it).is_relative());
            bases.find(|base| relative().all(|it| find(base, it).is_some()))
        };
        // One that the overlay itself covers is governed as all that a mount hides.
        if Path::new(layer).starts_with(&mount.path) {
            return Ok(layer.into());
        }
        base.and_then(|base| find(base, layer)).ok_or_else(|| layer.into())
    }

    fn layers_of(&self, key: &Path) -> Vec<Lead> {
        let mut leads = Vec::new();
        for (mount, mirrors) in &self.mirrors {
            let Some(within) = narrowed(key.as_ref(), mount.path.as_ref()) else { continue };
            let rest = within.iter().skip(Path::new(&mount.path).iter().count());
            let rest: Vec<&OsStr> = Path::new(&mount.root).iter().skip(1).chain(rest).collect();
            leads.extend(mirrors.iter().map(|mirror| match mirror {
                Ok(top) => Lead::Layer(joined(top, &rest).into()),
                Err(written) => Lead::HiddenLayer(written.clone()),
            }));
        }
        leads
    }

    fn ask_subvolume(&mut self, directory: &Path) -> Result<()> {
        let is_btrfs =
            |it: &usize| self.job.mounts[*it].kind == "btrfs" && !self.job.mounts[*it].is_silent;
        if self.holder(directory).filter(is_btrfs).is_some()
            && directory.symlink_metadata().is_ok_and(|it| it.ino() == SUBVOLUME_INODE)
            && let Some(top) = self.top_at(directory)?
        {
            (self.say)(Word::Subvolume(directory.into(), top))?;
        }
        Ok(())
    }

    fn top_at(&mut self, directory: &Path) -> Result<Option<Top>> {
        let identity = (self.identify)(AT_FDCWD, &CString::new(directory.as_os_str().as_bytes())?)?;
        Ok(identity.ok().map(|it| Top::of(it, directory)))
    }

    /// What a symlink has replaced may still lie beside it, under a temporary name.
    fn leftovers(&mut self, key: &Path, plain: &Path) -> Vec<Lead> {
        let link = plain.ancestors().filter(|it| self.symlinks.contains(*it)).last();
        let Some(link) =
            link.filter(|it| self.holder(it).is_some_and(|it| self.job.mounts[it].is_scannable))
        else {
            return Vec::new();
        };
        let rest: Vec<&OsStr> = key.iter().skip(link.iter().count()).collect();
        let beside = self.companions.of(link, false).filter(|it| !it.is_symlink());
        beside.map(|it| Lead::Also(joined(&it, &rest).into())).collect()
    }

    /// Finds the symlinks at the names that `rest` matches beneath the real `directory`.
    fn explore(&mut self, directory: &Path, rest: &[&OsStr], leads: &mut Vec<Lead>) -> Result<()> {
        let Some((name, tail)) = rest.split_first() else { return Ok(()) };
        let is_readable =
            |it: &usize| self.job.mounts[*it].is_scannable && !self.job.mounts[*it].is_silent;
        let Some(mount) = self.holder(directory).filter(is_readable) else { return Ok(()) };
        if !self.explored.insert((directory.to_owned(), rest.len())) {
            return Ok(());
        }
        self.ask_directories(&directory.join(name))?;
        self.enter(mount)?;
        self.await_changes(directory);
        let is_pattern = as_pattern(name.as_bytes()).is_some();
        let entries = if is_pattern {
            let is_wanted = |real: &[u8]| {
                let _ = self.enter(mount);
                covers(name.as_bytes(), real)
            };
            entries_matching(directory, is_wanted).unwrap_or_default()
        } else if self.by_point.contains_key(directory.join(name).as_os_str()) {
            // Looking it up would enter the mount, which may be silent.
            self.explore(&directory.join(name), tail, leads)?;
            Vec::new()
        } else {
            let path = directory.join(name);
            Vec::from_iter(path.symlink_metadata().ok().map(|it| (path, it.file_type())))
        };
        for (path, kind) in entries {
            self.enter(mount)?;
            if kind.is_dir() {
                if tail.is_empty() {
                    self.ask_subvolume(&path)?;
                }
                self.explore(&path, tail, leads)?;
            } else if kind.is_symlink() {
                // A last name that is a pattern matches files, not all that links there lead to.
                let is_followed = !(is_pattern && tail.is_empty()) && is_only_roots(directory);
                let real =
                    if is_followed { self.resolve(&path) } else { self.resolve_unwatched(&path) };
                match real {
                    Ok(real) if is_followed && !is_sink(&real) => {
                        leads.push(Lead::Also(joined(&real, tail).into()));
                        self.explore(&real, tail, leads)?;
                    }
                    real => {
                        let target = real.ok().map(|it| joined(&it, tail).into());
                        leads.push(Lead::Unfollowed(path.into(), target));
                    }
                }
            }
        }
        Ok(())
    }

    fn has_gone(&mut self, key: &Path) -> bool {
        let (plain, _) = split_at_pattern(key);
        let is_local = self.holder(&plain).is_some_and(|it| self.job.mounts[it].is_scannable);
        self.resolve_unwatched(&plain)
            .is_ok_and(|real| real != plain || (is_local && was_deleted(&plain)))
    }

    fn resolve_unwatched(&mut self, path: &Path) -> io::Result<PathBuf> {
        let watched = std::mem::take(&mut self.symlinks);
        let real = resolve_with(path, |link| self.target_of(link));
        self.symlinks = watched;
        real
    }

    fn resolve(&mut self, path: &Path) -> io::Result<PathBuf> {
        let (Some(directory), Some(name)) = (path.parent(), path.file_name()) else {
            return Ok(path.to_owned());
        };
        if !self.resolved.contains_key(directory) {
            let real = resolve_with(directory, |link| self.target_of(link))?;
            self.resolved.insert(directory.to_owned(), real);
        }
        let joined = self.resolved[directory].join(name);
        match self.target_of(&joined)? {
            Some(_) => resolve_with(&joined, |link| self.target_of(link)),
            None => Ok(joined),
        }
    }

    fn target_of(&mut self, link: &Path) -> io::Result<Option<PathBuf>> {
        let Some(index) = self.holder(link) else { return Ok(None) };
        let mount = &self.job.mounts[index];
        // What /proc/self leads to is another for each process.
        if link == mount.path || mount.is_automount || link.starts_with("/proc/self") {
            return Ok(None);
        }
        if mount.is_silent {
            self.stopped_at = Some(index);
            return Err(io::ErrorKind::TimedOut.into());
        }
        self.enter(index).map_err(io::Error::other)?;
        link.parent().into_iter().for_each(|directory| self.await_changes(directory));
        let target = target_chosen_by_root(link);
        // One that is refused is watched too, so that mending it counts at once.
        if !matches!(target, Ok(None)) {
            self.symlinks.insert(link.to_owned());
        }
        target
    }

    /// Listing a directory waits for the lock that a change to it holds; a lookup may not.
    fn await_changes(&mut self, directory: &Path) {
        if self.job.awaits_changes && self.awaited.insert(directory.to_owned()) {
            let _ = fs::read_dir(directory).map(|mut entries| entries.next());
        }
    }

    fn ask_directories(&mut self, path: &Path) -> Result<()> {
        let Some(index) = self.holder(path) else { return Ok(()) };
        let mount = &self.job.mounts[index];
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
            self.ask_subvolume(directory)?;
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

/// An empty directory on the way may be the point of a filesystem that is not mounted just now.
fn was_deleted(path: &Path) -> bool {
    let nearest = path.ancestors().find(|it| it.try_exists().unwrap_or(true));
    nearest
        .is_some_and(|it| it != path && fs::read_dir(it).is_ok_and(|mut all| all.next().is_some()))
}

/// A log that is linked to one of these is switched off. Governing it would stop the whole host.
fn is_sink(path: &Path) -> bool {
    path == Path::new("/dev/null") || path.starts_with("/proc/self")
}

/// Whoever else may write a directory can give any of root's symlinks in it the name that matches.
fn is_only_roots(directory: &Path) -> bool {
    fs::metadata(directory).is_ok_and(|it| it.uid() == 0 && it.mode() & 0o022 == 0)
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
                Point { path: root.clone().into(), is_automount, is_silent, ..Point::default() };
            let job = Look {
                paths: vec![root.join("loop/x").into(), root.clone().into()],
                mounts: vec![point],
                earlier: Default::default(),
                awaits_changes: true,
                layers: Default::default(),
            };
            let mut said = Vec::new();
            all(&job, &mut |_, _| unreachable!("no mount is on a disk"), &mut |word| {
                said.push(word);
                Ok(())
            })
            .unwrap();
            said
        };
        assert!(matches!(
            leads(false, false)[..],
            [Word::Entering(0), .., Word::Led(0, Lead::Fault(_)), Word::Through(_)]
        ));
        assert_eq!(leads(true, false), []);
        assert_eq!(leads(false, true), [Word::Led(0, Lead::Silent(root.clone().into()))]);
    }
}
