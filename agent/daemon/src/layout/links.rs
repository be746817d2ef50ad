//! Finds governed files that have more than one name.
//!
//! The hooks refuse a new link between objects, but one that is older than the policy would be
//! a second way to the file. Such files are bound to their object by inode.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::{CStr, CString, OsStr};
use std::fs;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag};
use nix::sys::stat::Mode;
use rbac_common::kernel::BtrfsLayout;
use rbac_common::table::Identity;
use rbac_model::load::Report;
use rbac_model::policy::ObjectId;

use super::Paths;
use crate::kernel::Tasks;
use crate::syscalls::statx;

const OPEN_LEVELS: usize = 64;
const DIRECTORY: OFlag = OFlag::O_DIRECTORY.union(OFlag::O_NOFOLLOW).union(OFlag::O_CLOEXEC);

pub struct Found {
    pub links: BTreeMap<Identity, ObjectId>,
    /// The trees that could not be read whole. Each is an error in the report too.
    pub unfinished: Vec<(PathBuf, ObjectId)>,
}

/// A file with names in several objects belongs to the one with the deepest path.
pub fn find(
    paths: &Paths,
    mounts_beneath: &Paths,
    skipped_mounts: &BTreeSet<u64>,
    btrfs: BtrfsLayout,
    tasks: &mut Tasks,
    report: &mut Report,
) -> Found {
    let mut roots: Vec<_> =
        paths.iter().chain(mounts_beneath).map(|(path, claim)| (Path::new(path), claim)).collect();
    roots.sort_by_cached_key(|(path, _)| std::cmp::Reverse(path.components().count()));
    let unlinked = open_under_a_lost_name();
    let mut scan = Scan {
        roots: [paths, mounts_beneath],
        skipped_mounts,
        unlinked,
        btrfs,
        tasks,
        found: BTreeMap::new(),
        fault: None,
    };
    let mut unfinished = Vec::new();
    for (path, (object, at)) in roots {
        let failure = scan.tree(path, *object).err().map(|error| format!("{error:#}"));
        if let Some(cause) = failure.or(scan.fault.take().map(|errno| errno.to_string())) {
            unfinished.push((path.to_owned(), *object));
            report.error(
                *at,
                format!("cannot look for hard links in all of {}: {cause}", path.display()),
                "check that filesystem",
            );
        }
    }
    Found { links: scan.found, unfinished }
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
        statx(AT_FDCWD, &CString::new(link.into_os_string().into_encoded_bytes()).ok()?, 0).ok()
    };
    lost.filter_map(status).filter(|file| file.stx_nlink > 0).map(|file| file.stx_ino).collect()
}

struct Scan<'a> {
    /// Each is scanned on its own.
    roots: [&'a Paths; 2],
    skipped_mounts: &'a BTreeSet<u64>,
    unlinked: HashSet<u64>,
    btrfs: BtrfsLayout,
    tasks: &'a mut Tasks,
    found: BTreeMap<Identity, ObjectId>,
    fault: Option<Errno>,
}

/// A directory, and the names in it that are still to be visited.
struct Level {
    /// Closed while the scan is more than [`OPEN_LEVELS`] below it.
    directory: Option<Dir>,
    /// Its mount and its inode number.
    identity: (u64, u64),
    names: Vec<CString>,
}

impl Level {
    fn reopen(&mut self, child: &Dir) {
        let is_same = |above: &Dir| {
            statx(above.as_fd(), c".", 0)
                .is_ok_and(|it| (it.stx_mnt_id, it.stx_ino) == self.identity)
        };
        if self.directory.is_none() {
            self.directory =
                Dir::openat(child, c"..", DIRECTORY, Mode::empty()).ok().filter(is_same);
        }
    }
}

impl Scan<'_> {
    /// By descriptors and with its own stack, so that no depth is too great.
    fn tree(&mut self, root: &Path, object: ObjectId) -> Result<()> {
        let mut path: PathBuf = root.to_owned();
        let top = self.visit(AT_FDCWD, &CString::new(root.as_os_str().as_bytes())?, object)?;
        let mut levels: Vec<Level> = top.into_iter().collect();
        while let Some(level) = levels.last_mut() {
            let Some(name) = level.names.pop() else {
                let child = levels.pop().and_then(|child| child.directory);
                path.pop();
                if let (Some(child), Some(parent)) = (child, levels.last_mut()) {
                    parent.reopen(&child);
                }
                continue;
            };
            let Some(directory) = &level.directory else {
                // A directory was moved during the scan, and the way back up is lost.
                self.fault = self.fault.or(Some(Errno::EAGAIN));
                break;
            };
            path.push(OsStr::from_bytes(name.as_bytes()));
            let is_claimed_itself =
                self.roots.iter().any(|roots| roots.contains_key(path.as_os_str()));
            let below = if is_claimed_itself {
                None
            } else {
                self.visit(directory.as_fd(), &name, object)?
            };
            match below {
                Some(below) => levels.push(below),
                None => drop(path.pop()),
            }
            if let Some(far) = levels.iter_mut().nth_back(OPEN_LEVELS) {
                far.directory = None;
            }
        }
        Ok(())
    }

    fn visit(
        &mut self,
        parent: BorrowedFd,
        name: &CStr,
        object: ObjectId,
    ) -> Result<Option<Level>> {
        crate::supervision::scanned_one();
        let Some(status) = self.unless_gone(statx(parent, name, libc::AT_SYMLINK_NOFOLLOW)) else {
            return Ok(None);
        };
        let kind = u32::from(status.stx_mode) & libc::S_IFMT;
        if self.skipped_mounts.contains(&status.stx_mnt_id) {
            return Ok(None);
        }
        if kind == libc::S_IFDIR {
            let Some(mut directory) =
                self.unless_gone(Dir::openat(parent, name, DIRECTORY, Mode::empty()))
            else {
                return Ok(None);
            };
            let names = directory
                .iter()
                .map(|entry| entry.map(|entry| entry.file_name().to_owned()))
                .collect();
            let mut names: Vec<CString> = self.unless_gone(names).unwrap_or_default();
            names.retain(|name| !matches!(name.as_bytes(), b"." | b".."));
            return Ok(Some(Level {
                directory: Some(directory),
                identity: (status.stx_mnt_id, status.stx_ino),
                names,
            }));
        }
        if (status.stx_nlink > 1 || self.unlinked.contains(&status.stx_ino))
            && kind != libc::S_IFLNK
        {
            let identified = self.tasks.identify(parent, name, self.btrfs)?;
            if let Some(file) = self.unless_gone(identified) {
                self.found.entry(file.identity).or_insert(object);
            }
        }
        Ok(None)
    }

    /// Files come and go during the scan. Root is refused only what it could never open: another
    /// user's FUSE mount, or a device on a `nodev` mount.
    fn unless_gone<T>(&mut self, result: nix::Result<T>) -> Option<T> {
        use Errno::{EACCES, ELOOP, ENOENT, ENOTCONN, ENOTDIR, ESTALE};
        let errno = result
            .as_ref()
            .err()
            .filter(|it| ![ENOENT, ENOTDIR, ELOOP, ESTALE, EACCES, ENOTCONN].contains(it));
        self.fault = self.fault.or(errno.copied());
        result.ok()
    }
}
