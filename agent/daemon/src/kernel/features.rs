//! What the running kernel looks like: its struct offsets and its hooks.

use std::fs;

use anyhow::{Context, Result, bail, ensure};
use rbac_common::kernel::{ABSENT, BtrfsLayout, MEMBERS, SHIFTED_HOOKS};
use rbac_host::readiness::KERNEL_BTF;

use super::btf::Btf;

/// Attached only while the policy has `revalidate` on.
pub const REVALIDATING_HOOK: &str = "file_permission";

/// Each hook with the structs that its first arguments must point to. Those that keep the others'
/// state right come first, and are attached first.
const HOOKS: &[(&str, &[&str])] = &[
    ("inode_alloc_security", &["inode"]),
    ("sb_delete", &["super_block"]),
    ("task_free", &["task_struct"]),
    ("task_alloc", &["task_struct"]),
    ("task_kill", &["task_struct"]),
    ("inode_rename", &["inode", "dentry", "inode", "dentry"]),
    ("inode_link", &["dentry", "inode", "dentry"]),
    ("inode_symlink", &["inode", "dentry"]),
    ("inode_create", &["inode", "dentry"]),
    ("inode_mkdir", &["inode", "dentry"]),
    ("inode_mknod", &["inode", "dentry"]),
    ("inode_unlink", &["inode", "dentry"]),
    ("inode_rmdir", &["inode", "dentry"]),
    ("inode_setattr", &[]),
    ("inode_setxattr", &[]),
    ("inode_removexattr", &[]),
    ("inode_getxattr", &["dentry"]),
    ("path_notify", &["path"]),
    ("ptrace_access_check", &["task_struct"]),
    ("ptrace_traceme", &["task_struct"]),
    ("file_ioctl", &["file"]),
    ("file_fcntl", &["file"]),
    ("mmap_file", &["file"]),
    ("file_mprotect", &["vm_area_struct"]),
    ("file_open", &["file"]),
    (REVALIDATING_HOOK, &["file"]),
];

/// Where a kernel lacks one of these, it sends the operation through one of the above.
const LATER_HOOKS: &[(&str, &[&str])] = &[
    ("file_ioctl_compat", &["file"]),
    ("inode_set_acl", &[ANY, "dentry"]),
    ("inode_remove_acl", &[ANY, "dentry"]),
    ("inode_file_setattr", &["dentry"]),
];
const ANY: &str = "";

pub struct Features {
    pub offsets: Vec<u32>,
    pub dentry_arguments: Vec<u32>,
    pub hooks: Vec<&'static str>,
}

impl Features {
    /// Vendors backport changes to hooks, so versions say nothing; only BTF does.
    pub fn of(data: &[u8]) -> Result<Self> {
        let btf = Btf::parse(data)?;
        let arguments = |hook: &str| {
            btf.hook_arguments(hook).with_context(|| {
                format!("this kernel has no BPF hook {hook}; use one built with CONFIG_BPF_LSM=y")
            })
        };
        let mut hooks = Vec::new();
        let present = LATER_HOOKS.iter().filter(|(hook, _)| btf.hook_arguments(hook).is_some());
        for (hook, expected) in HOOKS.iter().chain(present) {
            let found = arguments(hook)?;
            let agrees = found.len() >= expected.len()
                && expected.iter().zip(&found).all(|(want, have)| *want == ANY || want == have);
            ensure!(
                agrees,
                "this kernel's {hook} takes {found:?}, which this release does not know; upgrade rbacd"
            );
            hooks.push(*hook);
        }

        let dentry_argument = |hook: &&str| match arguments(hook)?
            .iter()
            .position(|name| *name == "dentry")
        {
            Some(position @ (0 | 1)) => Ok(position as u32),
            _ => bail!(
                "this kernel's {hook} has arguments that this release does not know; upgrade rbacd"
            ),
        };
        let offset = |member: &rbac_common::kernel::Member| {
            let found = member.path.split('|').find_map(|path| btf.offset(member.structure, path));
            found.or((!member.required).then_some(ABSENT)).with_context(|| {
                format!(
                    "this kernel has no {}.{}; upgrade rbacd, or use a supported kernel",
                    member.structure, member.path
                )
            })
        };
        Ok(Self {
            offsets: MEMBERS.iter().map(offset).collect::<Result<_>>()?,
            dentry_arguments: SHIFTED_HOOKS.iter().map(dentry_argument).collect::<Result<_>>()?,
            hooks,
        })
    }
}

/// Without a description of btrfs, files of different subvolumes that share an inode number and
/// a generation are bound alike. That denies too much, never too little.
pub fn btrfs_layout() -> BtrfsLayout {
    let find = || {
        let (kernel, module) = (fs::read(KERNEL_BTF).ok()?, fs::read("/sys/kernel/btf/btrfs"));
        let mut btf = Btf::parse(&kernel).ok()?;
        if let Ok(module) = &module {
            btf = btf.extended(module).ok()?;
        }
        let [root, inode] = ["root", "vfs_inode"].map(|member| btf.offset("btrfs_inode", member));
        Some(BtrfsLayout {
            subvolume: root? as i32 - inode? as i32,
            number: btf.offset("btrfs_root", "root_key.objectid")?,
        })
    };
    find().unwrap_or_default()
}
