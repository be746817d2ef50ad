//! Every operation needs its right: `read`, `write`, `append` or `execute`.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt, chown, symlink};
use std::process::Command;

use io_uring::{IoUring, opcode, squeue, types};
use libc::{
    MAP_PRIVATE, MAP_SHARED, O_APPEND, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY, PROT_EXEC, PROT_NONE,
    PROT_READ, PROT_WRITE,
};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};

use crate::support::*;
use crate::syscall;

const RWF_NOAPPEND: i32 = 0x20;
const PUNCH: i32 = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;

#[track_caller]
fn needs_write<A: Attempt>(attempt: impl Fn() -> A) {
    needs("writer", "appender", attempt);
}

/// Opened with a role that may, so that only the operation itself is on trial.
fn opened(path: &str, flags: i32) -> File {
    let opener =
        spawn_in("root", &["writer"], |parent| send_file(&parent.0, &open(path, flags).unwrap()));
    receive_file(&opener.channel)
}

#[test]
fn making_and_removing_names_needs_write() {
    let _test = Test::standard();
    needs("appender", "reader", || File::create_new("secret/new"));
    needs_write(|| fs::create_dir("secret/directory"));
    needs_write(|| nix::unistd::mkfifo("secret/fifo", nix::sys::stat::Mode::S_IRWXU));
    needs_write(|| {
        syscall!(SYS_mknodat, libc::AT_FDCWD, c"secret/null".as_ptr(), libc::S_IFCHR | 0o666, 0x103)
    });
    needs_write(|| std::os::unix::net::UnixListener::bind("secret/socket"));
    needs_write(|| symlink("file", "secret/symlink"));
    needs_write(|| fs::hard_link("secret/file", "secret/link"));
    needs_write(|| fs::rename("secret/link", "secret/directory/link"));
    needs_write(|| fs::remove_file("secret/directory/link"));
    needs_write(|| fs::remove_dir("secret/directory"));
    needs("reader", "runner", || open("secret/fifo", O_RDONLY | libc::O_NONBLOCK));
}

#[test]
fn every_way_of_truncating_needs_write() {
    let _test = Test::standard();
    let file = opened("secret/file", O_WRONLY);
    needs_write(|| nix::unistd::truncate("secret/file", 5));
    needs_write(|| file.set_len(3));
    needs_write(|| syscall!(SYS_fallocate, file.as_raw_fd(), 0, 0, 8192));
    needs_write(|| open("secret/file", O_RDONLY | O_TRUNC));
    needs_write(|| open("secret/file", O_WRONLY | O_APPEND | O_TRUNC));
}

#[test]
fn changing_attributes_needs_write() {
    let _test = Test::standard();
    let file = opened("secret/file", O_RDONLY);
    let (path, name) = (c"secret/file".as_ptr(), c"user.note".as_ptr());
    needs_write(|| fs::set_permissions("secret/file", fs::Permissions::from_mode(0o644)));
    needs_write(|| file.set_permissions(fs::Permissions::from_mode(0o666)));
    needs_write(|| chown("secret/file", Some(1), None));
    needs_write(|| file.set_modified(std::time::UNIX_EPOCH));
    needs_write(|| syscall!(SYS_utimensat, libc::AT_FDCWD, path, 0, 0));
    needs_write(|| syscall!(SYS_setxattr, path, name, name, 4, 0));
    needs("reader", "runner", || syscall!(SYS_getxattr, path, name, 0, 0));
    needs_write(|| syscall!(SYS_removexattr, path, name));
    for script in
        ["setfacl -m u:ann:r secret/file", "setfacl -d -m u:ann:r secret", "setfacl -k secret"]
    {
        in_session("root", &["appender"], || drop(sh(script).gets_denied()));
        in_session("root", &["writer"], || drop(sh(script).succeeds()));
    }
}

#[test]
fn attribute_ioctls_need_write_even_on_a_descriptor_for_reading() {
    const FS_IOC_FSGETXATTR: usize = 0x801c_581f;
    const FS_IOC_FSSETXATTR: usize = 0x401c_5820;
    let _test = Test::standard();
    let file = opened("secret/file", O_RDONLY);
    for (get, set) in [
        (libc::FS_IOC_GETFLAGS as usize, libc::FS_IOC_SETFLAGS as usize),
        (FS_IOC_FSGETXATTR, FS_IOC_FSSETXATTR),
    ] {
        let ioctl = |request: usize, buffer: &mut [u32; 8]| {
            syscall!(SYS_ioctl, file.as_raw_fd(), request, buffer.as_mut_ptr())
        };
        needs("reader", "runner", || ioctl(get, &mut [0; 8]));
        needs_write(|| {
            let mut attributes = [0; 8];
            ioctl(get, &mut attributes).and_then(|_| ioctl(set, &mut attributes))
        });
    }
}

#[test]
fn swapping_extents_is_refused_on_a_filesystem_with_objects() {
    const EXT4_IOC_MOVE_EXT: usize = 0xc028_660f;
    let test = Test::with_files();
    let swap = |donor: &str| {
        let (own, donor) =
            (open("open/file", O_RDWR).unwrap(), open(donor, O_WRONLY | O_APPEND).unwrap());
        let mut request = [(donor.as_raw_fd() as u64) << 32, 0, 0, 1, 0];
        syscall!(SYS_ioctl, own.as_raw_fd(), EXT4_IOC_MOVE_EXT, request.as_mut_ptr())
    };
    nix::unistd::sync();
    allowed(swap("secret/file"));
    test.load(STANDARD);
    in_session("root", &["appender"], || denied(swap("secret/file")));
}

#[test]
fn a_reflink_needs_read_on_its_source_and_write_on_its_target() {
    for kind in ["xfs", "btrfs"] {
        let test = Test::new();
        test.mount(kind, "disk");
        put("disk/secret/file");
        put("disk/free");
        test.load(&STANDARD.replace("$D/secret", "$D/disk/secret"));
        let (governed, free) =
            (opened("disk/secret/file", O_RDWR), open("disk/free", O_RDWR).unwrap());
        needs("reader", "runner", || {
            syscall!(SYS_ioctl, free.as_raw_fd(), libc::FICLONE, governed.as_raw_fd())
        });
        needs_write(|| syscall!(SYS_ioctl, governed.as_raw_fd(), libc::FICLONE, free.as_raw_fd()));
    }
}

#[test]
fn listing_and_watching_need_read_but_stat_does_not() {
    let _test = Test::standard();
    let directory = opened("secret", O_RDONLY);
    needs("reader", "runner", || fs::read_dir("secret"));
    needs("reader", "runner", || {
        let mut entries = [0u8; 512];
        syscall!(SYS_getdents64, directory.as_raw_fd(), entries.as_mut_ptr(), entries.len())
    });
    needs("reader", "runner", || {
        Inotify::init(InitFlags::empty())?.add_watch("secret", AddWatchFlags::IN_CREATE)
    });
    needs("reader", "runner", || syscall!(SYS_openat, libc::AT_FDCWD, c"secret/file".as_ptr(), 3));
    allowed(fs::metadata("secret/file"));
}

#[test]
fn append_creates_files_and_adds_to_their_end() {
    let _test = Test::standard();
    in_session("ann", &["appender"], || {
        sh("echo one >> secret/file; echo two > secret/new; echo three >> secret/new; cp open/file secret/copy").succeeds();
        assert_eq!(fs::read_to_string("secret/file").unwrap(), format!("{CONTENT}one\n"));
        assert_eq!(fs::read_to_string("secret/new").unwrap(), "two\nthree\n");
        sh("echo again > secret/new").gets_denied();

        let mut created = File::create_new("secret/own").unwrap();
        created.write_all(b"first").unwrap();
        denied(created.write_at(b"x", 0));
        created.rewind().unwrap();
        denied(created.write(b"x"));
    });
}

fn write_without_append(file: &File) -> nix::Result<usize> {
    let part = libc::iovec { iov_base: c"x".as_ptr().cast_mut().cast(), iov_len: 1 };
    syscall!(SYS_pwritev2, file.as_raw_fd(), &raw const part, 1, 0, 0, RWF_NOAPPEND)
}

#[test]
fn append_cannot_overwrite() {
    let _test = Test::standard();
    let appending = || open("secret/file", O_RDWR | O_APPEND);
    let with_ring = |request: fn(types::Fd) -> squeue::Entry, flags| {
        let file = appending()?;
        Ok::<_, std::io::Error>(through_ring(
            &mut IoUring::new(2)?,
            &request(types::Fd(file.as_raw_fd())).flags(flags),
        )?)
    };
    needs_write(|| open("secret/file", O_WRONLY));
    needs_write(|| {
        appending().and_then(|file| Ok(syscall!(SYS_fcntl, file.as_raw_fd(), libc::F_SETFL, 0)?))
    });
    needs_write(|| {
        appending().and_then(|file| Ok(map(&file, PROT_READ | PROT_WRITE, MAP_SHARED)?))
    });
    needs_write(|| {
        appending().and_then(|file| Ok(protect(map(&file, PROT_READ, MAP_SHARED)?, PROT_WRITE)?))
    });
    in_session("root", &["appender"], || {
        let file = appending().unwrap();
        // Linux 6.1 does not have the flag.
        assert!(matches!(write_without_append(&file), Err(Errno::EACCES | Errno::EOPNOTSUPP)));
        let overwrite =
            |fd| opcode::Write::new(fd, c"x".as_ptr().cast(), 1).rw_flags(RWF_NOAPPEND).build();
        assert!(matches!(
            with_ring(overwrite, squeue::Flags::empty()).errno(),
            Some(Errno::EACCES | Errno::EOPNOTSUPP)
        ));
        allowed(read("secret/file"));
    });
    in_session("root", &["writer"], || {
        assert!(matches!(
            write_without_append(&appending().unwrap()),
            Ok(1) | Err(Errno::EOPNOTSUPP)
        ));
    });
    needs_write(|| {
        appending().and_then(|file| {
            Ok(syscall!(SYS_madvise, map(&file, PROT_READ, MAP_SHARED)?, 4096, libc::MADV_REMOVE)?)
        })
    });
    needs_write(|| {
        appending().and_then(|file| Ok(syscall!(SYS_fallocate, file.as_raw_fd(), PUNCH, 0, 4096)?))
    });
    needs_write(|| {
        with_ring(|fd| opcode::Fallocate::new(fd, 4096).mode(PUNCH).build(), squeue::Flags::ASYNC)
    });
    needs_write(|| appending().and_then(|file| file.set_len(0)));
}

fn with_programs() -> Test {
    let test = Test::with_files();
    sh("cp /bin/true secret/program; printf '#!/bin/sh\\ntrue\\n' > secret/script; chmod +x secret/script").succeeds();
    test.load(STANDARD);
    test
}

fn run(program: &str) -> std::io::Result<()> {
    Command::new(program).status().map(|status| assert!(status.success()))
}

#[test]
fn execute_alone_runs_a_binary_and_does_not_read_it() {
    let _test = with_programs();
    needs("runner", "writer", || run("secret/program"));
    in_session("root", &["runner"], || denied(File::open("secret/program")));
    let handle = open("secret/program", libc::O_PATH).unwrap();
    let by_descriptor = || {
        let arguments = [c"true".as_ptr(), std::ptr::null()];
        syscall!(
            SYS_execveat,
            handle.as_raw_fd(),
            c"".as_ptr(),
            arguments.as_ptr(),
            0,
            libc::AT_EMPTY_PATH
        )
    };
    needs("runner", "writer", by_descriptor);
}

#[test]
fn a_script_and_the_dynamic_loader_need_execute_and_read() {
    let _test = with_programs();
    needs("loader", "writer", || run("secret/script"));
    let through_loader = &format!("{} secret/program", loader());
    in_session("root", &["writer"], || {
        drop(sh(through_loader).exits(127).says("failed to map segment"))
    });
    in_session("root", &["loader"], || drop(sh(through_loader).succeeds()));
}

#[test]
fn an_executable_mapping_needs_execute() {
    let _test = with_programs();
    let file = opened("secret/program", O_RDONLY);
    needs("loader", "writer", || map(&file, PROT_READ | PROT_EXEC, MAP_PRIVATE));
    needs("loader", "writer", || {
        protect(map(&file, PROT_READ, MAP_PRIVATE)?, PROT_READ | PROT_EXEC)
    });
    needs("reader", "runner", || map(&file, PROT_NONE, MAP_PRIVATE));
    needs("loader", "writer", || {
        syscall!(SYS_personality, libc::READ_IMPLIES_EXEC).unwrap();
        map(&file, PROT_READ, MAP_PRIVATE)
    });
}

#[test]
fn git_tar_rsync_vim_and_sqlite3_work_inside_an_object() {
    let _test = Test::standard();
    let script = "
        export HOME=/tmp; mkdir -p secret/repo/sub; cd secret/repo; echo one > sub/a
        git init -q; git add .; git -c user.name=a -c user.email=a@b commit -qm first
        git gc -q; git clone -q . ../clone; git fsck; cd ..
        tar -czf all.tgz repo; mkdir out; tar -xzf all.tgz -C out
        rsync -aHX out/ synced/; rsync -a ../open/ synced/
        vim -u NONE -es -c 'set swapfile writebackup' -c 's/one/two/' -c wq synced/repo/sub/a
        sqlite3 db 'pragma journal_mode=wal; create table t(x); insert into t values (41); update t set x=x+1; vacuum'
        echo $(cat clone/sub/a synced/repo/sub/a) $(sqlite3 db 'pragma mmap_size=65536' 'select x from t' | tail -1)";
    in_session("ann", &["writer"], || {
        assert_eq!(sh(script).succeeds().says("one two 42").stderr, "")
    });
    sh("cat secret/db").gets_denied();
}
