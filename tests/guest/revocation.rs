//! Files that are already open, and the end of a session's processes.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use io_uring::{IoUring, opcode, squeue, types};
use nix::sys::uio::{preadv, pwritev};
use rbac_protocol::Open;

use crate::support::*;
use crate::syscall;

/// Every way to move data through one open file.
struct Routes {
    file: File,
    free: File,
    ring: IoUring,
    polled: IoUring,
}

impl Routes {
    fn open() -> Self {
        let [file, free] =
            ["secret/file", "open/file"].map(|path| open(path, libc::O_RDWR).unwrap());
        let polled = IoUring::builder().setup_sqpoll(10).build(2).unwrap();
        polled.submitter().register_files(&[file.as_raw_fd()]).unwrap();
        Self { file, free, ring: IoUring::new(2).unwrap(), polled }
    }

    #[track_caller]
    fn all_give(&mut self, expected: Option<Errno>) {
        let (file, free) = (self.file.as_raw_fd(), self.free.as_raw_fd());
        let (reader, writer) = io::pipe().unwrap();
        io::Write::write_all(&mut &writer, b"t").unwrap();
        let mut byte = *b"t";
        let mut offsets = [0i64; 8];
        let at = |index: usize, offsets: &mut [i64; 8]| &raw mut offsets[index];
        let ring_read = opcode::Read::new(types::Fd(file), byte.as_mut_ptr(), 1).build();
        let ring_write = opcode::Write::new(types::Fd(file), byte.as_ptr(), 1).build();
        let fixed_read = opcode::Read::new(types::Fixed(0), byte.as_mut_ptr(), 1).build();
        let fixed_write = opcode::Write::new(types::Fixed(0), byte.as_ptr(), 1).build();
        let outcomes = [
            ("read", io::Read::read(&mut self.file, &mut [0]).errno()),
            ("write", io::Write::write(&mut self.file, b"h").errno()),
            ("pwrite", self.file.write_at(b"t", 0).errno()),
            ("preadv", preadv(&self.file, &mut [IoSliceMut::new(&mut [0])], 0).errno()),
            ("pwritev", pwritev(&self.file, &[IoSlice::new(b"t")], 0).errno()),
            ("sendfile from", syscall!(SYS_sendfile, free, file, at(0, &mut offsets), 1).errno()),
            ("sendfile to", syscall!(SYS_sendfile, file, free, at(1, &mut offsets), 1).errno()),
            (
                "splice from",
                syscall!(SYS_splice, file, at(2, &mut offsets), writer.as_raw_fd(), 0, 1, 0)
                    .errno(),
            ),
            (
                "splice to",
                syscall!(SYS_splice, reader.as_raw_fd(), 0, file, at(3, &mut offsets), 1, 0)
                    .errno(),
            ),
            (
                "copy from",
                syscall!(
                    SYS_copy_file_range,
                    file,
                    at(4, &mut offsets),
                    free,
                    at(5, &mut offsets),
                    1,
                    0
                )
                .errno(),
            ),
            (
                "copy to",
                syscall!(
                    SYS_copy_file_range,
                    free,
                    at(6, &mut offsets),
                    file,
                    at(7, &mut offsets),
                    1,
                    0
                )
                .errno(),
            ),
            ("mmap", map(&self.file, libc::PROT_READ, libc::MAP_PRIVATE).and_then(unmap).errno()),
            ("io_uring read", through_ring(&mut self.ring, &ring_read).errno()),
            ("io_uring write", through_ring(&mut self.ring, &ring_write).errno()),
            (
                "io_uring worker read",
                through_ring(&mut self.ring, &ring_read.flags(squeue::Flags::ASYNC)).errno(),
            ),
            (
                "io_uring worker write",
                through_ring(&mut self.ring, &ring_write.flags(squeue::Flags::ASYNC)).errno(),
            ),
            ("SQPOLL read", through_ring(&mut self.polled, &fixed_read).errno()),
            ("SQPOLL write", through_ring(&mut self.polled, &fixed_write).errno()),
        ];
        let wrong: Vec<_> = outcomes.iter().filter(|(_, errno)| *errno != expected).collect();
        assert!(wrong.is_empty(), "expected {expected:?}, but got {wrong:?}");
    }
}

fn stops_open_files(revoke: impl FnOnce()) {
    in_session("root", &["writer"], || {
        let mut routes = Routes::open();
        routes.all_give(None);
        revoke();
        routes.all_give(Some(Errno::EACCES));
    });
}

#[test]
fn deactivation_stops_open_files_and_activation_brings_them_back() {
    let _test = Test::standard();
    stops_open_files(|| deactivate(&["writer"]));
    in_session("ann", &["writer"], || {
        let mut routes = Routes::open();
        deactivate(&["writer"]);
        activate(&["writer"]);
        routes.all_give(None);
    });
}

#[test]
fn a_windows_end_stops_open_files() {
    let test = Test::with_files();
    set_clock("2027-01-04T10:00:00Z");
    test.load(&format!(
        "timezone = 'UTC'\n{}",
        STANDARD.replace("writer   = {", "writer = { when = '09:00-14:00',")
    ));
    stops_open_files(|| set_clock("2027-01-04T14:00:00Z"));
}

#[test]
fn a_reload_stops_open_files() {
    let test = Test::standard();
    stops_open_files(|| drop(test.load(&STANDARD.replace(r#"["read", "write"]"#, "[]"))));
}

#[test]
fn a_file_opened_before_it_was_governed_is_governed() {
    let test = Test::with_files();
    let file = File::open("secret/file").unwrap();
    allowed(peek(&file));
    test.load(STANDARD);
    needs("reader", "runner", || peek(&file));
}

#[test]
fn an_inherited_or_passed_descriptor_gives_only_the_receivers_rights() {
    let _test = Test::standard();
    in_session("ann", &["reader"], || {
        sh("rbacctl run --role runner -- cat < secret/file").gets_denied();
        sh("rbacctl run --role reader -- cat < secret/file").succeeds().says(CONTENT);
    });
    let sender = spawn_in("ann", &["writer"], |parent| {
        send_file(&parent.0, &open("secret/file", libc::O_RDWR).unwrap())
    });
    let passed = receive_file(&sender.channel);
    needs("reader", "runner", || peek(&passed));
    needs("writer", "reader", || passed.write_at(b"t", 0));
}

#[test]
fn without_revalidation_only_opens_are_checked() {
    let test = Test::with_files();
    test.load(&format!("revalidate = false\n{STANDARD}"));
    in_session("root", &["reader"], || {
        let file = File::open("secret/file").unwrap();
        deactivate(&["reader"]);
        denied(File::open("secret/file"));
        wait_until("the hook is detached", || peek(&file).is_ok());
        test.load(STANDARD);
        denied(peek(&file));
    });
}

#[test]
fn a_role_that_kills_on_expiry_ends_all_of_its_session() {
    let test = Test::with_files();
    test.load(&STANDARD.replace("loader   = {", "loader = { on_expiry = 'kill',"));
    let waiting = |role| {
        spawn_in("ann", &[role], |parent| {
            let _grandchild = spawn(Parent::pause);
            parent.pause();
        })
    };
    let (mut spared, mut killed) = (waiting("reader"), waiting("loader"));
    killed.arrives();
    spared
        .meanwhile(|| ["reader", "loader"].map(|role| ctl(&format!("disable {role}")).succeeds()));
    spared.finish();
    killed.gets_killed();
    wait_until("all its processes are gone", || json("sessions") == serde_json::json!([]));
}

#[test]
fn giving_a_role_up_does_not_kill_but_its_time_running_out_does() {
    let test = Test::with_files();
    test.load(&STANDARD.replace("loader   = {", "loader = { on_expiry = 'kill',"));
    ctl_as("ann", "run --role loader -- sh -c 'rbacctl deactivate loader; echo alive'")
        .succeeds()
        .says("alive");
    // The loop is a child's, since a shell that is refused a fork exits before it can be killed.
    let script = "(sleep 600 & while :; do /bin/true; done) & exec sleep 600";
    ctl_as("ann", &format!("run --role loader --for 1s -- sh -c '{script}'")).exits(-1);
}

#[test]
fn a_process_cannot_leave_a_thread_behind_in_its_session() {
    let _test = Test::standard();
    in_session("ann", &["reader"], || {
        let _thread = std::thread::spawn(std::thread::park);
        let refused =
            client().call::<serde_json::Value>(rbac_protocol::Request::Open(Open::default()));
        assert!(refused.unwrap_err().to_string().contains("other threads"));
    });
}
