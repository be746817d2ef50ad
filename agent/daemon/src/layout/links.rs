//! Finds governed files that have more than one name.
//!
//! The hooks refuse a new link between objects, but one that is older than the policy would be
//! a second way to the file. Such files are bound to their object by inode.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{CStr, CString, OsStr};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag};
use nix::sys::stat::Mode;
use rbac_common::kernel::BtrfsLayout;
use rbac_common::table::Identity;
use rbac_model::policy::ObjectId;

use super::Paths;
use crate::kernel::Tasks;
use crate::syscalls::statx;

/// A file with names in several objects belongs to the one with the deepest path.
pub fn find(
    paths: &Paths,
    skipped_mounts: &BTreeSet<u64>,
    btrfs: BtrfsLayout,
    tasks: &mut Tasks,
) -> Result<BTreeMap<Identity, ObjectId>> {
    let mut deepest_first: Vec<_> = paths.iter().collect();
    deepest_first.sort_by_cached_key(|(path, _)| std::cmp::Reverse(path.components().count()));
    let mut scan = Scan { paths, skipped_mounts, btrfs, tasks, found: BTreeMap::new() };
    for (path, (object, _)) in deepest_first {
        scan.tree(path, *object)
            .with_context(|| format!("cannot look for hard links in {}", path.display()))?;
    }
    Ok(scan.found)
}

struct Scan<'a> {
    paths: &'a Paths,
    skipped_mounts: &'a BTreeSet<u64>,
    btrfs: BtrfsLayout,
    tasks: &'a mut Tasks,
    found: BTreeMap<Identity, ObjectId>,
}

/// A directory, and the names in it that are still to be visited.
struct Level {
    directory: Dir,
    names: Vec<CString>,
}

impl Scan<'_> {
    /// By descriptors and with its own stack, so that no depth is too great.
    fn tree(&mut self, root: &Path, object: ObjectId) -> Result<()> {
        let mut path: PathBuf = root.to_owned();
        let top = self.visit(AT_FDCWD, &CString::new(root.as_os_str().as_bytes())?, object)?;
        let mut levels: Vec<Level> = top.into_iter().collect();
        while let Some(level) = levels.last_mut() {
            let Some(name) = level.names.pop() else {
                levels.pop();
                path.pop();
                continue;
            };
            path.push(OsStr::from_bytes(name.as_bytes()));
            let is_claimed_itself = self.paths.contains_key(&path);
            let below = if is_claimed_itself {
                None
            } else {
                self.visit(level.directory.as_fd(), &name, object)?
            };
            match below {
                Some(below) => levels.push(below),
                None => drop(path.pop()),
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
        let Some(status) = unless_gone(statx(parent, name))? else { return Ok(None) };
        let kind = u32::from(status.stx_mode) & libc::S_IFMT;
        if self.skipped_mounts.contains(&status.stx_mnt_id) {
            return Ok(None);
        }
        if kind == libc::S_IFDIR {
            let flags = OFlag::O_RDONLY | OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
            let Some(mut directory) = unless_gone(Dir::openat(parent, name, flags, Mode::empty()))?
            else {
                return Ok(None);
            };
            let names = directory
                .iter()
                .map(|entry| entry.map(|entry| entry.file_name().to_owned()))
                .collect();
            let mut names: Vec<CString> = unless_gone(names)?.unwrap_or_default();
            names.retain(|name| !matches!(name.as_bytes(), b"." | b".."));
            return Ok(Some(Level { directory, names }));
        }
        if status.stx_nlink > 1
            && kind != libc::S_IFLNK
            && let Some(file) = unless_gone(self.tasks.identify(parent, name, self.btrfs)?)?
        {
            self.found.entry(file.identity).or_insert(object);
        }
        Ok(None)
    }
}

/// Files come and go during the scan. Root is refused only what it could never open: another
/// user's FUSE mount, or a device on a `nodev` mount.
fn unless_gone<T>(result: nix::Result<T>) -> nix::Result<Option<T>> {
    match result {
        Err(
            Errno::ENOENT
            | Errno::ENOTDIR
            | Errno::ELOOP
            | Errno::ESTALE
            | Errno::EACCES
            | Errno::ENOTCONN,
        ) => Ok(None),
        other => other.map(Some),
    }
}
