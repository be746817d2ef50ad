//! Whether the policy has `required = true`, judged without the daemon.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rbac_host::policy_files::{RegularFiles, Writers};
use rbac_host::required::{MARK, RELEASED};
use rbac_host::zones::HostZones;
use rbac_policy::load::{load, remains};

/// Any sign of the setting counts. Only a valid file that has been changed since the mark was made
/// overrules that; an older one may have been rolled back.
pub fn is_required(policy: &str, state: &Path) -> bool {
    let changed = |path: &Path| path.metadata().ok().map(|it| (it.ctime(), it.ctime_nsec()));
    let marked = changed(&state.join(MARK));
    if state.join(RELEASED).exists() {
        return marked.is_some();
    }
    match load(policy, &mut Writers::OnlyRoot, &HostZones::default(), rbac_host::now()) {
        Ok(loaded) => loaded.policy.required || marked >= changed(policy.as_ref()),
        Err(_) => {
            marked.is_some()
                || remains(&mut [(policy, &mut RegularFiles)], rbac_host::zone()).policy.required
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rbac_host::required::{mark, mark_released};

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
