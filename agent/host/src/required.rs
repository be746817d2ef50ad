//! Whether the policy has `required = true`. The boot must know that even if the daemon cannot run.

use std::fs::{self, File};
use std::io;
use std::path::Path;

/// In the state directory, while the policy in force says so.
pub const MARK: &str = "required";
pub const RELEASED: &str = "released";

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
