//! The mount table.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub const MOUNT_TABLE: &str = "/proc/self/mountinfo";
const TRUNCATING_ON_SERVER: [&str; 4] = ["nfs", "nfs4", "cifs", "smb3"];

#[derive(Clone, Debug, PartialEq)]
pub struct Mount {
    pub id: u64,
    /// The superblock's number, in the kernel's encoding. On btrfs `stat` gives another.
    pub device: u32,
    /// The directory of the filesystem that is mounted.
    pub root: PathBuf,
    pub point: PathBuf,
    pub kind: String,
    /// An overlay's, as its mounter wrote them.
    pub layers: Vec<PathBuf>,
}

impl Mount {
    /// Where `path`, counted from the filesystem's root, appears through this mount.
    pub fn showing(&self, path: &Path) -> Option<PathBuf> {
        path.strip_prefix(&self.root).ok().map(|rest| self.point.join(rest).components().collect())
    }

    /// Those on which another name can mean the same file, or on which names cannot be traced
    /// back to the root. Only the whole of such a filesystem can be in an object.
    pub fn naming_fault(&self) -> Option<&'static str> {
        match self.kind.as_str() {
            "vfat" | "msdos" | "exfat" | "ntfs" | "ntfs3" | "hfs" | "hfsplus" | "cifs" | "smb3"
            | "vboxsf" => Some("ignores the case of names"),
            "nfs" | "nfs4" | "ceph" | "afs" => Some("does not keep its files' names in one tree"),
            _ => None,
        }
    }

    /// The server empties a file that is opened with `O_TRUNC` before this host checks the open.
    pub fn truncates_on_server(&self) -> bool {
        TRUNCATING_ON_SERVER.contains(&self.kind.as_str())
    }

    /// Zero where the filesystem does not say.
    pub fn files_used(&self) -> u64 {
        nix::sys::statvfs::statvfs(&self.point)
            .map_or(0, |it| it.files().saturating_sub(it.files_free()))
    }

    /// Scanning these for hard links would find none, or could hang.
    pub fn is_scannable(&self) -> bool {
        const SYNTHETIC: [&str; 20] = [
            "proc",
            "sysfs",
            "devtmpfs",
            "devpts",
            "cgroup",
            "cgroup2",
            "bpf",
            "securityfs",
            "debugfs",
            "tracefs",
            "configfs",
            "pstore",
            "efivarfs",
            "mqueue",
            "fusectl",
            "binfmt_misc",
            "autofs",
            "nsfs",
            "rpc_pipefs",
            "selinuxfs",
        ];
        self.naming_fault().is_none()
            && !SYNTHETIC.contains(&self.kind.as_str())
            && !self.kind.starts_with("fuse")
    }
}

/// In the order in which they were made.
pub fn read() -> Result<Vec<Mount>> {
    Ok(read_with_parents()?.into_iter().map(|(mount, _)| mount).collect())
}

/// The mounts, and the ids of those that no path leads to, since another lies on or above them.
pub fn read_with_hidden() -> Result<(Vec<Mount>, BTreeSet<u64>)> {
    let table = read_with_parents()?;
    let hidden = hidden_in(&table);
    Ok((table.into_iter().map(|(mount, _)| mount).collect(), hidden))
}

fn read_with_parents() -> Result<Vec<(Mount, u64)>> {
    parse_table(&std::fs::read(MOUNT_TABLE).with_context(|| format!("cannot read {MOUNT_TABLE}"))?)
}

fn parse_table(table: &[u8]) -> Result<Vec<(Mount, u64)>> {
    let mut mounts = Vec::new();
    for line in table.split(|byte| *byte == b'\n').filter(|line| !line.is_empty()) {
        let (mount, parent) = (parse(line).zip(parent_of(line)))
            .with_context(|| format!("cannot read the mount `{}`", line.escape_ascii()))?;
        // A namespace that is kept alive by a mount has `net:[N]` for a root, and no files.
        if mount.root.is_absolute() {
            mounts.push((mount, parent));
        }
    }
    Ok(mounts)
}

fn hidden_in(table: &[(Mount, u64)]) -> BTreeSet<u64> {
    let by_id: HashMap<u64, &(Mount, u64)> = table.iter().map(|it| (it.0.id, it)).collect();
    let attached = table.iter().filter(|(mount, parent)| mount.id != *parent);
    let places: HashSet<_> = attached.map(|(mount, parent)| (*parent, &*mount.point)).collect();
    // A lookup starts in the root, and never enters what is mounted on top of that.
    let is_taken =
        |parent, point: &Path| point.parent().is_some() && places.contains(&(parent, point));
    let is_passed_by = |(mount, parent): &(Mount, u64)| {
        let is_on_root =
            mount.point.parent().is_none() && mount.id != *parent && by_id.contains_key(parent);
        is_on_root || mount.point.ancestors().skip(1).any(|above| is_taken(*parent, above))
    };
    let is_hidden = |entry: &&(Mount, u64)| {
        let parent = |(mount, parent): &&(Mount, u64)| {
            by_id.get(parent).copied().filter(|_| mount.id != *parent)
        };
        is_taken(entry.0.id, &entry.0.point)
            || std::iter::successors(Some(*entry), parent).take(table.len()).any(is_passed_by)
    };
    table.iter().filter(is_hidden).map(|(mount, _)| mount.id).collect()
}

fn parent_of(line: &[u8]) -> Option<u64> {
    std::str::from_utf8(line.split(|byte| *byte == b' ').nth(1)?).ok()?.parse().ok()
}

/// Where `/etc/fstab` would mount a filesystem that [truncates on its server](Mount::truncates_on_server).
pub fn planned_network_mounts() -> Result<Vec<PathBuf>> {
    planned(|kind| TRUNCATING_ON_SERVER.iter().any(|it| it.as_bytes() == kind))
}

/// A point at or above `directory` where fstab or a mount unit wants a filesystem, and none is.
pub fn missing_mount(directory: &Path) -> Result<Option<PathBuf>> {
    let (mounted, planned) = (read()?, planned(|_| true)?);
    let has_unit = |point: &Path| {
        let name = point.to_string_lossy().trim_start_matches('/').replace('/', "-");
        Path::new(&format!("/etc/systemd/system/{name}.mount")).exists()
    };
    let is_missing = |point: &&Path| {
        (planned.iter().any(|it| it == point) || has_unit(point))
            && !mounted.iter().any(|mount| mount.point == *point)
    };
    let real = crate::paths::resolve(directory).unwrap_or_else(|_| directory.into());
    Ok(real.ancestors().find(is_missing).map(Path::to_owned))
}

fn planned(is_meant: impl Fn(&[u8]) -> bool) -> Result<Vec<PathBuf>> {
    let table = match std::fs::read("/etc/fstab") {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Vec::new(),
        read => read.context("cannot read /etc/fstab")?,
    };
    let point = |line: &[u8]| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let (source, point, kind) = (fields.next()?, fields.next()?, fields.next()?);
        (is_meant(kind) && !source.starts_with(b"#")).then(|| unescape(point))
    };
    Ok(table.split(|byte| *byte == b'\n').filter_map(point).collect())
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
    let text = |index: usize| std::str::from_utf8(fields.get(index)?).ok();
    let (major, minor) = text(2)?.split_once(':')?;
    let separator = 6 + fields.get(6..)?.iter().position(|field| *field == b"-")?;
    let root = fields.get(3)?;
    Some(Mount {
        id: text(0)?.parse().ok()?,
        device: major.parse::<u32>().ok()? << 20 | minor.parse::<u32>().ok()?,
        root: unescape(root.strip_suffix(b"//deleted").unwrap_or(root)),
        point: unescape(fields.get(4)?),
        kind: String::from_utf8_lossy(fields.get(separator + 1)?).into_owned(),
        layers: fields.get(separator + 3).map(|options| layers_in(options)).unwrap_or_default(),
    })
}

fn layers_in(options: &[u8]) -> Vec<PathBuf> {
    let mut layers = Vec::new();
    for option in options.split(|byte| *byte == b',') {
        let Some(at) = option.iter().position(|byte| *byte == b'=') else { continue };
        let value = unescape(&option[at + 1..]);
        match &option[..at] {
            b"lowerdir+" | b"datadir+" => layers.push(value),
            b"lowerdir" => layers.extend(split_unescaped(value, Some(b':'))),
            b"upperdir" => layers.extend(split_unescaped(value, None)),
            _ => {}
        }
    }
    layers
}

/// Overlayfs has a backslash of its own before a colon or a comma in a name.
fn split_unescaped(value: PathBuf, separator: Option<u8>) -> impl Iterator<Item = PathBuf> {
    let (mut bytes, mut parts) = (value.into_os_string().into_vec().into_iter(), Vec::new());
    let mut part = Vec::new();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => part.extend(bytes.next()),
            _ if Some(byte) == separator => parts.push(std::mem::take(&mut part)),
            _ => part.push(byte),
        }
    }
    parts
        .into_iter()
        .chain([part])
        .filter(|it| !it.is_empty())
        .map(|it| OsString::from_vec(it).into())
}

fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        field = match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                bytes.push((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return OsString::from_vec(bytes).into(),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_is_hidden_by_one_on_it_or_above_it() {
        let mounts = ["1 0 /", "2 1 /a/b", "3 2 /a/b/c", "4 1 /a", "5 4 /a", "6 5 /a/b", "7 1 /"];
        let lines = mounts.map(|it| it.replacen(" /", " 0:1 / /", 1) + " rw - tmpfs none rw");
        let table = parse_table(lines.join("\n").as_bytes()).unwrap();
        assert_eq!(hidden_in(&table), BTreeSet::from([2, 3, 4, 7]));
    }

    #[test]
    fn reads_an_overlays_layers() {
        let options =
            r"rw,lowerdir=/a\040b:c\134:d::/e,lowerdir+=/f:g,upperdir=/u\134\054,workdir=/w";
        let mount = parse(format!("36 35 0:9 / /mnt rw - overlay none {options}").as_bytes());
        assert_eq!(mount.unwrap().layers, ["/a b", "c:d", "/e", "/f:g", "/u,"].map(PathBuf::from));
    }

    #[test]
    fn reads_escapes_optional_fields_and_deleted_roots() {
        let mount = parse(
            br"36 35 98:3 /a\040b//deleted /mnt/x\134y rw shared:1 master:2 - ext4 /dev/sda rw",
        )
        .unwrap();
        let expected = Mount {
            id: 36,
            device: 98 << 20 | 3,
            root: "/a b".into(),
            point: r"/mnt/x\y".into(),
            kind: "ext4".into(),
            layers: Vec::new(),
        };
        assert_eq!(mount, expected);
        assert_eq!(parse(b"36 35 98:3 / /mnt rw"), None);
    }
}
