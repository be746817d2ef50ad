//! Linux constants that have one value on every supported kernel.

use rbac_common::arch::ARCH;

pub const EAGAIN: i32 = 11;
pub const ENOMEM: i32 = 12;
pub const EACCES: i32 = 13;
pub const EXDEV: i32 = 18;
/// The call is made again once a signal has been dealt with.
pub const ERESTARTNOINTR: i32 = 513;

pub const MAY_WRITE: u64 = 0x2;
pub const MAY_READ: u64 = 0x4;
pub const MAY_APPEND: u64 = 0x8;

pub const FMODE_READ: u32 = 0x1;
pub const FMODE_WRITE: u32 = 0x2;
pub const FMODE_CREATED: u32 = 1 << 20;
/// Set on the real file behind an overlay's, or behind FUSE's or EROFS's.
pub const FMODE_NOACCOUNT: u32 = 1 << 29;

/// In `f_flags` of a file opened by `execve`. User space cannot set it.
pub const OPENED_TO_EXECUTE: u32 = 0x20;
pub const O_CREAT: u32 = 0o100;
pub const O_EXCL: u32 = 0o200;
pub const O_TRUNC: u32 = 0o1000;
pub const O_APPEND: u32 = 0o2000;
pub const O_NONBLOCK: u32 = 0o4000;
pub const O_DIRECTORY: u32 = ARCH.o_directory;
pub const O_PATH: u32 = 0o10_000_000;
pub const F_SETFL: u32 = 4;
pub const RWF_NOAPPEND: u64 = 0x20;

/// In a lookup that has not read a name yet.
pub const LAST_ROOT: u32 = 1;
pub const PATH_MAX: u32 = 4096;

pub const S_IFMT: u16 = 0o170_000;
pub const S_IFREG: u16 = 0o100_000;
pub const S_IFLNK: u16 = 0o120_000;
pub const S_IFSOCK: u16 = 0o140_000;
pub const S_IFDIR: u16 = 0o040_000;
pub const S_IFCHR: u16 = 0o020_000;
pub const S_IFBLK: u16 = 0o060_000;
pub const S_IFIFO: u16 = 0o010_000;

pub const SB_KERNMOUNT: u64 = 1 << 22;
pub const SB_NOUSER: u64 = 1 << 31;
pub const EXT4_MAGIC: u64 = 0xef53;
pub const XFS_MAGIC: u64 = 0x5846_5342;
pub const TMPFS_MAGIC: u64 = 0x0102_1994;
pub const F2FS_MAGIC: u64 = 0xf2f5_2010;
pub const BTRFS_MAGIC: u64 = 0x9123_683e;
pub const OVERLAY_MAGIC: u64 = 0x794c_7630;
pub const FUSE_MAGIC: u64 = 0x6573_5546;
pub const EROFS_MAGIC: u64 = 0xe0f5_e1e2;
pub const PIPEFS_MAGIC: u64 = 0x5049_5045;
pub const SOCKFS_MAGIC: u64 = 0x534f_434b;
pub const PROC_MAGIC: u64 = 0x9fa0;
pub const SYSFS_MAGIC: u64 = 0x6265_6572;
pub const CONFIGFS_MAGIC: u64 = 0x6265_6570;
pub const CGROUP2_MAGIC: u64 = 0x6367_7270;
pub const BPF_MAGIC: u64 = 0xcafe_4a11;
pub const BINFMT_MAGIC: u64 = 0x4249_4e4d;
pub const EFIVARS_MAGIC: u64 = 0xde5e_81e4;
pub const NFS_MAGIC: u64 = 0x6969;
pub const CIFS_MAGIC: u64 = 0xff53_4d42;
pub const SMB2_MAGIC: u64 = 0xfe53_4d42;

/// `VM_READ`, `VM_WRITE` and `VM_EXEC` have the same values.
pub const PROT_READ: u64 = 0x1;
pub const PROT_WRITE: u64 = 0x2;
pub const PROT_EXEC: u64 = 0x4;
pub const VM_SHARED: u64 = 0x8;
pub const MAP_SHARED: u64 = 0x1;

pub const AF_UNIX: u16 = 1;
pub const AF_INET: u16 = 2;
pub const AF_INET6: u16 = 10;
pub const SOCK_STREAM: u16 = 1;
pub const SOCK_DGRAM: u16 = 2;
pub const IPPROTO_TCP: u16 = 6;
pub const IPPROTO_SCTP: u16 = 132;
pub const IPPROTO_MPTCP: u16 = 262;
pub const IFF_LOOPBACK: u32 = 0x8;
pub const IFF_MASTER: u32 = 0x400;
pub const ATTR_UID: u32 = 2;
pub const LSM_UNSAFE_SHARE: u32 = 1;
pub const LSM_UNSAFE_PTRACE: u32 = 2;
pub const LSM_UNSAFE_NO_NEW_PRIVS: u32 = 4;
pub const SHUT_BOTH_WAYS: u8 = 3;
pub const SIGKILL: u32 = 9;
pub const SIGSTOP: u32 = 19;
pub const MS_REMOUNT: u64 = 0x20;
pub const MS_BIND: u64 = 0x1000;
pub const MS_MOVE: u64 = 0x2000;
pub const MS_PROPAGATION: u64 = 0x1e_0000;
pub const SECOND: u64 = 1_000_000_000;

pub const CAP_SYS_PTRACE: u32 = 1 << 19;
pub const CAP_SYS_ADMIN: u32 = 1 << 21;
pub const CAP_SETFCAP: u32 = 1 << 31;

/// The ids are changed by plain `setuid` or `setgid`.
pub const LSM_SETID_ID: u32 = 1;
/// Where a `siginfo` has the value of a queued signal.
pub const SIGINFO_VALUE: u64 = 24;
pub const NO_LOGIN_UID: u32 = u32::MAX;

pub const CLONE_INTO_CGROUP: u64 = 1 << 33;
pub const CLONE_THREAD: u64 = 0x1_0000;
pub const PF_EXITING: u32 = 0x4;
/// A signal is ending the task.
pub const PF_SIGNALED: u32 = 0x400;
pub const PF_WQ_WORKER: u32 = 0x20;
pub const PF_KTHREAD: u32 = 0x20_0000;
pub const PF_IO_WORKER: u32 = 0x10;
pub const PTRACE_MODE_ATTACH: u64 = 0x2;
/// The check is for a file in `/proc`.
pub const PTRACE_MODE_FSCREDS: u64 = 0x8;
/// `PF_WQ_WORKER`, `PF_MEMALLOC_NOIO` and `PF_LOCAL_THROTTLE`, which only a loop device's worker has
/// together.
pub const PF_LOOP_WORKER: u32 = 0x20 | 0x8_0000 | 0x10_0000;

pub const IORING_OP_OPENAT: u8 = 18;
pub const IORING_OP_OPENAT2: u8 = 28;

pub const IOC_DIRECTION_READ: u32 = 2;
/// The terminal and descriptor requests, such as `FIONREAD`, which predate direction bits.
pub const IOC_TYPE_TERMINAL: u32 = 0x54;
/// By type and number.
pub const BTRFS_IOC_SEND: u16 = 0x9426;
pub const BTRFS_IOC_SNAP_DESTROY: [u16; 2] = [0x940f, 0x943f];
pub const BTRFS_IOC_SNAP_CREATE: [u16; 2] = [0x9401, 0x9417];
pub const BTRFS_IOC_SUBVOL_CREATE: [u16; 2] = [0x940e, 0x9418];
pub const FIBMAP: u32 = 1;
pub const FIGETBSZ: u32 = 2;
pub const FS_IOC_FIEMAP: u32 = 0xc020_660b;
/// Declared as a query, which it is not.
pub const FS_IOC_SET_ENCRYPTION_POLICY: u32 = 0x800c_6613;
/// Requests that trade blocks with a second file, by type and number only, since the size differs
/// for 32-bit callers: `EXT4_IOC_MOVE_EXT`, `XFS_IOC_SWAPEXT`, `XFS_IOC_EXCHANGE_RANGE`,
/// `XFS_IOC_COMMIT_RANGE` and `F2FS_IOC_MOVE_RANGE`.
pub fn trades_blocks(request: u32) -> bool {
    matches!(request as u16, 0x660f | 0x586d | 0x5881 | 0x5883 | 0xf509)
}

/// Requests to a whole filesystem that neither read nor change a file, by type and number.
pub fn maintains_filesystem(request: u32) -> bool {
    let number = request as u8;
    match (request >> 8) as u8 {
        // XFS's geometry; growing it and its counts; `FIFREEZE`, `FITHAW` and `FITRIM`.
        b'X' => matches!(number, 61 | 100 | 124 | 126 | 110..=113 | 115 | 119..=121),
        // Growing ext4, and its UUID.
        b'f' => matches!(number, 7 | 8 | 16 | 44),
        // Resizing, syncing and scrubbing btrfs, and its figures; any filesystem's label.
        0x94 => matches!(number, 3 | 8 | 20 | 22 | 24 | 27..=31 | 49 | 50 | 52),
        // `FS_IOC_GETFSUUID` and `FS_IOC_GETFSSYSFSPATH`.
        0x15 => number <= 1,
        _ => request == FIGETBSZ,
    }
}

/// What `xfsdump` asks, which is declared as writing: extents, inodes in bulk, handles, and opening
/// or reading attributes by handle.
pub fn is_xfs_query(request: u32) -> bool {
    (request >> 8) as u8 == b'X' && matches!(request as u8, 38 | 44 | 56 | 101..=108 | 122 | 123)
}

/// Whether all of a filesystem's names change through this kernel's hooks, and each new inode gets a
/// generation.
pub fn is_local(magic: u64) -> bool {
    matches!(magic, EXT4_MAGIC | XFS_MAGIC | BTRFS_MAGIC | TMPFS_MAGIC)
}
