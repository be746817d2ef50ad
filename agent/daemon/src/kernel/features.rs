//! What the running kernel looks like: its struct offsets and its hooks.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rbac_common::kernel::{ABSENT, BtrfsLayout, FUNCTIONS, Field, MEMBERS, Member, SHIFTED_HOOKS};
use rbac_host::readiness::KERNEL_BTF;

use super::btf::{Btf, Targets};
use super::hooks::{ANY, HOOKS, Hook, Point, Wanted};

#[derive(Default)]
pub struct Features {
    /// For each of [`MEMBERS`], its offset and the number of its struct.
    pub offsets: Vec<u32>,
    pub structs: Vec<u32>,
    pub dentry_arguments: Vec<u32>,
    /// The number of each of [`FUNCTIONS`].
    pub functions: [Option<u32>; FUNCTIONS.len()],
    pub targets: Targets,
    /// Those that this kernel needs.
    pub hooks: Vec<&'static Hook>,
    /// Those of them that cannot be attached, each with the reason.
    pub misfits: BTreeMap<&'static str, String>,
    /// The kernel leaves the check of `security.*` attributes to the security modules, and none of
    /// them makes it.
    pub skips_xattr_check: bool,
}

impl Features {
    /// Vendors backport changes to hooks, so versions say nothing; only BTF does.
    pub fn of(data: &[u8]) -> Result<Self> {
        let btf = Btf::parse(data)?;
        let offset = |member: &Member| {
            let found = member.path.split('|').find_map(|path| btf.offset(member.structure, path));
            found.or((!member.required).then_some(ABSENT)).with_context(|| {
                format!(
                    "this kernel has no {}.{}; upgrade rbacd, or use a supported kernel",
                    member.structure, member.path
                )
            })
        };
        let offsets: Vec<u32> = MEMBERS.iter().map(offset).collect::<Result<_>>()?;
        ensure!(
            [Field::MountInstance, Field::MountOlder]
                .iter()
                .any(|it| offsets[*it as usize] != ABSENT),
            "this kernel lists a filesystem's mounts in an unknown way; upgrade rbacd"
        );
        let functions = FUNCTIONS.map(|name| btf.function_id(name));
        let is_needed = |hook: &&Hook| {
            (!matches!(hook.point, Point::LaterLsm | Point::OtherLaterLsm(_))
                || btf.hook_arguments(hook.target()).is_some())
                && (hook.wanted != Wanted::ToEndOnTime || functions.iter().all(Option::is_some))
        };
        let hooks: Vec<&Hook> = HOOKS.iter().filter(is_needed).collect();
        Ok(Self {
            offsets,
            structs: MEMBERS
                .iter()
                .map(|member| btf.struct_id(member.structure).unwrap_or(0))
                .collect(),
            functions,
            targets: btf.targets(hooks.iter().filter_map(|hook| hook.target_in_btf())),
            dentry_arguments: SHIFTED_HOOKS.map(|it| dentry_argument(&btf, it).unwrap_or(0)).into(),
            misfits: hooks.iter().filter_map(|it| Some((it.program, misfit(&btf, it)?))).collect(),
            hooks,
            skips_xattr_check: btf.hook_arguments("inode_xattr_skipcap").is_none()
                && !has_labelling_module(),
        })
    }
}

fn misfit(btf: &Btf, hook: &Hook) -> Option<String> {
    let (name, is_exact) = (hook.target(), matches!(hook.point, Point::Function(_)));
    let found = btf.arguments(&hook.target_in_btf().filter(|_| hook.point != Point::Tracepoint)?);
    let Some(found) = found else {
        return Some(format!(
            "this kernel has no BPF hook {name}; use a supported one, built with CONFIG_BPF_LSM=y"
        ));
    };
    let is_for_sockets = matches!(hook.wanted, Wanted::ForSockets | Wanted::ToRevalidateSockets);
    let mut of_sockets = MEMBERS.iter().filter(|it| it.structure.starts_with("unix_"));
    if is_for_sockets && of_sockets.any(|it| btf.offset(it.structure, it.path).is_none()) {
        return Some("`sockets = true` needs a supported kernel, built with CONFIG_UNIX=y".into());
    }
    let expected = hook.arguments;
    let agrees = (found.len() == expected.len() || (found.len() > expected.len() && !is_exact))
        && expected.iter().zip(&found).all(|(want, have)| *want == ANY || want == have)
        && (!SHIFTED_HOOKS.contains(&name) || dentry_argument(btf, name).is_some());
    (!agrees).then(|| {
        format!(
            "this kernel's {name} takes {found:?}, which this release does not know; upgrade rbacd"
        )
    })
}

fn dentry_argument(btf: &Btf, hook: &str) -> Option<u32> {
    let position = btf.hook_arguments(hook)?.iter().position(|name| *name == "dentry")?;
    (position <= 1).then_some(position as u32)
}

/// SELinux and Smack make that check in their own way, and each has a filesystem only while active.
fn has_labelling_module() -> bool {
    let known = fs::read_to_string("/proc/filesystems").unwrap_or_default();
    known.split_whitespace().any(|kind| kind == "selinuxfs" || kind == "smackfs")
}

/// Without a description of btrfs, files of different subvolumes that share an inode number and
/// a generation are bound alike, and no snapshot is known.
pub fn btrfs_layout() -> BtrfsLayout {
    // This has the kernel load the module, and mounts nothing.
    let _ = rustix::mount::fsopen("btrfs", rustix::mount::FsOpenFlags::FSOPEN_CLOEXEC);
    let find = |btf: &Btf| {
        let offset = |structure, path| i16::try_from(btf.offset(structure, path)?).ok();
        let inode = offset("btrfs_inode", "vfs_inode")?;
        let find = |spellings: &[_]| {
            Some(spellings.iter().find_map(|it| offset("btrfs_inode", *it))? - inode)
        };
        Some(BtrfsLayout {
            seconds: find(&["i_otime_sec", "i_otime.tv_sec"])?,
            nanoseconds: find(&["i_otime_nsec", "i_otime.tv_nsec"])?,
            subvolume: find(&["root"])?,
            uuid: offset("btrfs_root", "root_item.uuid")?,
        })
    };
    with_module("btrfs", find).unwrap_or_default()
}

/// Where a loop device has its file.
pub fn loop_file() -> Option<u32> {
    // This has the kernel load the module.
    let _ = fs::File::options().read(true).custom_flags(libc::O_NONBLOCK).open("/dev/loop-control");
    with_module("loop", |btf| btf.offset("loop_device", "lo_backing_file"))
}

/// It may be built in.
fn with_module<T>(name: &str, find: impl FnOnce(&Btf) -> Option<T>) -> Option<T> {
    let kernel = fs::read(KERNEL_BTF).ok()?;
    let module = fs::read(Path::new(KERNEL_BTF).with_file_name(name));
    let btf = Btf::parse(&kernel).ok()?;
    find(&if let Ok(module) = &module { btf.extended(module).ok()? } else { btf })
}
