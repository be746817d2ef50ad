//! The files that a key stands for.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::{self, FileType};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rbac_common::temporary::{originals, stem};
use rbac_policy::paths::{as_pattern, names_of};

/// The path up to the first name that is a pattern, and the names from there on.
pub fn split_at_pattern(key: &Path) -> (PathBuf, Vec<&OsStr>) {
    let mut names: Vec<&OsStr> = names_of(key).map(OsStr::from_bytes).collect();
    let plain = names.iter().take_while(|name| as_pattern(name.as_bytes()).is_none()).count();
    let rest = names.split_off(plain);
    (joined(Path::new("/"), &names), rest)
}

pub fn joined(directory: &Path, names: &[&OsStr]) -> PathBuf {
    directory.iter().chain(names.iter().copied()).collect()
}

/// What the listing says of them, so that no mount on one is entered.
pub fn entries_matching(
    directory: &Path,
    mut is_wanted: impl FnMut(&[u8]) -> bool,
) -> io::Result<Vec<(PathBuf, FileType)>> {
    let mut matching = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if is_wanted(entry.file_name().as_bytes()) {
            matching.extend(entry.file_type().ok().map(|kind| (entry.path(), kind)));
        }
    }
    Ok(matching)
}

/// Temporary names and copies, by the paths that they may stand for. Each directory is listed once.
#[derive(Default)]
pub struct Companions {
    listed: HashSet<PathBuf>,
    names: HashMap<PathBuf, Vec<OsString>>,
}

impl Companions {
    /// Only the last name of a policy path has copies.
    pub fn of(&mut self, path: &Path, is_last: bool) -> impl Iterator<Item = PathBuf> {
        let directory = path.parent().unwrap_or(path);
        if self.listed.insert(directory.to_owned()) {
            for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
                let name = entry.file_name();
                for original in originals(name.as_bytes()).map(OsStr::from_bytes) {
                    self.names.entry(directory.join(original)).or_default().push(name.clone());
                }
            }
        }
        let is_temporary =
            |it: &OsString| Some(stem(it.as_bytes())) == path.file_name().map(OsStr::as_bytes);
        let own = self.names.get(path).into_iter().flatten();
        own.filter(move |it| is_last || is_temporary(it)).map(|it| directory.join(it))
    }
}
