//! systemd's unit files.

use std::path::Path;

/// In the order in which systemd looks.
const DIRECTORIES: [&str; 4] = [
    "/etc/systemd/system",
    "/run/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
];

/// The unit that `name` is an alias of, as sshd.service is of ssh.service on Debian. Only that
/// unit's name is in a cgroup's.
pub fn behind_alias(name: &str) -> Option<String> {
    let mut files = DIRECTORIES.iter().map(|directory| Path::new(directory).join(name));
    let target = files.find(|file| file.symlink_metadata().is_ok())?.read_link().ok()?;
    let unit = target.file_name()?.to_str()?;
    (unit != name && unit.ends_with(".service") && !unit.contains("@.")).then(|| unit.to_owned())
}
