//! Finds directories in which a policy path has more than one spelling.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{OFlag, open, openat};
use nix::sys::stat::Mode;
use rbac_host::mounts::Mount;
use rbac_model::load::{Location, Report};

use super::within;
use crate::syscalls::folds_case;

#[derive(Default)]
pub struct Spellings<'a> {
    /// Whether each directory that has been looked at ignores case.
    known: HashMap<&'a OsStr, nix::Result<bool>>,
    /// No directory is asked.
    is_blind: bool,
}

impl<'a> Spellings<'a> {
    pub fn blind() -> Self {
        Self { is_blind: true, ..Self::default() }
    }

    /// The directories on the way to `path` in which it may have another spelling, from the root
    /// of `mount`'s filesystem.
    pub fn check(
        &mut self,
        mount: &Mount,
        path: &'a Path,
        at: Location,
        report: &mut Report,
    ) -> Vec<PathBuf> {
        let directories = path
            .ancestors()
            .skip(1)
            .take_while(|it| it.as_os_str().len() >= mount.point.as_os_str().len());
        let mut advice = format!("govern all of {}, or move the files", mount.point.display());
        let mut fault =
            mount.naming_fault().unwrap_or("ignores the case of names there").to_owned();
        let mut ambiguous = Vec::new();
        if mount.naming_fault().is_some() {
            ambiguous.push(PathBuf::from("/"));
        }
        for directory in directories.filter(|_| !self.is_blind && mount.is_scannable()) {
            let folds =
                *self.known.entry(directory.as_os_str()).or_insert_with(|| folds(directory));
            if let Err(errno) = folds {
                fault =
                    format!("does not say whether {} ignores case: {errno}", directory.display());
                advice = "check that filesystem".into();
            }
            ambiguous.extend((folds != Ok(false)).then(|| within(mount, directory)));
        }
        if !ambiguous.is_empty() {
            let message =
                format!("{} is on a {} filesystem, which {fault}", path.display(), mount.kind);
            report.error(at, message, advice);
        }
        ambiguous
    }

    /// Whether some directory could not be asked.
    pub fn has_failed(&self) -> bool {
        self.known.values().any(Result::is_err)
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
