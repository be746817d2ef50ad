//! The spare: a plain copy of what must outlast the state database.
//!
//! Each part is one line, `{"name":value}`, so a reader parses only its own part and garbage in
//! one line spoils no other. Release 0.2 had a file for each. Those count until the first write has
//! replaced them.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rbac_terms::SECOND;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// In the state directory.
pub const FILE: &str = "spare.jsonl";

const BOOT: &str = "boot";
/// What has been taken away at run time. It is the second line.
pub const REVOCATIONS: &str = "revocations";
/// The terms of the last `fleet.toml` that could be used.
pub const MEMBERSHIP: &str = "membership";
/// The last good answers of the directory of accounts.
pub const ACCOUNTS: &str = "accounts";
/// The policy in force and the one before it.
pub const POLICIES: &str = "policies";

/// The first line is padded to this length, so that it can be overwritten where it is.
const BOOT_BYTES: usize = 80;
/// In the order of their removal. Once the first has gone, the others no longer count.
const FILES_OF_0_2: [&str; 5] =
    ["policies.json", "accounts.json", "membership.json", "required", "released"];

/// What the boot check must know of the policy in force, even if the daemon cannot run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Boot {
    /// `rbacd-required.service` expects this field first.
    pub required: bool,
    /// The policy is a fleet's or has a lock, so the host's own file has no say.
    pub released: bool,
    /// A policy file that has [`changed`] after this is newer than the policy in force.
    pub as_of: Option<i64>,
}

/// When a file was last written or replaced, in nanoseconds.
pub fn changed(file: &Path) -> Option<i64> {
    let status = file.metadata().ok()?;
    Some(status.ctime().saturating_mul(SECOND).saturating_add(status.ctime_nsec()))
}

pub fn read_boot(state: &Path) -> Boot {
    if !is_of_0_2(state) {
        // In doubt, a boot without enforcement stops.
        let damaged = Boot { required: true, released: false, as_of: Some(i64::MAX) };
        return read(state, BOOT).unwrap_or(damaged);
    }
    let as_of = changed(&state.join("required"));
    Boot { required: as_of.is_some(), released: state.join("released").exists(), as_of }
}

/// Whether some daemon has had a state here, however damaged the spare is.
pub fn is_there(state: &Path) -> bool {
    [FILE, FILES_OF_0_2[0]].iter().any(|name| state.join(name).exists())
}

/// `None` if the part is missing or damaged.
pub fn read<T: DeserializeOwned>(state: &Path, part: &str) -> Option<T> {
    if is_of_0_2(state) {
        return serde_json::from_slice(&fs::read(state.join(format!("{part}.json"))).ok()?).ok();
    }
    let (file, start) = (File::open(state.join(FILE)).ok()?, start_of(part));
    let mut lines = BufReader::new(file).split(b'\n').map_while(Result::ok);
    let line = lines.find(|line| line.starts_with(start.as_bytes()))?;
    serde_json::from_slice(line[start.len()..].trim_ascii_end().strip_suffix(b"}")?).ok()
}

/// After a crash, every part is as it was or every part is new. After an error, only `boot` may be new,
/// and the revocations are missing unless they are right.
pub fn write(
    state: &Path,
    boot: Boot,
    revocations: &impl Serialize,
    membership: &impl Serialize,
    accounts: &impl Serialize,
    policies: &impl Serialize,
) -> io::Result<()> {
    let (path, mut bytes) = (state.join(FILE), Vec::new());
    add_line(&mut bytes, BOOT, &boot)?;
    bytes.pop();
    bytes.resize(BOOT_BYTES - 1, b' ');
    bytes.push(b'\n');
    add_line(&mut bytes, REVOCATIONS, revocations)?;
    let vital = bytes.len();
    add_line(&mut bytes, MEMBERSHIP, membership)?;
    add_line(&mut bytes, ACCOUNTS, accounts)?;
    add_line(&mut bytes, POLICIES, policies)?;
    // A rollback works on a full disk, and may bring `required` back.
    crate::files::replace(&path, &bytes, 0o600)
        .inspect_err(|_| drop(note_boot(state, boot, &bytes[..vital])))?;
    for old in FILES_OF_0_2.map(|name| state.join(name)).iter().filter(|old| old.exists()) {
        fs::remove_file(old)?;
        File::open(state)?.sync_all()?;
    }
    Ok(())
}

/// Every start of 0.2 wrote `policies.json`, so beside that file the spare is unfinished or stale.
fn is_of_0_2(state: &Path) -> bool {
    state.join(FILES_OF_0_2[0]).exists() || !state.join(FILE).exists()
}

fn start_of(part: &str) -> String {
    format!("{{\"{part}\":")
}

fn add_line(bytes: &mut Vec<u8>, part: &str, value: &impl Serialize) -> io::Result<()> {
    bytes.extend(start_of(part).bytes());
    serde_json::to_writer(&mut *bytes, value)?;
    bytes.extend(b"}\n");
    Ok(())
}

/// Takes no new room on a disk that overwrites in place.
fn note_boot(state: &Path, boot: Boot, lines: &[u8]) -> io::Result<()> {
    if boot.required && is_of_0_2(state) {
        return File::create(state.join("required"))?.sync_all();
    }
    let file = File::options().read(true).write(true).open(state.join(FILE))?;
    let ((line, revocations), mut stored) = (lines.split_at(BOOT_BYTES), vec![0; lines.len()]);
    file.write_all_at(line, 0)?;
    if file.read_exact_at(&mut stored, 0).is_err() || !stored.ends_with(revocations) {
        file.write_all_at(b"?", BOOT_BYTES as u64)?;
    }
    file.sync_all()
}

#[cfg(test)]
mod tests;
