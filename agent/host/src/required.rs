//! Whether the policy has `required = true`. The boot must know that even if the daemon cannot run.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use crate::policy_files::{self, Writers};

/// In the state directory, while the policy in force says so.
const MARK: &str = "required";

pub fn mark(state: &Path, is_required: bool) -> io::Result<()> {
    let mark = state.join(MARK);
    match (is_required, mark.try_exists()?) {
        (true, false) => drop(File::create(mark)?),
        (false, true) => fs::remove_file(mark)?,
        _ => return Ok(()),
    }
    File::open(state)?.sync_all()
}

/// A valid file decides, as it would at a start. Otherwise any sign of the setting counts.
pub fn is_required(policy: &str, state: &Path) -> bool {
    match policy_files::load(policy, Writers::OnlyRoot, crate::now()) {
        Ok(loaded) => loaded.policy.required,
        Err(_) => state.join(MARK).exists() || policy_files::remains(None, policy).policy.required,
    }
}
