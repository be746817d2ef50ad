//! System calls, as the daemon needs them.

use std::ffi::CStr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Instant;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, Shutdown, recv, shutdown};
use rustix::fs::{AtFlags, Statx, StatxFlags};
use rustix::process::{
    Pid, PidfdFlags, PidfdGetfdFlags, Signal, pidfd_getfd, pidfd_open, pidfd_send_signal,
};

/// A process, which no reuse of its pid can turn into another.
pub struct Process(OwnedFd);

impl Process {
    pub fn open(pid: u32) -> rustix::io::Result<Self> {
        let pid = pid.try_into().ok().and_then(Pid::from_raw).ok_or(rustix::io::Errno::INVAL)?;
        pidfd_open(pid, PidfdFlags::empty()).map(Self)
    }

    pub fn kill(&self) -> rustix::io::Result<()> {
        pidfd_send_signal(&self.0, Signal::KILL)
    }

    pub fn resume(&self) -> rustix::io::Result<()> {
        pidfd_send_signal(&self.0, Signal::CONT)
    }

    /// Sends signal 0, which only the hooks notice. No `Signal` of rustix's can be 0.
    pub fn probe(&self) -> nix::Result<()> {
        let no_info = std::ptr::null::<libc::siginfo_t>();
        // SAFETY: the only pointer is null, which the call allows.
        Errno::result(unsafe {
            libc::syscall(libc::SYS_pidfd_send_signal, self.key(), 0, no_info, 0)
        })
        .map(drop)
    }

    pub fn is_alive(&self) -> bool {
        !is_readable(self.0.as_fd())
    }

    /// Blocks until it has exited, or else until `deadline`.
    pub fn wait(&self, deadline: Instant) {
        let patience = deadline.saturating_duration_since(Instant::now()).try_into();
        let mut exit = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
        let _ = poll(&mut exit, patience.unwrap_or(PollTimeout::ZERO));
    }

    /// A copy of one of its descriptors.
    pub fn descriptor(&self, number: i32) -> rustix::io::Result<OwnedFd> {
        pidfd_getfd(&self.0, number, PidfdGetfdFlags::empty())
    }

    /// Its key in a task storage map.
    pub fn key(&self) -> i32 {
        self.0.as_raw_fd()
    }
}

/// Ends a connection at both ends, and drops what has not been read at this one.
pub fn disconnect(socket: BorrowedFd) -> nix::Result<()> {
    shutdown(socket.as_raw_fd(), Shutdown::Both)?;
    let mut unread = [0; 4096];
    while recv(socket.as_raw_fd(), &mut unread, MsgFlags::MSG_DONTWAIT).is_ok_and(|it| it > 0) {}
    Ok(())
}

/// The pid of each process on the host.
pub fn pids() -> impl Iterator<Item = u32> {
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|it| it.file_name().to_str()?.parse().ok())
}

/// Sends signal 0 to one thread, which no pidfd can name before Linux 6.9.
pub fn probe_thread(thread: u32) -> nix::Result<()> {
    // SAFETY: the call takes two integers.
    Errno::result(unsafe { libc::syscall(libc::SYS_tkill, thread, 0) }).map(drop)
}

/// An error counts as readable.
pub fn is_readable(descriptor: BorrowedFd) -> bool {
    poll(&mut [PollFd::new(descriptor, PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0)
}

/// Triggers no automount, and waits for no server.
pub fn statx(directory: BorrowedFd, name: &CStr, flags: AtFlags) -> nix::Result<Statx> {
    let flags = flags | AtFlags::NO_AUTOMOUNT | AtFlags::STATX_DONT_SYNC;
    let wanted = StatxFlags::TYPE
        | StatxFlags::NLINK
        | StatxFlags::INO
        | StatxFlags::MNT_ID
        | StatxFlags::CTIME;
    rustix::fs::statx(directory, name, flags, wanted)
        .map_err(|errno| Errno::from_raw(errno.raw_os_error()))
}

/// TAI less UTC, in seconds. The program on `do_adjtimex` learns it from this call too.
pub fn query_clock() -> nix::Result<i64> {
    // SAFETY: `timex` is plain integers, and with no modes set the call only fills it in.
    unsafe {
        let mut timex: libc::timex = std::mem::zeroed();
        Errno::result(libc::adjtimex(&mut timex)).map(|_| timex.tai.into())
    }
}

/// For the calling thread, and the processes that it starts.
pub fn lower_priority(by: i32) {
    // SAFETY: the call takes one integer. If it fails, the priority stays as it is.
    unsafe { libc::nice(by) };
}

/// Whether the other end has closed the connection, and not only finished writing.
pub fn is_hung_up(descriptor: BorrowedFd) -> bool {
    let mut asked = [PollFd::new(descriptor, PollFlags::empty())];
    poll(&mut asked, PollTimeout::ZERO) == Ok(1)
}

/// Left to itself, the C library keeps up to 64 MB free for each thread that has loaded a policy.
pub fn keep_little_memory_free() {
    // SAFETY: the calls take integers. If they fail, the limits stay as they are.
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, 128 << 10);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}

/// Hands memory that loading has freed back to the system.
pub fn release_freed_memory() {
    // SAFETY: the call touches only memory that is free.
    unsafe { libc::malloc_trim(0) };
}

/// Unmaps this program's code, most of which only a start has needed. What runs again is mapped again.
pub fn release_code() {
    unsafe extern "C" {
        static __executable_start: u8;
        static etext: u8;
    }
    let (start, end) = (&raw const __executable_start, &raw const etext);
    // SAFETY: the linker puts only read-only pages between the two, which come back from the file as they were.
    unsafe {
        libc::madvise(start.cast_mut().cast(), end.addr() - start.addr(), libc::MADV_DONTNEED)
    };
}

nix::ioctl_read!(file_flags, b'f', 1, libc::c_long);

/// Whether names in the directory match without regard to case.
pub fn folds_case(directory: BorrowedFd) -> nix::Result<bool> {
    const FS_CASEFOLD_FL: libc::c_long = 0x4000_0000;
    let mut flags = 0;
    // SAFETY: `FS_IOC_GETFLAGS` writes at most one long.
    match unsafe { file_flags(directory.as_raw_fd(), &mut flags) } {
        Ok(_) => Ok(flags & FS_CASEFOLD_FL != 0),
        // The filesystem has no such flags.
        Err(Errno::ENOTTY | Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::EINVAL) => Ok(false),
        Err(errno) => Err(errno),
    }
}
