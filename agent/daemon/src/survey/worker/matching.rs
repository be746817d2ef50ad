//! The files that a key stands for.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, FileType};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rbac_common::temporary::stem;
use rbac_policy::paths::{as_pattern, covers, names_of};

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
    name: &OsStr,
    mut at_each: impl FnMut(),
) -> io::Result<Vec<(PathBuf, FileType)>> {
    let mut matching = Vec::new();
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        at_each();
        if covers(name.as_bytes(), entry.file_name().as_bytes()) {
            matching.extend(entry.file_type().ok().map(|kind| (entry.path(), kind)));
        }
    }
    Ok(matching)
}

/// Those in each directory, which is listed once.
#[derive(Default)]
pub struct TemporaryNames(HashMap<PathBuf, Vec<OsString>>);

impl TemporaryNames {
    /// The paths that stand for `path`.
    pub fn of(&mut self, path: &Path) -> impl Iterator<Item = PathBuf> {
        let directory = path.parent().unwrap_or(path);
        let names = self.0.entry(directory.to_owned()).or_insert_with(|| {
            let names =
                fs::read_dir(directory).into_iter().flatten().flatten().map(|it| it.file_name());
            names.filter(|it| stem(it.as_bytes()) != it.as_bytes()).collect()
        });
        let own = names
            .iter()
            .filter(|it| Some(stem(it.as_bytes())) == path.file_name().map(OsStr::as_bytes));
        own.map(|it| directory.join(it))
    }
}
