//! Where the programs are pinned. That tells, without the daemon, whether any is missing.

use std::fs::{self, DirEntry};
use std::io;
use std::path::{Path, PathBuf};

pub const BPFFS: &str = "/sys/fs/bpf";
/// A bpffs of our own, for a host on which the usual one cannot be written.
pub const SPARE_BPFFS: &str = "/run/rbac-bpf";

/// With a number, the directory of one set of programs.
pub const SET: &str = "programs-";
/// Without this program nothing is shut, and nothing can be tried.
pub const VITAL: &str = "file_open";
/// A directory that marks a set as whole. In it is another, named for the build of its programs.
pub const WHOLE: &str = "whole";
/// In a set. It holds a directory for each program that the policy needs.
pub const NEEDED: &str = "needed";

/// Under a lock, it holds a directory named for when the oldest policy that may be in force was signed.
pub const LOCKED: &str = "locked";

pub fn is_locked() -> bool {
    [BPFFS, SPARE_BPFFS].into_iter().any(|bpffs| root_in(bpffs).join(LOCKED).exists())
}

pub fn root_in(bpffs: &str) -> PathBuf {
    Path::new(bpffs).join("rbacd")
}

pub fn sets_in(root: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut sets = Vec::new();
    for entry in fs::read_dir(root)? {
        let entry = entry?;
        let number = entry.file_name().to_str().and_then(|it| it.strip_prefix(SET)?.parse().ok());
        sets.extend(number.map(|number: u64| (number, entry.path())));
    }
    Ok(sets)
}

/// Whether every program that is needed is attached.
pub fn is_complete(set: &Path) -> bool {
    let is_pinned = |program: io::Result<DirEntry>| {
        program.is_ok_and(|needed| set.join(needed.file_name()).exists())
    };
    set.join(VITAL).exists()
        && fs::read_dir(set.join(NEEDED)).is_ok_and(|mut needed| needed.all(is_pinned))
}

/// Whether there are sets, and none is complete. Only root can see them, and not in a container.
pub fn are_programs_missing() -> bool {
    let seen = [BPFFS, SPARE_BPFFS].map(|bpffs| sets_in(&root_in(bpffs)).unwrap_or_default());
    let sets = seen.concat();
    !sets.is_empty() && !sets.iter().any(|(_, set)| is_complete(set))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_complete_with(entries: &[&str]) -> bool {
        let set = tempfile::tempdir().unwrap();
        entries.iter().for_each(|it| fs::create_dir_all(set.path().join(it)).unwrap());
        is_complete(set.path())
    }

    #[test]
    fn a_set_is_complete_only_by_its_list() {
        assert!(is_complete_with(&[VITAL, "mmap_file", "needed/mmap_file"]));
        assert!(!is_complete_with(&[VITAL, WHOLE, "needed/mmap_file"]));
        assert!(!is_complete_with(&[WHOLE, NEEDED]));
        assert!(!is_complete_with(&[VITAL, WHOLE]));
        assert!(!is_complete_with(&[VITAL]));
    }
}
