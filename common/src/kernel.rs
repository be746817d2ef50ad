//! What the programs need to know about the running kernel. The daemon reads it from BTF.

use crate::arch::ARCH;
use crate::limits::UNGOVERNED_FILESYSTEMS;

/// The offset of an optional field that this kernel lacks.
pub const ABSENT: u32 = u32::MAX;

/// The kernel's functions that the programs call, where it has them.
#[derive(Clone, Copy)]
pub enum Function {
    Cast,
    BeginTasks,
    NextTask,
    EndTasks,
    AcquireTask,
    ReleaseTask,
    SignalTask,
}

/// In the order of [`Function`].
pub const FUNCTIONS: [&str; 7] = [
    "bpf_rdonly_cast",
    "bpf_iter_task_new",
    "bpf_iter_task_next",
    "bpf_iter_task_destroy",
    "bpf_task_acquire",
    "bpf_task_release",
    "bpf_send_signal_task",
];

/// The programs call this plus a [`Function`]. The daemon puts in the kernel's number for it.
pub const FUNCTION_PLACEHOLDER: u32 = 0x7262_6163;

/// What a load stands for whose offset is a [`Field::placeholder`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Meaning {
    /// The field's value. The daemon puts in the real offset.
    Value,
    /// The field's offset. The daemon makes the load a move of that constant.
    Offset,
    /// Likewise, the number that BTF has for the field's struct.
    Struct,
}

/// The room for the placeholders of one [`Meaning`]. No real load has an offset near them, and the
/// verifier refuses one that the daemon has not replaced.
const PLACEHOLDER_BYTES: usize = 2048;
const _: () = assert!(MEMBERS.len() * 8 <= PLACEHOLDER_BYTES);

impl Field {
    pub const fn placeholder(self, meaning: Meaning) -> i16 {
        i16::MIN + (meaning as usize * PLACEHOLDER_BYTES + 8 * self as usize) as i16
    }
}

/// What a load's offset means, and for which of [`MEMBERS`]. `None` for a real offset.
pub fn meaning_of(placeholder: i16) -> Option<(Meaning, usize)> {
    let distance = usize::from(placeholder.abs_diff(i16::MIN));
    let meanings = [Meaning::Value, Meaning::Offset, Meaning::Struct];
    Some((*meanings.get(distance / PLACEHOLDER_BYTES)?, distance % PLACEHOLDER_BYTES / 8))
}

/// Where the list of ungoverned filesystems keeps a device number.
pub const fn ungoverned_index(device: u32) -> usize {
    (device.wrapping_mul(0x61c8_8647) >> (u32::BITS - UNGOVERNED_FILESYSTEMS.ilog2())) as usize
}

pub struct Member {
    pub structure: &'static str,
    /// Member names separated by dots; `|` separates spellings that kernels have used, and an index at
    /// the end counts words.
    pub path: &'static str,
    pub required: bool,
}

macro_rules! fields {
    ($($field:ident $structure:literal $path:tt $required:literal,)*) => {
        /// A member of a kernel struct, whose offset differs between kernels.
        #[derive(Clone, Copy)]
        pub enum Field { $($field),* }

        /// In the order of [`Field`].
        pub const MEMBERS: &[Member] =
            &[$(Member { structure: $structure, path: $path, required: $required }),*];
    };
}

fields! {
    FileInode "file" "f_inode" true,
    FileDentry "file" "f_path.dentry" true,
    FileFlags "file" "f_flags" true,
    FileMode "file" "f_mode" true,
    FilePosition "file" "f_pos" true,
    FileMapping "file" "f_mapping" true,
    FilePrivate "file" "private_data" true,
    BackingUserDentry "backing_file" "user_path.dentry" false,
    PathDentry "path" "dentry" true,
    DentryParent "dentry" "d_parent" true,
    DentryInode "dentry" "d_inode" true,
    DentrySuper "dentry" "d_sb" true,
    DentrySequence "dentry" "d_seq" true,
    DentryName "dentry" "d_name.name" true,
    DentryNameLength "dentry" "d_name.len" true,
    DentryAlias "dentry" "d_u.d_alias|d_alias" true,
    InodeMode "inode" "i_mode" true,
    InodeSuper "inode" "i_sb" true,
    InodeNumber "inode" "i_ino" true,
    InodeGeneration "inode" "i_generation" true,
    InodeLinks "inode" "i_nlink" true,
    InodeSize "inode" "i_size" true,
    InodeMapping "inode" "i_mapping" true,
    InodeAliases "inode" "i_dentry" true,
    SuperDevice "super_block" "s_dev" true,
    SuperFlags "super_block" "s_flags" true,
    SuperMagic "super_block" "s_magic" true,
    SuperRoot "super_block" "s_root" true,
    SuperMounts "super_block" "s_mounts" true,
    SuperUserNamespace "super_block" "s_user_ns" true,
    UserNamespaceLevel "user_namespace" "level" true,
    MountInstance "mount" "mnt_instance" false,
    MountParent "mount" "mnt_parent" true,
    MountPoint "mount" "mnt_mountpoint" true,
    MountRoot "mount" "mnt.mnt_root" true,
    AreaFile "vm_area_struct" "vm_file" true,
    AreaFlags "vm_area_struct" "vm_flags" true,
    TaskFlags "task_struct" "flags" true,
    TaskTraced "task_struct" "ptrace" true,
    TaskStorage "task_struct" "bpf_storage" true,
    TaskUring "task_struct" "io_uring" false,
    TaskMemory "task_struct" "mm" true,
    TaskSignal "task_struct" "signal" true,
    MemoryExe "mm_struct" "exe_file" true,
    SignalTerminal "signal_struct" "tty" true,
    TerminalName "tty_struct" "name" true,
    SyscallNumber "pt_regs" (ARCH.registers.call) true,
    SyscallSixthArgument "pt_regs" (ARCH.registers.sixth) true,
    TimexModes "__kernel_timex" "modes" true,
    TimexTai "__kernel_timex" "tai" true,
    MountOlder "mount" "mnt_next_for_sb" false,
    MountSuper "mount" "mnt.mnt_sb" true,
    TaskLookup "task_struct" "nameidata" true,
    LookupDentry "nameidata" "path.dentry" true,
    LookupOuter "nameidata" "saved" true,
    LookupPath "nameidata" "name" true,
    LookupLastName "nameidata" "last.name" true,
    LookupLastKind "nameidata" "last_type" true,
    LookupLinks "nameidata" "total_link_count" true,
    FilenameText "filename" "name" true,
    OpenFlags "open_flags" "open_flag" true,
    OpenAccess "open_flags" "acc_mode" true,
    TaskStatus "task_struct" (ARCH.registers.mode) true,
    TaskWorker "task_struct" "worker_private" false,
    WorkerWork "io_worker" "cur_work" false,
    RequestWork "io_kiocb" "work" false,
    RequestOpcode "io_kiocb" "opcode" false,
    RequestOpenFlags "io_open" "how.flags" false,
    SyscallSi "pt_regs" (ARCH.registers.second) true,
    SyscallCx "pt_regs" (ARCH.registers.second_of_32_bits) true,
    SyscallDx "pt_regs" (ARCH.registers.third) true,
    SyscallFlags "pt_regs" (ARCH.registers.status) true,
    TaskParent "task_struct" "real_parent" true,
    TaskExecs "task_struct" "self_exec_id" true,
    CredentialsUid "cred" "uid" true,
    CgroupRoot "cgroup" "root" true,
    NodeId "kernfs_node" "id" true,
    TaskCredentials "task_struct" "cred" true,
    CredentialsEffective "cred" "cap_effective" true,
    CredentialsUserNamespace "cred" "user_ns" true,
    InodeChanged "inode" "i_ctime_sec|__i_ctime|i_ctime" true,
    DentryHashed "dentry" "d_hash.pprev" true,
    InodeOwner "inode" "i_uid" true,
    CredentialsFileUser "cred" "fsuid" true,
    DentryNameHash "dentry" "d_name.hash" true,
    TaskLoginUid "task_struct" "loginuid" false,
    TaskCgroups "task_struct" "cgroups" true,
    CgroupsDefault "css_set" "dfl_cgrp" true,
    CgroupNode "cgroup" "kn" true,
    NodeName "kernfs_node" "name" true,
    NodeParent "kernfs_node" "__parent|parent" true,
    SocketKind "socket" "type" true,
    SocketState "socket" "sk" true,
    SockFamily "sock" "__sk_common.skc_family" true,
    UnixPeer "unix_sock" "peer" false,
    UnixDentry "unix_sock" "path.dentry" false,
    UnixAddress "unix_sock" "addr" false,
    UnixAddressUsers "unix_address" "refcnt" false,
    TaskProcess "task_struct" "tgid" true,
    TaskBorn "task_struct" "start_time" true,
    TaskTracer "task_struct" "parent" true,
    TaskTracees "task_struct" "ptraced" true,
    LookupDepth "nameidata" "depth" true,
    LookupStack "nameidata" "stack" true,
    FileMount "file" "f_path.mnt" true,
    VisibleMountRoot "vfsmount" "mnt_root" true,
    TaskThread "task_struct" "pid" true,
    TaskLeader "task_struct" "group_leader" true,
    TaskThreads "task_struct" "thread_node" true,
    TaskFiles "task_struct" "files" true,
    FilesTable "files_struct" "fdt" true,
    TableSize "fdtable" "max_fds" true,
    TableFiles "fdtable" "fd" true,
    MemoryTree "mm_struct" "mm_mt.ma_root" false,
    LeafSlots "maple_range_64" "slot" false,
    BranchSlots "maple_arange_64" "slot" false,
    SockShutdown "sock" "sk_shutdown" false,
    SockQueued "sock" "sk_receive_queue.qlen" true,
    SuperUuid "super_block" "s_uuid" true,
    TaskOwnCredentials "task_struct" "real_cred" true,
    TaskName "task_struct" "comm" true,
    TaskNamespaces "task_struct" "nsproxy" true,
    NamespacesMounts "nsproxy" "mnt_ns" true,
    PathMount "path" "mnt" true,
    MountVisible "mount" "mnt" true,
    MountPeers "mount" "mnt_group_id" true,
    ExecFile "linux_binprm" "file" true,
    ExecUnsafe "linux_binprm" "unsafe" true,
    TaskSeccomp "task_struct" "seccomp.mode" false,
    TaskPerf "task_struct" "perf_event_ctxp" false,
    PerfUnit "perf_event_context" "pmu" false,
    ChangeKinds "iattr" "ia_valid" true,
    ChangeOwner "iattr" "ia_uid" true,
    SocketFile "socket" "file" true,
    SockProtocol "sock" "sk_protocol" true,
    SockPeerPort "sock" "__sk_common.skc_dport" true,
    SockHash "sock" "__sk_common.skc_hash" true,
    SockPeerIpv4 "sock" "__sk_common.skc_daddr" true,
    SockPeerIpv6 "sock" "__sk_common.skc_v6_daddr" false,
    SockNetwork "sock" "__sk_common.skc_net.net" false,
    SockBacklog "sock" "sk_max_ack_backlog" true,
    SockRoute "sock" "sk_dst_cache" true,
    RouteDevice "dst_entry" "dev" true,
    MessageName "msghdr" "msg_name" true,
    NamespacesNetwork "nsproxy" "net_ns" true,
    NetworkDevices "net" "dev_base_head" true,
    DeviceList "net_device" "dev_list" true,
    DeviceFlags "net_device" "flags" true,
    DeviceIpv4 "net_device" "ip_ptr" true,
    DeviceIpv6 "net_device" "ip6_ptr" true,
    Ipv4Addresses "in_device" "ifa_list" true,
    Ipv4Next "in_ifaddr" "ifa_next" true,
    Ipv4Address "in_ifaddr" "ifa_local" true,
    Ipv4Mask "in_ifaddr" "ifa_mask" true,
    Ipv6Addresses "inet6_dev" "addr_list" false,
    Ipv6List "inet6_ifaddr" "if_list" false,
    Ipv6Address "inet6_ifaddr" "addr" false,
    TaskPlaces "task_struct" "fs" true,
    PlacesRoot "fs_struct" "root.dentry" true,
    PlacesRootMount "fs_struct" "root.mnt" true,
    TaskPidLinks "task_struct" "pid_links" true,
    PidTasks "pid" "tasks" true,
    TerminalOfFile "tty_file_private" "tty" true,
    TerminalSession "tty_struct" "ctrl.session" true,
    InodeDevice "inode" "i_rdev" true,
    InodeFlags "inode" "i_flags" true,
    MappingHost "address_space" "host" true,
    SuperBlockDevice "super_block" "s_bdev" true,
    BlockInode "bdev_inode" "vfs_inode" false,
    BlockDisk "block_device" "bd_disk" false,
    DiskSequence "gendisk" "diskseq" false,
    DiskMajor "gendisk" "major" false,
    DiskPrivate "gendisk" "private_data" false,
    UringFile "io_uring_cmd" "file" false,
    MountChildren "mount" "mnt_mounts" true,
    MountSibling "mount" "mnt_child" true,
    MapName "bpf_map" "name" true,
    MapUsers "bpf_map" "refcnt" true,
    TimexConstant "__kernel_timex" "constant" true,
    ExecArguments "linux_binprm" "argc" true,
    PacketData "sk_buff" "data" true,
    ModuleSigned "module" "sig_ok" false,
    AnyWord "timespec64" "tv_sec" true,
}

/// Hooks whose dentry is the first argument on some kernels and the second on others.
#[derive(Clone, Copy)]
pub enum Shifted {
    SetAttr,
    SetXattr,
    RemoveXattr,
}

/// In the order of [`Shifted`].
pub const SHIFTED_HOOKS: [&str; 3] = ["inode_setattr", "inode_setxattr", "inode_removexattr"];

/// Known only once the btrfs module is loaded.
#[derive(Clone, Copy, Debug, Default, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct BtrfsLayout {
    /// From an inode to the time of its birth, and to the pointer to its subvolume.
    pub seconds: i16,
    pub nanoseconds: i16,
    pub subvolume: i16,
    /// From there to the subvolume's UUID, which that of its source follows.
    pub uuid: i16,
}

/// The inode number of each btrfs subvolume's top directory.
pub const SUBVOLUME_INODE: u64 = 256;

pub(crate) const O_ASYNC: u32 = 0o20_000;

/// An open with all of these flags (`O_ASYNC`, `O_DSYNC`, `O_NONBLOCK` and `O_DIRECTORY`) asks
/// whether the hooks run. Together they mean nothing else, and anyone may ask.
pub const TRIAL_FLAGS: u32 = O_ASYNC | 0o10_000 | 0o4000 | ARCH.o_directory;
/// `ENOTUNIQ`, which is how the hooks say that they do.
pub const TRIAL_ANSWER: i32 = 76;
