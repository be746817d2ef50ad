//! Assertions on what the kernel answered.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;

use super::{CONTENT, in_session};

/// Generous, for a loaded machine that emulates. A passing test never waits this long.
pub const PATIENCE: Duration = Duration::from_secs(180);

pub trait Attempt {
    fn errno(self) -> Option<Errno>;
}

impl<T> Attempt for io::Result<T> {
    fn errno(self) -> Option<Errno> {
        self.err()
            .map(|error| Errno::from_raw(error.raw_os_error().unwrap_or_else(|| panic!("{error}"))))
    }
}

impl<T> Attempt for nix::Result<T> {
    fn errno(self) -> Option<Errno> {
        self.err()
    }
}

#[track_caller]
pub fn allowed(attempt: impl Attempt) {
    assert_eq!(attempt.errno(), None, "it should have been allowed");
}

#[track_caller]
pub fn denied(attempt: impl Attempt) {
    fails(Errno::EACCES, attempt);
}

#[track_caller]
pub fn fails(errno: Errno, attempt: impl Attempt) {
    assert_eq!(attempt.errno(), Some(errno));
}

/// Reads a file and checks that what comes back is its content.
pub fn read(path: impl AsRef<Path>) -> io::Result<()> {
    std::fs::read_to_string(path).map(|text| assert_eq!(text, CONTENT))
}

/// `attempt` is denied to root with no session and with the role `lesser`, and works with `role`.
#[track_caller]
pub fn needs<A: Attempt>(role: &str, lesser: &str, attempt: impl Fn() -> A) {
    let place = std::panic::Location::caller();
    let expect = |errno, who: &str| assert_eq!(attempt().errno(), errno, "{who}, at {place}");
    super::in_child(|| expect(Some(Errno::EACCES), "with no session"));
    in_session("root", &[lesser], || expect(Some(Errno::EACCES), lesser));
    in_session("root", &[role], || expect(None, role));
}

#[track_caller]
pub fn is_governed(path: impl AsRef<Path>) {
    needs("reader", "runner", || read(&path));
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn as_writer(script: &str) {
    in_session("root", &["writer"], || drop(super::sh(script).succeeds()));
}
