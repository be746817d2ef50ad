//! What the hooks report: decisions for the audit log, and counters.

use bytemuck::{Pod, Zeroable};

use crate::limits::{LOGGED_PATH_BYTES, NAME_BYTES, SESSIONS};

macro_rules! actions {
    ($($action:ident $name:literal),* $(,)?) => {
        /// What a task was doing, as the audit record's `op=` names it.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u32)]
        pub enum Action { $($action),* }

        impl Action {
            pub const NAMES: &[&str] = &[$($name),*];
        }
    };
}

actions! {
    Open "open", Exec "exec", Read "read", Write "write", Map "mmap", Protect "mprotect",
    Create "create", Mkdir "mkdir", Mknod "mknod", Symlink "symlink", Link "link",
    Unlink "unlink", Rmdir "rmdir", Rename "rename", SetAttr "setattr", SetXattr "setxattr",
    GetXattr "getxattr", Ioctl "ioctl", Fcntl "fcntl", Watch "watch", Trace "ptrace",
    Sysctl "sysctl",
    // An open that has created its file, and would have overwritten one that was there.
    OpenAnew "open",
    Connect "connect", Send "send", Receive "receive",
    EndMapping "end-mapping", EndConnection "end-connection", Dump "core-dump", Follow "follow",
    Mount "mount",
    // Their reports have an [`Endpoint`](crate::Endpoint) in place of the file's names.
    ConnectTcp "connect", SendTcp "send", ReceiveTcp "receive",
    // From here on, what only a lock refuses.
    Bpf "bpf", Module "load-module", Kexec "kexec", Probe "probe", SetTime "settime", Swap "swap",
    Unmount "umount", Pivot "pivot-root", Uevent "uevent",
}

/// Why a hook refused, where that was not for want of a role.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Cause {
    Policy,
    /// The link or rename would change a file's object.
    CrossesObjects,
    /// The process belongs to another session.
    OtherSession,
    /// The operation would move a policy path, or data that no hook can check.
    Unmediated,
    /// The session has the role, and a debugger that holds one of its processes does not.
    Traced,
    /// The process has read an object that allows no core dump.
    HasRead,
    /// No daemon has yet followed a symlink or a mount on a policy path, or a new subvolume.
    Unfollowed,
    /// The access must be recorded, and there is no room for that.
    Unrecorded,
    /// The process runs a program for which grants hold.
    OtherProgram,
}

/// Sent in place of a session's slot: a file has changed objects in a way that the image in force
/// forbids, so the daemon must search for hard links again.
pub const SURVEY_NOTICE: u32 = u32::MAX;
/// The same: a policy path may lead elsewhere now, so the daemon must follow the symlinks again.
pub const PATHS_NOTICE: u32 = u32::MAX - 1;
/// The same: a file is about to change owners, so a mapping of it may have to end.
pub const OWNER_NOTICE: u32 = u32::MAX - 2;
/// Added to a slot: a process of that session has the first [tie](crate::Tie).
pub const TIES_NOTICE: u32 = SESSIONS as u32;
/// Added to a pid: that process has been stopped, until the hooks for NFS and SMB are attached.
pub const MOUNT_NOTICE: u32 = 1 << 30;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Event {
    pub wall: i64,
    pub boot: i64,
    /// The object's [`Row::label`](crate::image::Row::label).
    pub label: u64,
    pub session: u64,
    pub pid: u32,
    pub uid: u32,
    pub ops: u32,
    pub action: u32,
    pub verdict: u32,
    pub cause: u32,
    pub mode: u32,
    /// For [`Cause::Traced`], the debugger. For [`Cause::OtherSession`], the target; `file` is then
    /// the target's program, and `label` its session.
    pub other_pid: u32,
    pub comm: [u8; 16],
    pub terminal: [u8; 16],
    pub file: Names,
    pub exe: Names,
}

/// What the ring holds. It outlives an upgrade, so its layout must stay.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Report {
    pub event: Event,
    pub origin: Origin,
}

/// For a link or a rename that would change a file's object. The event has the old name.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct MoveReport {
    pub report: Report,
    pub new_name: Names,
}

/// Who started a task, which is all that tells apart those in no session.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Origin {
    /// Nonzero if the task has a login uid.
    pub is_login: u64,
    /// Its topmost cgroup that is not a slice, ending in NUL.
    pub unit: [u8; NAME_BYTES],
}

/// A path within one filesystem: its names from the last to the first, each ending in NUL.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Names {
    pub device: u32,
    pub length: u32,
    /// Nonzero if the names reach the filesystem's root.
    pub complete: u64,
    pub bytes: [u8; LOGGED_PATH_BYTES + NAME_BYTES],
}

/// Kept for each processor. Reads and writes of open files count only when refused.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Counters {
    pub allowed: u64,
    pub denied: u64,
    pub would_deny: u64,
    /// Decisions that found the ring buffer full.
    pub lost: u64,
}
