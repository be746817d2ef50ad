//! systemd's unit files.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// In the order in which systemd looks.
const DIRECTORIES: [&str; 6] = [
    "/etc/systemd/system",
    "/run/systemd/system",
    "/run/systemd/generator",
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
];

/// A service as its file and its drop-ins have it.
pub struct Service {
    pub files: Vec<PathBuf>,
    pub settings: Vec<(String, String)>,
}

/// What may stand before a command's program.
pub const COMMAND_FLAGS: [char; 6] = ['-', '@', ':', '+', '!', '|'];

impl Service {
    /// Each with its key, such as `ExecStart`.
    pub fn commands(&self) -> impl Iterator<Item = (&str, &str)> {
        let is_command = |key: &str| key.starts_with("Exec") && !key.contains("Path");
        self.settings.iter().filter(move |it| is_command(&it.0)).map(|it| (&*it.0, &*it.1))
    }

    pub fn values(&self, is_meant: impl Fn(&str) -> bool) -> impl Iterator<Item = &str> {
        self.settings.iter().filter(move |(key, _)| is_meant(key)).map(|(_, value)| &**value)
    }
}

/// Each one that has a file, by that file's name.
pub fn services() -> BTreeMap<String, Service> {
    let listed = |directory: PathBuf| fs::read_dir(directory).into_iter().flatten().flatten();
    let mut all = BTreeMap::new();
    for entry in DIRECTORIES.iter().flat_map(|it| listed(it.into())) {
        let name = entry.file_name().to_string_lossy().into_owned();
        if !name.ends_with(".service") || all.contains_key(&name) {
            continue;
        }
        let additions = DIRECTORIES.iter().flat_map(|directory| {
            [format!("{name}.d"), "service.d".into()].map(|it| Path::new(directory).join(it))
        });
        let mut additions = Vec::from_iter(additions.flat_map(listed).map(|it| it.path()));
        additions.sort_by_key(|it| it.file_name().map(ToOwned::to_owned));
        let files = Vec::from_iter([entry.path()].into_iter().chain(additions));
        let texts = files.iter().flat_map(fs::read).map(|it| crate::text::from_bytes(&it));
        let text = Vec::from_iter(texts).join("\n").replace("\\\n", " ");
        let mut settings: Vec<(String, String)> = Vec::new();
        for (key, value) in text.lines().filter_map(|line| line.split_once('=')) {
            match value.trim() {
                "" => settings.retain(|it| it.0 != key.trim()),
                value => settings.push((key.trim().into(), value.into())),
            }
        }
        all.insert(name, Service { settings, files });
    }
    all
}

/// The unit that `name` is an alias of, as sshd.service is of ssh.service on Debian. Only that
/// unit's name is in a cgroup's.
pub fn behind_alias(name: &str) -> Option<String> {
    let mut files = DIRECTORIES.iter().map(|directory| Path::new(directory).join(name));
    let target = files.find(|file| file.symlink_metadata().is_ok())?.read_link().ok()?;
    let unit = target.file_name()?.to_str()?;
    (unit != name && unit.ends_with(".service") && !unit.contains("@.")).then(|| unit.to_owned())
}
