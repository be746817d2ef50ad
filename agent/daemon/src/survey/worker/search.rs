//! Finds files that have more than one name.
//!
//! The hooks refuse a new link between objects, but one that is older than the policy would be
//! a second way to the file. Such files are bound to their object by inode.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::{CStr, CString, OsStr, OsString};
use std::fs;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::dir::{Dir, OwningIter};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag};
use nix::sys::stat::Mode;
use rbac_common::Identity;
use rbac_common::kernel::SUBVOLUME_INODE;
use rbac_policy::paths::{as_pattern, covers, may_own, standing};
use rustix::fs::{AtFlags, Statx};

use super::inspect::DEPTH;
use super::matching::{Companions, entries_matching, split_at_pattern};
use super::messages::{Root, Search, Top, Witness, Word};
use crate::syscalls::statx;

const OPEN_LEVELS: usize = 64;
const DIRECTORY: OFlag = OFlag::O_DIRECTORY.union(OFlag::O_NOFOLLOW).union(OFlag::O_CLOEXEC);
/// After this many names the processor is offered to others, so that a login on a host with one
/// need not wait out the search's time slice.
const NAMES_IN_A_TURN: u64 = 32;
const SIGN_OF_LIFE: Duration = Duration::from_millis(200);
const FILES_IN_A_WORD: usize = 1024;
/// So many symlinks of each tree are told of, for the warning about those that lead out of it.
const SYMLINKS: usize = 500;

/// The inner result is the open's own, where it never reached the hook.
pub type Identify<'a> = dyn FnMut(BorrowedFd, &CStr) -> Result<Result<Identity, Errno>> + 'a;
type Say<'a> = dyn FnMut(Word) -> Result<()> + 'a;

pub fn all(job: &Search, identify: &mut Identify, say: &mut Say) -> Result<()> {
    let mut scan = Scan {
        trees: job.trees.iter().map(|path| (&**path, ())).collect(),
        mount_points: job.mount_points.iter().map(|path| &**path).collect(),
        companions: Companions::default(),
        wanted: open_under_a_lost_name().into_iter().chain(job.bound.iter().copied()).collect(),
        identify,
        say,
        found: Vec::new(),
        fault: None,
        names: 0,
        symlinks: 0,
        root: 0,
        latest: None,
        spoke: Instant::now(),
    };
    if let Some(root) = job.roots.first() {
        (scan.say)(Word::AtMost(files_used(&split_at_pattern(root.path.as_ref()).0)))?;
    }
    for (index, root) in job.roots.iter().enumerate() {
        (scan.root, scan.symlinks) = (index, 0);
        for start in scan.starts(root)? {
            scan.tree(index, root, start)?;
        }
        scan.pass_on(index)?;
        if let Some(fault) = scan.fault.take() {
            (scan.say)(Word::Unfinished(index, fault))?;
        }
    }
    scan.latest.map_or(Ok(()), |(index, witness)| say(Word::Latest(index, witness)))
}

/// Whatever has become of a name since, that has dated it or a directory above it anew.
pub fn recall(witnesses: &[Witness], say: &mut Say) -> Result<()> {
    for (index, Witness { changed, path }) in witnesses.iter().enumerate() {
        let nearest = Path::new(path).ancestors().find_map(|it| {
            let name = CString::new(it.as_os_str().as_bytes()).ok()?;
            statx(AT_FDCWD, &name, AtFlags::SYMLINK_NOFOLLOW).ok()
        });
        if nearest.is_some_and(|it| change_of(&it) >= *changed) {
            say(Word::Holds(index))?;
        }
    }
    Ok(())
}

fn change_of(status: &Statx) -> (i64, u32) {
    (status.stx_ctime.tv_sec, status.stx_ctime.tv_nsec)
}

/// The listings give inode numbers, so only the files that are listed twice are looked at.
pub fn enclosed(directories: &[OsString], identify: &mut Identify, say: &mut Say) -> Result<()> {
    let (mut names, mut listed) = (BTreeMap::<_, Vec<PathBuf>>::new(), BTreeSet::new());
    for directory in directories {
        let Ok(status) = fs::symlink_metadata(directory) else { continue };
        if status.is_dir() && listed.insert((status.dev(), status.ino())) {
            for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
                names.entry((status.dev(), entry.ino())).or_default().push(entry.path());
            }
        }
    }
    for ((_, inode), names) in names.into_iter().filter(|(_, names)| names.len() > 1) {
        let name = CString::new(names[0].as_os_str().as_bytes())?;
        let status = statx(AT_FDCWD, &name, AtFlags::SYMLINK_NOFOLLOW);
        if status.is_ok_and(|it| it.stx_ino == inode && it.stx_nlink as usize == names.len())
            && let Ok(file) = identify(AT_FDCWD, &name)?
        {
            say(Word::Enclosed(vec![file], names.into_iter().map(Into::into).collect()))?;
        }
    }
    Ok(())
}

/// Zero where the filesystem does not say.
fn files_used(path: &Path) -> u64 {
    let counts = path.ancestors().find_map(|it| nix::sys::statvfs::statvfs(it).ok());
    counts.map_or(0, |it| it.files().saturating_sub(it.files_free()))
}

/// The inode numbers of files that are open under a name that has been removed, and still have
/// another. Such a descriptor is a second name too.
fn open_under_a_lost_name() -> HashSet<u64> {
    let listed = |directory: PathBuf| {
        fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    let descriptors = listed("/proc".into()).flat_map(|process| listed(process.join("fd")));
    let lost = descriptors.filter(|link| {
        fs::read_link(link).is_ok_and(|name| name.as_os_str().as_bytes().ends_with(b" (deleted)"))
    });
    let status = |link: PathBuf| {
        statx(
            AT_FDCWD,
            &CString::new(link.into_os_string().into_encoded_bytes()).ok()?,
            AtFlags::empty(),
        )
        .ok()
    };
    lost.filter_map(status).filter(|file| file.stx_nlink > 0).map(|file| file.stx_ino).collect()
}

struct Scan<'a, 'b, 'c> {
    trees: BTreeMap<&'a OsStr, ()>,
    mount_points: HashSet<&'a OsStr>,
    companions: Companions,
    /// The inode numbers that are of interest even with one name.
    wanted: HashSet<u64>,
    identify: &'a mut Identify<'b>,
    say: &'a mut Say<'c>,
    found: Vec<Identity>,
    fault: Option<String>,
    names: u64,
    symlinks: usize,
    /// The index of the one that is being read, and of the one with the latest change.
    root: usize,
    latest: Option<(usize, Witness)>,
    spoke: Instant,
}

/// A directory on the way down. Its names are read as they are visited, so that its size costs no
/// memory.
struct Level {
    /// Closed while the scan is more than [`OPEN_LEVELS`] below it.
    directory: Option<OwningIter>,
    /// The names that were left when it was closed.
    rest: Option<Vec<nix::Result<CString>>>,
    /// Its mount and its inode number.
    identity: (u64, u64),
    /// Another tree may lie beneath it.
    leads_on: bool,
}

impl Level {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: the directory stays open for as long as it is borrowed.
        self.directory.as_ref().map(|it| unsafe { BorrowedFd::borrow_raw(it.as_raw_fd()) })
    }

    fn next(&mut self) -> Option<nix::Result<CString>> {
        if let Some(rest) = &mut self.rest {
            return rest.pop();
        }
        let name = |entry: nix::Result<nix::dir::Entry>| entry.map(|it| it.file_name().to_owned());
        let mut names = self.directory.as_mut()?.map(name);
        let next =
            names.find(|name| !name.as_ref().is_ok_and(|it| matches!(it.as_bytes(), b"." | b"..")));
        if let Some(Err(_)) = next {
            // Reading on would give the same error for ever.
            self.rest = Some(Vec::new());
        }
        next
    }

    fn close(&mut self) {
        if self.directory.is_some() {
            self.rest = Some(std::iter::from_fn(|| self.next()).collect());
            self.directory = None;
        }
    }

    fn reopen(&mut self, child: &Self) {
        let Some(child) = child.descriptor().filter(|_| self.directory.is_none()) else { return };
        let is_same = statx(child, c"..", AtFlags::empty())
            .is_ok_and(|it| (it.stx_mnt_id, it.stx_ino) == self.identity);
        let above = Dir::openat(child, c"..", DIRECTORY, Mode::empty()).ok();
        self.directory = above.filter(|_| is_same).map(Dir::into_iter);
    }
}

impl Scan<'_, '_, '_> {
    /// The real paths that a root stands for. Its patterns, temporary names and copies are looked for only
    /// on its own mount.
    fn starts(&mut self, root: &Root) -> Result<Vec<PathBuf>> {
        let (plain, _) = split_at_pattern(root.path.as_ref());
        let name = CString::new(plain.as_os_str().as_bytes())?;
        if statx(AT_FDCWD, &name, AtFlags::SYMLINK_NOFOLLOW)
            .is_ok_and(|it| it.stx_mnt_id != root.mount)
        {
            self.fault = Some("its mount has changed".into());
        }
        let point = plain.ancestors().find(|it| self.mount_points.contains(it.as_os_str()));
        let point = point.unwrap_or(Path::new("/"));
        let mut reached = vec![point.to_owned()];
        let mut names = Path::new(&root.path).iter().skip(point.iter().count()).peekable();
        while let Some(name) = names.next() {
            let (mut next, is_last) = (Vec::new(), names.peek().is_none());
            for directory in reached {
                self.count()?;
                if as_pattern(name.as_bytes()).is_none() {
                    next.push(directory.join(name));
                    next.extend(self.companions.of(&directory.join(name), is_last));
                    continue;
                }
                let listed = entries_matching(&directory, |real| {
                    let _ = self.count();
                    (if is_last { may_own } else { covers })(name.as_bytes(), real)
                });
                let listed =
                    listed.map_err(|error| Errno::from_raw(error.raw_os_error().unwrap_or(0)));
                let listed = self.unless_gone(listed).unwrap_or_default();
                next.extend(listed.into_iter().filter(|it| !it.1.is_symlink()).map(|it| it.0));
            }
            next.retain(|it| {
                !self.mount_points.contains(it.as_os_str())
                    && (plain.starts_with(it) || !it.is_symlink())
            });
            reached = next;
        }
        Ok(reached)
    }

    /// By descriptors and with its own stack, so that no depth is too great.
    fn tree(&mut self, index: usize, root: &Root, mut path: PathBuf) -> Result<()> {
        let name = CString::new(path.as_os_str().as_bytes())?;
        let mut levels: Vec<Level> =
            self.visit(AT_FDCWD, &name, root, &path, true)?.into_iter().collect();
        while let Some(level) = levels.last_mut() {
            let Some(name) = level.next() else {
                path.pop();
                if let (Some(child), Some(parent)) = (levels.pop(), levels.last_mut()) {
                    parent.reopen(&child);
                }
                continue;
            };
            let Some(name) = self.unless_gone(name) else { continue };
            let leads_on = level.leads_on;
            let Some(directory) = level.descriptor() else {
                self.fault = Some("a directory was moved meanwhile".into());
                break;
            };
            path.push(OsStr::from_bytes(name.as_bytes()));
            let is_border = self.mount_points.contains(path.as_os_str());
            match if is_border {
                None
            } else {
                self.visit(directory, &name, root, &path, leads_on)?
            } {
                Some(below) => levels.push(below),
                None => drop(path.pop()),
            }
            levels.iter_mut().nth_back(OPEN_LEVELS).into_iter().for_each(Level::close);
            if self.found.len() >= FILES_IN_A_WORD {
                self.pass_on(index)?;
            }
        }
        Ok(())
    }

    /// `may_differ` is false where no policy path lies beneath the parent.
    fn visit(
        &mut self,
        parent: BorrowedFd,
        name: &CStr,
        root: &Root,
        path: &Path,
        may_differ: bool,
    ) -> Result<Option<Level>> {
        self.count()?;
        let (mount, own) = (root.mount, may_differ.then(|| standing(&self.trees, path)));
        if own.as_ref().is_some_and(|it| it.claim.is_some_and(|(tree, ())| tree != root.tree)) {
            return Ok(None);
        }
        let leads_on = own.is_some_and(|it| it.leads_on);
        let status = self.unless_gone(statx(parent, name, AtFlags::SYMLINK_NOFOLLOW));
        let Some(status) = status.filter(|it| it.stx_mnt_id == mount) else { return Ok(None) };
        let changed = change_of(&status);
        // What a wrong clock has dated would stay the latest, and be in older images too.
        if self.latest.as_ref().is_none_or(|(_, it)| it.changed < changed)
            && changed.0 <= jiff::Timestamp::now().as_second()
        {
            self.latest = Some((self.root, Witness { changed, path: path.into() }));
        }
        let kind = u32::from(status.stx_mode) & libc::S_IFMT;
        let is_near = || path.iter().count() <= Path::new(&root.path).iter().count() + DEPTH + 1;
        if kind == libc::S_IFLNK && self.symlinks < SYMLINKS && is_near() {
            self.symlinks += 1;
            (self.say)(Word::Passed(path.into()))?;
        }
        if kind == libc::S_IFDIR {
            if status.stx_ino == SUBVOLUME_INODE
                && let Ok(top @ Identity { family: 1.., .. }) = (self.identify)(parent, name)?
            {
                let top = Top::of(top, path);
                (self.say)(Word::Subvolume(path.into(), top))?;
                // A snapshot's files may be another object's.
                let is_within = path.iter().count() > Path::new(&root.path).iter().count();
                if top.is_snapshot && !leads_on && is_within {
                    return Ok(None);
                }
            }
            let directory = self.unless_gone(Dir::openat(parent, name, DIRECTORY, Mode::empty()));
            let identity = (status.stx_mnt_id, status.stx_ino);
            return Ok(directory.map(|it| Level {
                directory: Some(it.into_iter()),
                rest: None,
                identity,
                leads_on,
            }));
        }
        if (status.stx_nlink > 1 || self.wanted.contains(&status.stx_ino)) && kind != libc::S_IFLNK
        {
            let identified = (self.identify)(parent, name)?;
            let file = self.unless_gone(identified);
            self.found.extend(file);
        }
        Ok(None)
    }

    fn count(&mut self) -> Result<()> {
        self.names += 1;
        if self.names.is_multiple_of(NAMES_IN_A_TURN) {
            std::thread::yield_now();
            if self.spoke.elapsed() >= SIGN_OF_LIFE {
                self.spoke = Instant::now();
                (self.say)(Word::Alive(self.names))?;
            }
        }
        Ok(())
    }

    fn pass_on(&mut self, index: usize) -> Result<()> {
        let found = std::mem::take(&mut self.found);
        if found.is_empty() { Ok(()) } else { (self.say)(Word::Linked(index, found)) }
    }

    /// Files come and go during the scan. Root is refused only what it could never open: another
    /// user's FUSE mount, or a device on a `nodev` mount.
    fn unless_gone<T>(&mut self, result: nix::Result<T>) -> Option<T> {
        use Errno::{EACCES, ELOOP, ENOENT, ENOTCONN, ENOTDIR, ESTALE};
        if let Err(errno) = &result
            && ![ENOENT, ENOTDIR, ELOOP, ESTALE, EACCES, ENOTCONN].contains(errno)
        {
            self.fault.get_or_insert_with(|| errno.to_string());
        }
        result.ok()
    }
}

#[cfg(test)]
mod tests {
    use rbac_policy::paths::key_of;

    use super::*;

    fn by_number(directory: BorrowedFd, name: &CStr) -> Result<Result<Identity, Errno>> {
        Ok(statx(directory, name, AtFlags::empty())
            .map(|it| Identity { inode: it.stx_ino, ..Identity::default() }))
    }

    /// Makes a file with these names, and returns what [`by_number`] calls it.
    fn linked(root: &Path, names: &[&str]) -> Identity {
        let names: Vec<PathBuf> = names.iter().map(|name| root.join(name)).collect();
        names.iter().for_each(|name| fs::create_dir_all(name.parent().unwrap()).unwrap());
        fs::write(&names[0], "").unwrap();
        names[1..].iter().for_each(|name| fs::hard_link(&names[0], name).unwrap());
        Identity { inode: names[0].metadata().unwrap().ino(), ..Identity::default() }
    }

    #[test]
    fn finds_linked_files_at_any_depth_but_not_beyond_a_border() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path();
        let deep = |branch| format!("tree/{branch}/{}file", "d/".repeat(2 * OPEN_LEVELS));
        let wanted =
            BTreeSet::from([linked(root, &[&deep("a"), "a"]), linked(root, &[&deep("b"), "b"])]);
        let others =
            [["tree.dpkg-old/file", "d"], ["home/ann/key", "e"], ["home/cat/key.rpmsave", "f"]];
        let wanted: BTreeSet<_> =
            wanted.into_iter().chain(others.map(|it| linked(root, &it))).collect();
        linked(root, &["tree/lone"]);
        linked(root, &["tree/a/key.pem", "g"]);
        linked(root, &["home/bob/key", "h"]);
        linked(root, &["tree/border/file", "c"]);
        let name = CString::new(root.as_os_str().as_bytes()).unwrap();
        let mount = statx(AT_FDCWD, &name, AtFlags::empty()).unwrap().stx_mnt_id;
        let key = |path: &str| key_of(root.join(path).to_str().unwrap()).into_owned();
        let roots = [("tree", mount), ("tree", mount + 1), ("home/*/key", mount)];
        let job = Search {
            roots: roots
                .map(|(path, mount)| Root { tree: key(path), path: key(path), mount })
                .into(),
            trees: ["tree", "tree/border", "tree/*/*.pem", "home/*/key", "home/bob/key"]
                .map(key)
                .into(),
            mount_points: vec![root.into()],
            bound: Vec::new(),
            on_btrfs: false,
        };

        let (mut found, mut unfinished) = (BTreeSet::new(), Vec::new());
        let mut hear = |word| {
            match word {
                Word::Linked(0 | 2, files) => found.extend(files),
                Word::Unfinished(index, _) => unfinished.push(index),
                _ => {}
            }
            Ok(())
        };
        all(&job, &mut by_number, &mut hear).unwrap();
        assert_eq!((found, unfinished), (wanted, vec![1]));
    }

    #[test]
    fn a_file_is_enclosed_only_if_all_its_names_are() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path();
        let whole = linked(root, &["bin/a", "sbin/a"]);
        linked(root, &["bin/b", "bin/c", "elsewhere/b"]);
        linked(root, &["bin/d", "elsewhere/d"]);
        let directories = ["bin", "sbin", "bin"].map(|name| root.join(name).into());
        let mut said = Vec::new();
        enclosed(&directories, &mut by_number, &mut |word| {
            said.push(word);
            Ok(())
        })
        .unwrap();
        assert!(matches!(&said[..], [Word::Enclosed(file, _)] if *file == [whole]), "{said:?}");
    }
}
