//! Whether the policy has `required = true`, judged without the daemon.

use std::path::Path;

use rbac_host::policy_files::{RegularFiles, Writers};
use rbac_host::spare::{self, Boot};
use rbac_host::zones::HostZones;
use rbac_policy::load::{load, remains};

/// Any sign of the setting counts. Only a valid file that has been changed since the daemon noted
/// the setting overrules that; an older one may have been rolled back.
pub fn is_required(policy: &str, state: &Path) -> bool {
    let Boot { required, released, as_of } = spare::read_boot(state);
    if released {
        return required;
    }
    match load(policy, &mut Writers::OnlyRoot, &HostZones::default(), rbac_host::now()) {
        Ok(loaded) => {
            loaded.policy.required || (required && as_of >= spare::changed(policy.as_ref()))
        }
        Err(_) => {
            required
                || remains(&mut [(policy, &mut RegularFiles)], false, rbac_host::zone())
                    .policy
                    .required
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn the_spare_or_what_remains_of_the_file_says_so() {
        let state = tempfile::tempdir().unwrap();
        let file = state.path().join("policy.toml");
        let is_so = || is_required(file.to_str().unwrap(), state.path());
        let note = |required, released| {
            let boot = Boot { required, released, as_of: spare::changed(&file) };
            spare::write(state.path(), boot, &(), &(), &(), &()).unwrap();
        };
        assert!(!is_so());
        note(true, false);
        assert!(is_so());
        note(false, false);
        fs::write(&file, "not valid").unwrap();
        assert!(!is_so());
        fs::write(&file, "not valid\nrequired = true").unwrap();
        assert!(is_so());
        note(false, true);
        assert!(!is_so());
        note(true, true);
        fs::write(&file, "version = 1").unwrap();
        assert!(is_so());
    }
}
