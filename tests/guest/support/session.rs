//! Running part of a test in a forked child, in a session of its own.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::unistd::{ForkResult, Gid, Pid, Uid, fork, pipe2, setgid, setgroups, setuid};
use rbac_protocol::{Client, Open, Request};
use rbac_terms::Wanted;
use serde_json::Value;

use super::uid_of;

pub fn client() -> Client {
    Client { socket: rbac_protocol::DEFAULT_SOCKET.into(), patience: None }
}

pub fn roles(names: &[&str]) -> Wanted {
    Wanted { roles: names.iter().map(|name| (*name).into()).collect(), ..Wanted::default() }
}

/// Moves this process, which is root's, to a new session, and returns its id.
#[track_caller]
pub fn enter(user: &str, names: &[&str]) -> u64 {
    enter_with(user, Open { roles: roles(names), ..Open::default() })
}

#[track_caller]
pub fn enter_with(user: &str, open: Open) -> u64 {
    let uid = uid_of(user);
    let session: Value =
        client().call(Request::Open(Open { user: Some(user.into()), ..open })).unwrap();
    become_uid(uid);
    session["id"].as_u64().unwrap()
}

pub fn become_uid(uid: u32) {
    if uid != 0 {
        setgroups(&[]).and(setgid(Gid::from_raw(100))).and(setuid(Uid::from_raw(uid))).unwrap();
        // As after an exec. Otherwise Unix itself would keep others out of this process.
        nix::sys::prctl::set_dumpable(true).unwrap();
    }
}

#[track_caller]
pub fn activate(names: &[&str]) {
    client().call::<Value>(Request::Activate { roles: roles(names), session: None }).unwrap();
}

#[track_caller]
pub fn deactivate(names: &[&str]) {
    client()
        .call::<Value>(Request::Deactivate { roles: roles(names).roles, session: None })
        .unwrap();
}

pub fn active_roles() -> Vec<String> {
    let whoami: Value = client().call(Request::Whoami).unwrap();
    whoami["session"]["active"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["role"].as_str().unwrap().to_owned())
        .collect()
}

#[track_caller]
pub fn in_session(user: &str, names: &[&str], body: impl FnOnce()) {
    spawn_in(user, names, |_| body()).finish();
}

#[track_caller]
pub fn in_child(body: impl FnOnce()) {
    spawn(|_| body()).finish();
}

/// Returns once the child is in its session.
#[track_caller]
pub fn spawn_in(user: &str, names: &[&str], body: impl FnOnce(&mut Parent)) -> Child {
    let mut child = spawn(|parent| {
        enter(user, names);
        parent.0.write_all(b".").unwrap();
        body(parent);
    });
    child.arrives();
    child
}

pub fn spawn(body: impl FnOnce(&mut Parent)) -> Child {
    let (ours, theirs) = UnixStream::pair().unwrap();
    let (complaints, complain) = pipe2(nix::fcntl::OFlag::O_CLOEXEC).unwrap();
    // SAFETY: the tests run one at a time, and none has a second thread when it forks.
    match unsafe { fork() }.unwrap() {
        ForkResult::Parent { child } => {
            Child { pid: child, channel: ours, complaints: complaints.into(), is_reaped: false }
        }
        ForkResult::Child => {
            drop(ours);
            let complain = File::from(complain);
            std::panic::set_hook(Box::new(move |panic| drop(writeln!(&complain, "{panic}"))));
            let outcome = catch_unwind(AssertUnwindSafe(|| body(&mut Parent(theirs))));
            // SAFETY: it ends the process, without the destructors that belong to the parent.
            unsafe { libc::_exit(outcome.is_err().into()) }
        }
    }
}

pub struct Parent(pub UnixStream);

impl Parent {
    /// Waits until the parent has called [`Child::meanwhile`] and that has returned.
    pub fn pause(&mut self) {
        self.0.write_all(b".").unwrap();
        self.0.read_exact(&mut [0]).unwrap();
    }

    /// For a loop that runs until [`Child::resume`].
    pub fn has_spoken(&self) -> bool {
        use std::os::fd::AsFd;

        use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
        poll(&mut [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0)
    }
}

pub struct Child {
    pub pid: Pid,
    pub channel: UnixStream,
    complaints: File,
    is_reaped: bool,
}

impl Child {
    /// Runs `act` while the child is in [`Parent::pause`].
    #[track_caller]
    pub fn meanwhile<T>(&mut self, act: impl FnOnce() -> T) -> T {
        self.arrives();
        let result = act();
        self.resume();
        result
    }

    #[track_caller]
    pub fn arrives(&mut self) {
        if self.channel.read_exact(&mut [0]).is_err() {
            let status = self.wait();
            panic!("the child ended early, with {status:?}");
        }
    }

    pub fn resume(&mut self) {
        // If it has failed, the next wait says how.
        let _ = self.channel.write_all(b".");
    }

    #[track_caller]
    pub fn finish(mut self) {
        assert_eq!(self.wait(), WaitStatus::Exited(self.pid, 0));
    }

    #[track_caller]
    pub fn gets_killed(mut self) {
        let has_ended = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        super::wait_until("it has ended", || {
            waitid(Id::Pid(self.pid), has_ended) != Ok(WaitStatus::StillAlive)
        });
        assert_eq!(self.wait(), WaitStatus::Signaled(self.pid, Signal::SIGKILL, false));
    }

    #[track_caller]
    pub fn wait(&mut self) -> WaitStatus {
        let status = waitpid(self.pid, None).unwrap();
        self.is_reaped = true;
        if status == WaitStatus::Exited(self.pid, 1) {
            let mut complaint = vec![0; 1 << 16];
            let length = self.complaints.read(&mut complaint).unwrap();
            panic!("in a child: {}", String::from_utf8_lossy(&complaint[..length]));
        }
        status
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if !self.is_reaped {
            let _ = kill(self.pid, Signal::SIGKILL).and_then(|()| waitpid(self.pid, None));
        }
    }
}
