//! Finds directories in which a policy path has more than one spelling.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rbac_host::mounts::Mount;
use rbac_model::load::{Location, Report};

use super::within;
use crate::syscalls::folds_case;

/// Whether each directory that has been looked at ignores case.
#[derive(Default)]
pub struct Spellings<'a>(HashMap<&'a OsStr, bool>);

impl<'a> Spellings<'a> {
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
        let (fault, ambiguous) = match mount.naming_fault() {
            Some(fault) => (fault, vec![PathBuf::from("/")]),
            None if mount.is_scannable() => (
                "ignores the case of names there",
                directories.filter(|it| self.folds(it)).map(|it| within(mount, it)).collect(),
            ),
            None => return Vec::new(),
        };
        if !ambiguous.is_empty() {
            let message =
                format!("{} is on a {} filesystem, which {fault}", path.display(), mount.kind);
            report.error(
                at,
                message,
                format!("govern all of {}, or move the files", mount.point.display()),
            );
        }
        ambiguous
    }

    fn folds(&mut self, directory: &'a Path) -> bool {
        *self.0.entry(directory.as_os_str()).or_insert_with(|| {
            let opened = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(directory);
            opened.is_ok_and(|opened| folds_case(opened.as_fd()))
        })
    }
}
