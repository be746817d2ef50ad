//! Every program: where it attaches, what it expects there, and when it is wanted.

use rbac_host::pinned::VITAL;

/// With those before it, this one keeps tasks in their sessions, and denies no access.
pub const COMMANDS: &str = "task_kill";
/// It denies nothing, so a probe can attach it for a moment.
pub const HARMLESS: &str = "sb_delete";
pub const LINKING: &str = "finish_link";
/// Its pin is the program itself, not a link. See [`standby`](super::standby).
pub const SENDING: &str = "stop_sending";
pub const CLOCK: &str = "do_adjtimex";
/// The kernel's functions that programs attach to, besides its LSM hooks.
pub const TRACED: [&str; 5] = [CLOCK, "cgroup_attach_task", "__d_move", "vfs_link", "path_openat"];
/// Those that keep the others' state right. They are detached last.
pub const UPKEEP: [&str; 7] = [
    CLOCK,
    "inode_alloc_security",
    "sb_delete",
    "task_alloc",
    "move_dentry",
    "finish_move",
    LINKING,
];

pub const LSM_PREFIX: &str = "bpf_lsm_";
pub const TRACEPOINT_PREFIX: &str = "btf_trace_";

/// An argument that the program does not follow.
pub const ANY: &str = "";

pub struct Hook {
    pub program: &'static str,
    pub point: Point,
    /// The structs that its first arguments must point to.
    pub arguments: &'static [&'static str],
    pub wanted: Wanted,
}

impl Hook {
    /// The LSM hook, function or tracepoint that it attaches to.
    pub fn target(&self) -> &'static str {
        match self.point {
            Point::Function(target) | Point::OtherLsm(target) | Point::OtherLaterLsm(target) => {
                target
            }
            _ => self.program,
        }
    }

    pub fn target_in_btf(&self) -> Option<String> {
        let prefix = match self.point {
            Point::Lsm | Point::LaterLsm | Point::OtherLsm(_) | Point::OtherLaterLsm(_) => {
                LSM_PREFIX
            }
            Point::Tracepoint => TRACEPOINT_PREFIX,
            Point::Function(_) => "",
            Point::Sysctl => return None,
        };
        Some(format!("{prefix}{}", self.target()))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Point {
    /// The LSM hook of the program's name.
    Lsm,
    /// The same. A kernel that lacks it sends the operation through another, or has no such one.
    LaterLsm,
    /// An LSM hook that has a second program, or one of another name.
    OtherLsm(&'static str),
    /// The same, of a hook that a kernel may lack.
    OtherLaterLsm(&'static str),
    /// One of [`TRACED`], which must take exactly the listed arguments.
    Function(&'static str),
    Tracepoint,
    Sysctl,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    Always,
    ToRevalidate,
    /// While a filesystem that truncates on its server may hold governed files.
    ForServers,
    /// While an object has `sockets = true`.
    ForSockets,
    ToRevalidateSockets,
    /// To end a mapping on time with the daemon dead, on a kernel that has the means.
    ToEndOnTime,
    /// While the top of a filesystem is in an object, and nothing else checks listing it.
    ForListing,
    /// While a grant has `using`, `owner` or `create`.
    ForPrograms,
    ForOwners,
    ForMakers,
    /// While an object has `tcp`.
    ForPorts,
    ToRevalidatePorts,
    ForLock,
}

/// Which of the hooks that cost the most are needed.
#[derive(Clone, Copy, PartialEq)]
pub struct Needs {
    pub revalidation: bool,
    pub servers: bool,
    pub sockets: bool,
    pub listing: bool,
    pub programs: bool,
    pub owners: bool,
    pub makers: bool,
    pub ports: bool,
    pub lock: bool,
}

impl Needs {
    pub const ALL: Self = Self {
        revalidation: true,
        servers: true,
        sockets: true,
        listing: true,
        programs: true,
        owners: true,
        makers: true,
        ports: true,
        lock: true,
    };

    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self {
            revalidation: self.revalidation || other.revalidation,
            servers: self.servers || other.servers,
            sockets: self.sockets || other.sockets,
            listing: self.listing || other.listing,
            programs: self.programs || other.programs,
            owners: self.owners || other.owners,
            makers: self.makers || other.makers,
            ports: self.ports || other.ports,
            lock: self.lock || other.lock,
        }
    }

    pub fn include(self, hook: &Hook) -> bool {
        match hook.wanted {
            Wanted::Always => true,
            Wanted::ToRevalidate | Wanted::ToEndOnTime => self.revalidation,
            Wanted::ForServers => self.servers,
            Wanted::ForSockets => self.sockets,
            Wanted::ForListing => self.listing,
            Wanted::ToRevalidateSockets => self.sockets && self.revalidation,
            Wanted::ForPrograms => self.programs,
            Wanted::ForOwners => self.owners,
            Wanted::ForMakers => self.makers,
            Wanted::ForPorts => self.ports,
            Wanted::ToRevalidatePorts => self.ports && self.revalidation,
            Wanted::ForLock => self.lock,
        }
    }
}

const fn hook(program: &'static str, point: Point, arguments: &'static [&'static str]) -> Hook {
    Hook { program, point, arguments, wanted: Wanted::Always }
}

const fn lsm(program: &'static str, arguments: &'static [&'static str]) -> Hook {
    hook(program, Point::Lsm, arguments)
}

const fn second(
    wanted: Wanted,
    program: &'static str,
    target: &'static str,
    arguments: &'static [&'static str],
) -> Hook {
    Hook { program, point: Point::OtherLsm(target), arguments, wanted }
}

const fn lock(program: &'static str, point: Point, arguments: &'static [&'static str]) -> Hook {
    Hook { program, point, arguments, wanted: Wanted::ForLock }
}

/// In the order in which they are attached.
pub const HOOKS: &[Hook] = &[
    hook("guard_sysctl", Point::Sysctl, &[]),
    hook(CLOCK, Point::Function(CLOCK), &["__kernel_timex"]),
    hook("sched_process_exit", Point::Tracepoint, &[]),
    lsm("inode_alloc_security", &["inode"]),
    lsm("sb_delete", &["super_block"]),
    lsm("task_free", &["task_struct"]),
    lsm("task_alloc", &["task_struct"]),
    hook("enter_cgroup", Point::Function("cgroup_attach_task"), &["cgroup", "task_struct", ANY]),
    lsm("bprm_creds_for_exec", &[]),
    lsm("bprm_committed_creds", &[]),
    lsm("cred_prepare", &[]),
    lsm("task_fix_setuid", &[]),
    lsm("task_fix_setgid", &["cred", "cred", ANY]),
    hook("serve_ties", Point::OtherLsm(COMMANDS), &["task_struct"]),
    lsm(COMMANDS, &["task_struct", "kernel_siginfo", ANY]),
    hook("move_dentry", Point::Function("__d_move"), &["dentry", "dentry", ANY]),
    hook("finish_move", Point::Function("__d_move"), &["dentry", "dentry", ANY]),
    hook(LINKING, Point::Function("vfs_link"), &["dentry", ANY, "inode", "dentry", ANY]),
    lsm("inode_rename", &["inode", "dentry", "inode", "dentry"]),
    lsm("inode_link", &["dentry", "inode", "dentry"]),
    lsm("inode_symlink", &["inode", "dentry"]),
    lsm("inode_follow_link", &["dentry"]),
    lsm("sb_mount", &[ANY, "path", ANY, ANY]),
    lsm("sb_kern_mount", &["super_block"]),
    lsm("move_mount", &["path", "path"]),
    lsm("inode_create", &["inode", "dentry"]),
    lsm("inode_mkdir", &["inode", "dentry"]),
    lsm("inode_mknod", &["inode", "dentry"]),
    lsm("inode_unlink", &["inode", "dentry"]),
    lsm("inode_rmdir", &["inode", "dentry"]),
    lsm("inode_setattr", &[]),
    lsm("inode_setxattr", &[]),
    lsm("inode_removexattr", &[]),
    hook("inode_set_acl", Point::LaterLsm, &[ANY, "dentry"]),
    hook("inode_remove_acl", Point::LaterLsm, &[ANY, "dentry"]),
    hook("inode_file_setattr", Point::LaterLsm, &["dentry"]),
    lsm("inode_getxattr", &["dentry"]),
    lsm("path_notify", &["path"]),
    lsm("ptrace_access_check", &["task_struct"]),
    lsm("ptrace_traceme", &["task_struct"]),
    lsm("file_ioctl", &["file"]),
    hook("file_ioctl_compat", Point::LaterLsm, &["file"]),
    lsm("file_fcntl", &["file"]),
    lsm("mmap_file", &["file"]),
    lsm("file_mprotect", &["vm_area_struct"]),
    lsm(VITAL, &["file"]),
    Hook {
        wanted: Wanted::ForListing,
        ..hook("guard_listing", Point::OtherLsm("file_permission"), &["file"])
    },
    Hook { wanted: Wanted::ToRevalidate, ..lsm("file_permission", &["file"]) },
    Hook {
        wanted: Wanted::ForServers,
        ..hook("measure_open", Point::Function("path_openat"), &["nameidata", "open_flags", ANY])
    },
    Hook { wanted: Wanted::ForServers, ..lsm("inode_permission", &["inode"]) },
    Hook { wanted: Wanted::ForSockets, ..lsm("unix_stream_connect", &["sock", "sock"]) },
    Hook { wanted: Wanted::ForSockets, ..lsm("unix_may_send", &["socket", "socket"]) },
    Hook { wanted: Wanted::ToRevalidateSockets, ..lsm("socket_sendmsg", &["socket"]) },
    Hook { wanted: Wanted::ToRevalidateSockets, ..lsm("socket_recvmsg", &["socket"]) },
    second(Wanted::ForPrograms, "guard_program", "ptrace_access_check", &["task_struct"]),
    second(Wanted::ForPrograms, "inherit_program", "task_alloc", &["task_struct"]),
    Hook { wanted: Wanted::ForPrograms, ..lsm("bprm_creds_from_file", &["linux_binprm"]) },
    second(Wanted::ForOwners, "guard_owner", "inode_setattr", &[]),
    Hook { wanted: Wanted::ForMakers, ..lsm("inode_free_security", &["inode"]) },
    Hook { wanted: Wanted::ForMakers, ..lsm("d_instantiate", &["dentry", "inode"]) },
    Hook { wanted: Wanted::ForPorts, ..lsm("socket_connect", &["socket", "sockaddr"]) },
    second(Wanted::ForPorts, "send_to_port", "socket_sendmsg", &["socket", "msghdr"]),
    second(Wanted::ToRevalidatePorts, "receive_from_port", "socket_recvmsg", &["socket"]),
    second(Wanted::ToRevalidatePorts, "splice_with_port", "file_permission", &["file"]),
    // First, since without it no daemon could start beside the others.
    lock("lock_exec", Point::OtherLsm("bprm_creds_from_file"), &["linux_binprm"]),
    lock("lend_to_generator", Point::OtherLsm("bprm_creds_for_exec"), &[]),
    lock("lock_birth", Point::OtherLsm("task_alloc"), &["task_struct", ANY]),
    lock("lock_dump", Point::OtherLsm("cred_prepare"), &[]),
    lock("note_slewing", Point::Function(CLOCK), &["__kernel_timex"]),
    lock("lock_map", Point::OtherLsm("bpf_map"), &["bpf_map"]),
    lock("lock_bpf", Point::OtherLsm("bpf"), &[]),
    lock("lock_capable", Point::OtherLsm("capable"), &["cred", "user_namespace"]),
    lock("lock_down", Point::OtherLsm("locked_down"), &[]),
    lock("lock_perf", Point::OtherLaterLsm("perf_event_open"), &[]),
    lock("lock_event", Point::OtherLsm("netlink_send"), &["sock", "sk_buff"]),
    lock("lock_read_file", Point::OtherLsm("kernel_read_file"), &["file"]),
    lock("lock_load_data", Point::OtherLsm("kernel_load_data"), &[]),
    lock("lock_reach", Point::OtherLsm("ptrace_access_check"), &["task_struct"]),
    lock("lock_mount", Point::OtherLsm("sb_mount"), &[ANY, "path", ANY, ANY]),
    lock("lock_move", Point::OtherLsm("move_mount"), &["path", "path"]),
    lock("lock_pivot", Point::OtherLsm("sb_pivotroot"), &[]),
    lock("lock_unmount", Point::OtherLsm("sb_umount"), &["vfsmount"]),
    lock("lock_filesystem", Point::OtherLsm("sb_kern_mount"), &["super_block"]),
    lock("lock_open", Point::OtherLsm(VITAL), &["file"]),
    lock("lock_transfer", Point::OtherLsm("file_permission"), &["file"]),
    lock("lock_mapping", Point::OtherLsm("mmap_file"), &["file"]),
    lock("lock_ioctl", Point::OtherLsm("file_ioctl"), &["file"]),
    lock("lock_ioctl_compat", Point::OtherLaterLsm("file_ioctl_compat"), &["file"]),
    lock("lock_command", Point::OtherLaterLsm("uring_cmd"), &["io_uring_cmd"]),
    Hook { wanted: Wanted::ToRevalidate, ..hook(SENDING, Point::OtherLsm("socket_sendmsg"), &[]) },
    Hook { wanted: Wanted::ToEndOnTime, ..hook("start_reaper", Point::OtherLsm(COMMANDS), &[]) },
];

pub fn is_for_narrowing(program: &str) -> bool {
    let narrows = |it: &Hook| {
        matches!(it.wanted, Wanted::ForPrograms | Wanted::ForOwners | Wanted::ForMakers)
    };
    HOOKS.iter().any(|it| it.program == program && narrows(it))
}
