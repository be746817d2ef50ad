//! The mount table.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub const MOUNT_TABLE: &str = "/proc/self/mountinfo";

#[derive(Clone, Debug, PartialEq)]
pub struct Mount {
    pub id: u64,
    /// The superblock's number, in the kernel's encoding. On btrfs `stat` gives another.
    pub device: u32,
    /// The directory of the filesystem that is mounted.
    pub root: PathBuf,
    pub point: PathBuf,
    pub kind: String,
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

/// In the order in which they were mounted.
pub fn read() -> Result<Vec<Mount>> {
    let table = std::fs::read(MOUNT_TABLE).with_context(|| format!("cannot read {MOUNT_TABLE}"))?;
    let lines = table.split(|byte| *byte == b'\n').filter(|line| !line.is_empty());
    lines
        .map(|line| {
            parse(line).with_context(|| format!("cannot read the mount `{}`", line.escape_ascii()))
        })
        // A namespace that is kept alive by a mount has `net:[N]` for a root, and no files.
        .filter(|mount| mount.as_ref().map_or(true, |mount| mount.root.is_absolute()))
        .collect()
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
    })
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
        };
        assert_eq!(mount, expected);
        assert_eq!(parse(b"36 35 98:3 / /mnt rw"), None);
    }
}
