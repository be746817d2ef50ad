//! Root's ways past the files: the kernel, the disks, the clock and other people's processes.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::sys::ptrace;
use nix::time::{ClockId, clock_gettime, clock_settime};
use serde_json::json;

use super::signers::{self, SECRET};
use crate::support::*;

fn call(number: i64, [first, second, third, fourth]: [usize; 4]) -> nix::Result<usize> {
    // SAFETY: each caller's addresses are of memory that it keeps alive, of the size that the call takes.
    Errno::result(unsafe { libc::syscall(number, first, second, third, fourth, 0usize) })
        .map(|it| it as usize)
}

fn bpf(command: usize, attributes: &[u64]) -> nix::Result<usize> {
    call(libc::SYS_bpf, [command, attributes.as_ptr() as usize, size_of_val(attributes), 0])
}

pub fn new_map() -> nix::Result<File> {
    bpf(0, &[4 << 32 | 2, 1 << 32 | 8]).map(adopt)
}

pub fn pin(object: BorrowedFd, path: &str) -> nix::Result<()> {
    bpf(6, &[c(path).as_ptr() as u64, object.as_raw_fd() as u64]).map(drop)
}

pub fn open_pin(path: &str) -> nix::Result<File> {
    bpf(7, &[c(path).as_ptr() as u64, 0]).map(adopt)
}

/// One that calls a helper, and returns zero.
fn load_program(kind: u64, helper: u64) -> nix::Result<File> {
    let code = [helper << 32 | 0x85, 0xb7, 0x95];
    bpf(5, &[3 << 32 | kind, code.as_ptr() as u64, c"GPL".as_ptr() as u64]).map(adopt)
}

fn ioctl(file: &File, request: u32, argument: usize) -> nix::Result<usize> {
    call(libc::SYS_ioctl, [file.as_raw_fd() as usize, request as usize, argument, 0])
}

/// It fails for root, and works with the role.
#[track_caller]
fn takes(role: &str, script: &str) {
    assert_ne!(sh(script).code, 0, "{script}");
    in_session("root", &[role], || drop(sh(script).succeeds()));
}

pub fn kernel() {
    const SOCKET_FILTER: u64 = 1;
    const KPROBE: u64 = 2;
    const TIME: u64 = 5;
    const CURRENT_TASK: u64 = 35;
    needs("maintainer", "loader", || load_program(KPROBE, TIME));
    allowed(load_program(SOCKET_FILTER, TIME));
    fails(Errno::EINVAL, load_program(SOCKET_FILTER, CURRENT_TASK));
    in_session("root", &["maintainer"], || allowed(load_program(SOCKET_FILTER, CURRENT_TASK)));

    needs("maintainer", "loader", || call(libc::SYS_kexec_load, [0; 4]));
    needs("maintainer", "loader", || open("/proc/kcore", libc::O_RDONLY));
    needs("maintainer", "loader", || open("/dev/mem", libc::O_RDONLY));
    let mut event = [0u64; 16];
    event[0] = 128 << 32 | 1;
    needs("maintainer", "loader", || {
        call(libc::SYS_perf_event_open, [event.as_ptr() as usize, 0, usize::MAX, usize::MAX])
    });
    sh("mount -t tracefs none /sys/kernel/tracing; mount -t binfmt_misc none /proc/sys/fs/binfmt_misc").succeeds();
    needs("maintainer", "loader", || open("/sys/kernel/tracing/kprobe_events", libc::O_RDWR));
    needs("maintainer", "loader", || open("/proc/sys/fs/binfmt_misc/register", libc::O_WRONLY));
    takes(
        "maintainer",
        "printf 'add@/x\\0ACTION=add\\0' | socat -u - SOCKET-SENDTO:16:2:15:x00000000000000000000",
    );

    takes("loader", "modprobe dummy; rmmod dummy");
    takes("maintainer", "cp $(modinfo -n dummy) /t/own.ko; insmod /t/own.ko; rmmod dummy");
    in_session("root", &["loader"], || drop(sh("insmod /t/own.ko").gets_denied()));
    logged(json!({ "op": "load-module", "object": "@kernel", "result": "denied" }));
    // The kernel asks for this one itself.
    sh("ip link add own type dummy; grep -q ^dummy /proc/modules").succeeds();
}

pub fn disks() {
    const LIST_DEVICES: u32 = 0xc138_fd02;
    const LOAD_TABLE: u32 = 0xc138_fd09;
    needs("viewer", "nothing", || peek(&open("/dev/vda", libc::O_RDONLY)?));
    needs("maintainer", "viewer", || open("/dev/vda", libc::O_WRONLY));
    sh("cp -a /dev/vda /t/node").succeeds();
    needs("viewer", "nothing", || open("/t/node", libc::O_RDONLY));
    logged(json!({ "op": "open", "object": "@disks", "result": "denied" }));
    needs("maintainer", "viewer", || open("/dev/vdb", libc::O_WRONLY));
    // It holds no governed file.
    allowed(open("/dev/vdb", libc::O_RDONLY).and_then(|disk| peek(&disk)));

    sh("truncate -s 8M /t/own.img; mkdir /t/own; losetup /dev/loop1 /t/own.img; mkfs.ext4 -q /dev/loop1
        mount /dev/loop1 /t/own; echo own > /t/own/file; umount /t/own")
    .succeeds();
    in_session("root", &["reader"], || {
        drop(sh("cp /t/own.img /t/secret; losetup /dev/loop2 /t/secret/own.img || test -e /sys/block/loop2/loop").succeeds())
    });
    takes("viewer", "head -c 1 /dev/loop2");
    takes("maintainer", "mount -t ext4 /dev/loop2 /t/own; umount /t/own");
    sh("losetup /dev/loop3 /dev/loop2 || true; head -c 1 /dev/loop3").gets_denied();
    takes("maintainer", "mount -t tmpfs none /t/secret; umount /t/secret");

    sh("dd if=/dev/zero of=/t/swap bs=1M count=4 status=none; chmod 600 /t/swap; mkswap -q /t/swap").succeeds();
    takes("maintainer", "swapon /t/swap");
    needs("viewer", "nothing", || open("/t/swap", libc::O_RDONLY));
    takes("maintainer", "swapoff /t/swap");

    in_session("root", &["loader"], || drop(sh("modprobe dm-mod").succeeds()));
    let ask = |request| ioctl(&open("/dev/mapper/control", libc::O_RDWR).unwrap(), request, 0);
    fails(Errno::EFAULT, ask(LIST_DEVICES));
    denied(ask(LOAD_TABLE));
    in_session("root", &["maintainer"], || fails(Errno::EFAULT, ask(LOAD_TABLE)));
    denied(read(SECRET));
    a_disk_that_comes_back();
}

fn a_disk_that_comes_back() {
    let as_maintainer = |script: &str| {
        in_session("root", &["maintainer", "reader"], || drop(sh(script).succeeds()))
    };
    let await_disk = |name: &str| wait_until("the disk is there", || fs::exists(name).unwrap());
    let unsigned = fs::read_to_string(POLICY).unwrap();
    signers::write(&signers::locked(""));
    as_maintainer("modprobe sd_mod; modprobe scsi_debug");
    await_disk("/dev/sda");
    ctl("reload").succeeds();
    allowed(open("/dev/sda", libc::O_RDONLY));
    as_maintainer("mkfs.ext4 -q /dev/sda; mkdir /t/secret/disk; mount /dev/sda /t/secret/disk");
    ctl("reload").succeeds();
    sh("echo 1 > /sys/block/sda/device/delete
        echo '- - -' > $(echo /sys/bus/pseudo/devices/adapter0/host*/scsi_host/host*/scan)")
    .succeeds();
    await_disk("/dev/sdb");
    ctl("reload").succeeds();
    needs("viewer", "nothing", || open("/dev/sdb", libc::O_RDONLY));
    as_maintainer("umount /t/secret/disk");
    write_policy(&unsigned);
}

pub fn clock() {
    let adjust = |modes, constant| {
        // SAFETY: zeros are a valid request.
        let mut request = libc::timex { modes, constant, ..unsafe { std::mem::zeroed() } };
        call(libc::SYS_adjtimex, [&raw mut request as usize, 0, 0, 0])
    };
    let takes_role = |attempt: &dyn Fn() -> nix::Result<usize>| {
        allowed(adjust(libc::ADJ_FREQUENCY, 0));
        fails(Errno::EPERM, attempt());
        in_session("root", &["maintainer"], || allowed(attempt()));
    };
    let clock = ClockId::CLOCK_REALTIME;
    takes_role(&|| clock_settime(clock, clock_gettime(clock)?).map(|()| 0));
    takes_role(&|| adjust(libc::ADJ_SETOFFSET, 0));
    // This one leaves a note that nothing takes.
    takes_role(&|| {
        adjust(libc::ADJ_OFFSET_SS_READ, 0).and_then(|_| adjust(libc::ADJ_SETOFFSET, 0))
    });
    takes_role(&|| adjust(libc::ADJ_TAI, 36_000));
    allowed(adjust(libc::ADJ_TAI, 0));
    logged(json!({ "op": "settime", "object": "@clock", "result": "denied" }));
    takes("maintainer", "touch /usr/share/zoneinfo/UTC");
    takes("maintainer", "ln -sf /usr/share/zoneinfo/Etc/UTC /etc/localtime");
}

pub fn sessions() {
    let mut idle = spawn_in("bob", &[], |parent| {
        nix::unistd::setsid().unwrap();
        let pair = nix::pty::openpty(None, None).unwrap();
        fs::write("/tmp/terminal", nix::unistd::ttyname(&pair.slave).unwrap().to_str().unwrap())
            .unwrap();
        let terminal = File::from(pair.slave);
        ioctl(&terminal, libc::TIOCSCTTY as u32, 0).unwrap();
        nix::unistd::dup2_stdin(&terminal).unwrap();
        nix::unistd::write(&pair.master, b"one\ntwo\nthree\n").unwrap();
        // Also outside the terminal's session, with the file that this one reads.
        assert_eq!(
            std::process::Command::new("setsid")
                .args(["-w", "sed", "1q"])
                .stdin(terminal)
                .output()
                .unwrap()
                .stdout,
            b"one\n"
        );
        parent.pause();
        // SAFETY: it only ignores the hangup that closing the terminal sends.
        unsafe { libc::signal(libc::SIGHUP, libc::SIG_IGN) };
    });
    let pid = idle.pid;
    idle.meanwhile(|| {
        needs("maintainer", "reader", || open(&format!("/proc/{pid}/mem"), libc::O_RDWR));
        needs("maintainer", "reader", || {
            open(&format!("/proc/{pid}/fd/0"), libc::O_RDONLY | libc::O_NOCTTY)
        });
        denied(ptrace::seize(pid, ptrace::Options::empty()));
        denied(open("/proc/1/mem", libc::O_RDWR));

        let name = fs::read_to_string("/tmp/terminal").unwrap();
        let terminal = open(&name, libc::O_RDWR | libc::O_NOCTTY).unwrap();
        needs("maintainer", "reader", || nix::unistd::read(&terminal, &mut [0]));
        needs("maintainer", "reader", || {
            ioctl(&terminal, libc::TIOCSTI as u32, c"x".as_ptr() as usize)
        });
        in_child(|| {
            nix::unistd::setsid().unwrap();
            denied(ioctl(&terminal, libc::TIOCSCTTY as u32, 1));
        });
        allowed(nix::unistd::write(&terminal, b"as wall does"));
    });
    idle.finish();
    sh("strace -o /dev/null true; sleep 100 & kill $!; useradd --create-home frank").succeeds();
}
