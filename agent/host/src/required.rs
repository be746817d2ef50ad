//! Whether the policy has `required = true`. The boot must know that even if the daemon cannot run.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::policy_files::{self, Writers};

/// In the state directory, while the policy in force says so.
const MARK: &str = "required";
const RELEASED: &str = "released";

pub fn mark(state: &Path, is_required: bool) -> io::Result<()> {
    set(state, MARK, is_required)
}

/// While the policy in force is a fleet's, the host's own file has no say.
pub fn mark_released(state: &Path, is_released: bool) -> io::Result<()> {
    set(state, RELEASED, is_released)
}

fn set(state: &Path, name: &str, is_set: bool) -> io::Result<()> {
    let mark = state.join(name);
    match (is_set, mark.try_exists()?) {
        // Truncating it dates it anew.
        (true, _) => drop(File::create(mark)?),
        (false, true) => fs::remove_file(mark)?,
        (false, false) => return Ok(()),
    }
    File::open(state)?.sync_all()
}

/// Any sign of the setting counts. Only a valid file that has been changed since the mark was made
/// overrules that; an older one may have been rolled back.
pub fn is_required(policy: &str, state: &Path) -> bool {
    let changed = |path: &Path| path.metadata().ok().map(|it| (it.ctime(), it.ctime_nsec()));
    let marked = changed(&state.join(MARK));
    if state.join(RELEASED).exists() {
        return marked.is_some();
    }
    match policy_files::load(policy, Writers::OnlyRoot, crate::now()) {
        Ok(loaded) => loaded.policy.required || marked >= changed(policy.as_ref()),
        Err(_) => marked.is_some() || policy_files::remains(None, policy).policy.required,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mark_or_what_remains_of_the_file_says_so() {
        let state = tempfile::tempdir().unwrap();
        let file = state.path().join("policy.toml");
        let is_so = || is_required(file.to_str().unwrap(), state.path());
        assert!(!is_so());
        mark(state.path(), true).unwrap();
        assert!(is_so());
        mark(state.path(), false).unwrap();
        fs::write(&file, "not valid").unwrap();
        assert!(!is_so());
        fs::write(&file, "not valid\nrequired = true").unwrap();
        assert!(is_so());
        mark_released(state.path(), true).unwrap();
        assert!(!is_so());
        mark(state.path(), true).unwrap();
        fs::write(&file, "version = 1").unwrap();
        assert!(is_so());
    }
}
