//! Disks, swap, other people's terminals, and the files through which the kernel is configured.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use rbac_common::kernel::Field::*;
use rbac_common::{Action, BuiltIn, FREE_DISK, Image, Key, Ops, Row};

use super::{Need, demand};
use crate::path::locate::{place_of, real_dentry};
use crate::sys::abi::*;
use crate::sys::{
    Address, Current, Typed, argument, current, exists, opaque, pointer_argument, unknown,
};

const MINOR_BITS: u32 = 20;
/// Of block devices.
const LOOP_MAJOR: u32 = 7;
/// Of character devices.
const CONSOLE_SCREEN_MAJOR: u32 = 7;
const SCSI_GENERIC_MAJOR: u32 = 21;
const FLASH_MAJOR: u32 = 90;
const FUSE_DEVICE: u32 = 10 << MINOR_BITS | 229;
const UINPUT_DEVICE: u32 = 10 << MINOR_BITS | 223;
const UHID_DEVICE: u32 = 10 << MINOR_BITS | 239;
const S_SWAPFILE: u32 = 1 << 8;

const TIOCSCTTY: u32 = 0x540e;
const TIOCSTI: u32 = 0x5412;
const TIOCLINUX: u32 = 0x541c;
const TIOCSETD: u32 = 0x5423;
const LOOP_CHANGE_FD: u32 = 0x4c06;
const SET_FILESYSTEM_UUID: u32 = 0x4008_662c;

/// A block device has no disk yet, so it goes by its number here, and by its disk at each use.
#[lsm(hook = "file_open")]
pub fn lock_open(context: LsmContext) -> i32 {
    let file = pointer_argument::<0>(&context).untrusted(FileInode);
    let (inode, writes) = (file.follow(FileInode), file.read::<u32>(FileMode) & FMODE_WRITE != 0);
    let (device, filesystem) = (inode.read::<u32>(InodeDevice), inode.follow(InodeSuper));
    let on_disks = Need::of(BuiltIn::Disks, Ops::READ | Ops::WRITE.when(writes), Action::Open);
    let on_kernel = Need::write(BuiltIn::Kernel, Action::Open);
    let need = match (kind_of(file), device >> MINOR_BITS) {
        (S_IFBLK, LOOP_MAJOR) => return 0,
        // A free disk that is made to look like the host's own may be taken for it at the next boot.
        (S_IFBLK, _) => on_disks.when(
            writes || Current::get().is_none_or(|it| it.find(&Key::free_device(device)) != Ok(1)),
        ),
        (S_IFCHR, SCSI_GENERIC_MAJOR | FLASH_MAJOR) => on_disks,
        (S_IFCHR, CONSOLE_SCREEN_MAJOR) => on_kernel,
        (S_IFCHR, _) if matches!(device, UINPUT_DEVICE | UHID_DEVICE) => on_kernel,
        _ if inode.read::<u32>(InodeFlags) & S_SWAPFILE != 0 => on_disks,
        _ if writes && configures_kernel(file, filesystem) => on_kernel,
        _ => return 0,
    };
    demand(need, file.follow(FileDentry).address())
}

/// These can export a disk, put another program in every exec's place, or choose what boots or what loads modules.
fn configures_kernel(file: Typed, filesystem: Typed) -> bool {
    let name = || file.follow(FileDentry).follow(DentryName).address().load::<u64>();
    match filesystem.read(SuperMagic) {
        CONFIGFS_MAGIC | BINFMT_MAGIC | EFIVARS_MAGIC => {
            filesystem.follow(SuperUserNamespace).read::<u32>(UserNamespaceLevel) == 0
        }
        // In any mount of it.
        PROC_MAGIC => name() == u64::from_le_bytes(*b"modprobe"),
        _ => false,
    }
}

#[lsm(hook = "file_permission")]
pub fn lock_transfer(context: LsmContext) -> i32 {
    let file = pointer_argument::<0>(&context).untrusted(FileInode);
    let writes = argument::<1>(&context) & MAY_WRITE != 0;
    let need = match kind_of(file) {
        S_IFBLK if writes => Need::write(BuiltIn::Disks, Action::Write),
        S_IFBLK => Need::of(BuiltIn::Disks, Ops::READ, Action::Read),
        S_IFCHR if !writes && rbac_is_anothers_terminal(file.address().0) != 0 => {
            Need::write(BuiltIn::Kernel, Action::Read)
        }
        _ => return 0,
    };
    demand_unless_free(need, file.address())
}

/// A loop device may be given a file after it has been mapped, so none is free here.
#[lsm(hook = "mmap_file")]
pub fn lock_mapping(context: LsmContext) -> i32 {
    let file = pointer_argument::<0>(&context).address();
    if kind_at(file) != S_IFBLK {
        return 0;
    }
    let is_free = Current::get().is_some_and(|it| listing(&it, disk_of(file)) == FREE_DISK);
    let ops = Ops::READ | Ops::WRITE.when(file.read::<u32>(FileMode) & FMODE_WRITE != 0);
    demand(Need::of(BuiltIn::Disks, ops, Action::Map).when(!is_free), file.follow(FileDentry))
}

#[lsm(hook = "file_ioctl")]
pub fn lock_ioctl(context: LsmContext) -> i32 {
    guard_ioctl(&context)
}

#[lsm(hook = "file_ioctl_compat")]
pub fn lock_ioctl_compat(context: LsmContext) -> i32 {
    guard_ioctl(&context)
}

fn guard_ioctl(context: &LsmContext) -> i32 {
    let (file, request) = (pointer_argument::<0>(context).address(), argument::<1>(context) as u32);
    let need = Need(rbac_need_of_ioctl(file.0, request));
    if request == LOOP_CHANGE_FD && kind_at(file) == S_IFBLK {
        return demand(Need::write(BuiltIn::Disks, Action::Ioctl), file.follow(FileDentry));
    }
    if need == Need::NOTHING { 0 } else { demand_unless_free(need, file) }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_need_of_ioctl(file: u64, request: u32) -> u32 {
    let (file, [number, family, ..]) = (Address(file), request.to_le_bytes());
    let (reads, writes) = (
        Need::of(BuiltIn::Disks, Ops::READ, Action::Ioctl),
        Need::write(BuiltIn::Disks, Action::Ioctl),
    );
    let on_kernel = Need::write(BuiltIn::Kernel, Action::Ioctl);
    // Commands for the drive itself: SCSI's, NVMe's and MMC's.
    let passes_through = matches!(family, 0x22 | 0xb3) || (family == b'N' && number >= 0x40);
    let need = match (kind_at(file), family) {
        // Old commands for the drive, partitions, and changes to an array or a loop device.
        (S_IFBLK, 0 | 3 | 9) | (S_IFBLK, b'L') if request >> 30 != IOC_DIRECTION_READ => writes,
        (S_IFBLK, 0x12) if number == 105 => writes,
        (S_IFBLK, _) if passes_through => writes,
        (S_IFBLK, _) => reads,
        (S_IFCHR, _) if passes_through => writes,
        // Of the device mapper: its version, devices, their status, events and what they rest on; and their tables.
        (S_IFCHR, 0xfd) if matches!(number, 0 | 2 | 7 | 8 | 11 | 13 | 16) => Need::NOTHING,
        (S_IFCHR, 0xfd) if number == 12 => reads,
        // ZFS
        (S_IFCHR, 0xfd | 0x5a) => writes,
        // VFIO hands a device to a process, and IPMI the console.
        (S_IFCHR, b';' | b'i') => on_kernel,
        _ if request == SET_FILESYSTEM_UUID => writes,
        (S_IFCHR, _) if request == TIOCSTI => on_kernel.when(
            terminal_of(file) != current().address().follow(TaskSignal).follow(SignalTerminal),
        ),
        (S_IFCHR, _) if matches!(request, TIOCSCTTY | TIOCLINUX | TIOCSETD) => {
            on_kernel.when(rbac_is_anothers_terminal(file.0) != 0)
        }
        _ => Need::NOTHING,
    };
    need.0
}

/// Commands for a drive, by way of io_uring.
#[lsm(hook = "uring_cmd")]
pub fn lock_command(context: LsmContext) -> i32 {
    let file = pointer_argument::<0>(&context).address().follow(UringFile);
    let is_device = matches!(kind_at(file), S_IFBLK | S_IFCHR)
        && file.follow(FileInode).read::<u32>(InodeDevice) != FUSE_DEVICE;
    if is_device { demand_unless_free(Need::write(BuiltIn::Disks, Action::Ioctl), file) } else { 0 }
}

/// A disk that holds governed files is guarded while it is not mounted too, and may be made to look like another.
#[lsm(hook = "sb_kern_mount")]
pub fn lock_filesystem(context: LsmContext) -> i32 {
    let filesystem = pointer_argument::<0>(&context).address();
    let device = filesystem.follow(SuperBlockDevice);
    // These read further disks that their mounter names, with no open that a hook sees.
    let has_one_device =
        !matches!(filesystem.read(SuperMagic), XFS_MAGIC | EROFS_MAGIC | F2FS_MAGIC);
    let is_harmless = |image: Current| {
        image.find(&Key::filesystem(filesystem.read(SuperDevice))).is_ok_and(|known| known != 0)
            || (has_one_device && is_free(&image, device.follow(BlockDisk)))
    };
    let need = Need::write(BuiltIn::Disks, Action::Mount);
    demand(need.when(!device.is_null() && !Current::get().is_some_and(is_harmless)), Address::NULL)
}

fn demand_unless_free(need: Need, file: Address) -> i32 {
    let need = Need(unknown(need.0));
    let is_free =
        kind_at(file) == S_IFBLK && Current::get().is_some_and(|it| is_free(&it, disk_of(file)));
    demand(need.when(!is_free), file.follow(FileDentry))
}

fn kind_of(file: Typed) -> u16 {
    file.follow(FileInode).read::<u16>(InodeMode) & S_IFMT
}

fn kind_at(file: Address) -> u16 {
    file.follow(FileInode).read::<u16>(InodeMode) & S_IFMT
}

fn disk_of(file: Address) -> Address {
    let device = file.follow(FileMapping).follow(MappingHost).container(BlockInode);
    if exists(BlockInode) { device.follow(BlockDisk) } else { Address::NULL }
}

/// Zero for a disk that the daemon has not listed.
fn listing(image: &Current, disk: Address) -> u32 {
    image.find(&Key::disk(disk.read(DiskSequence))).unwrap_or(u32::MAX)
}

fn is_free(image: &Current, disk: Address) -> bool {
    let (listed, offset) = (listing(image, disk), image.find(&Key::loop_file()).unwrap_or(0));
    if listed != 0 || offset == 0 || disk.read::<u32>(DiskMajor) != LOOP_MAJOR {
        return listed == FREE_DISK;
    }
    let file: Address = disk.follow(DiskPrivate).plus(offset.into()).load();
    file.is_null()
        || (kind_at(file) == S_IFREG
            && file.follow(FileInode).read::<u32>(InodeFlags) & S_SWAPFILE == 0
            && image
                .row(place_of(image, real_dentry(file)).row())
                .is_some_and(|row| row.object == Row::OUTSIDE))
}

fn terminal_of(file: Address) -> Address {
    file.follow(FilePrivate).follow(TerminalOfFile)
}

/// The terminal has a session that the task is not in. It may still have been handed the very file that
/// the session reads, as `su -c` and tmux are.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn rbac_is_anothers_terminal(file: u64) -> u32 {
    let file = Address(file);
    let major = opaque((file.follow(FileInode).read::<u32>(InodeDevice) >> MINOR_BITS).into());
    let (terminal, own) =
        (terminal_of(file), current().address().follow(TaskSignal).follow(SignalTerminal));
    let session = terminal.follow(TerminalSession);
    // Consoles, serial lines and pseudo-terminals.
    if !matches!(major, 4 | 5 | 136..=143 | 188 | 204 | 229) || session.is_null() || terminal == own
    {
        return 0;
    }
    let leader = session.follow(PidTasks).container(TaskPidLinks);
    let input: Address = leader.follow(TaskFiles).follow(FilesTable).follow(TableFiles).load();
    u32::from(input != file)
}
