//! The guest's clocks, and deadlines measured against them.

use std::time::Duration;

use jiff::Timestamp;
use nix::errno::Errno;
use nix::sys::time::TimeSpec;
use nix::time::{ClockId, clock_gettime, clock_settime};

use super::{Attempt, wait_until};

/// `2027-01-04T13:59:58Z`
pub fn set_clock(time: &str) {
    let time: Timestamp = time.parse().unwrap();
    clock_settime(
        ClockId::CLOCK_REALTIME,
        TimeSpec::new(time.as_second(), time.subsec_nanosecond().into()),
    )
    .unwrap();
}

pub fn boot_clock() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).unwrap().into()
}

/// Tries until it is denied. No attempt that began at `deadline` or later succeeded, and the
/// one that was denied ended no earlier.
#[track_caller]
pub fn closes_at<A: Attempt>(deadline: &str, attempt: impl FnMut() -> A) {
    let deadline: Timestamp = deadline.parse().unwrap();
    closes(deadline, deadline, Timestamp::now, attempt);
}

/// The same on the boot clock, for a deadline that is known only to lie between two readings.
#[track_caller]
pub fn closes_between<A: Attempt>(
    earliest: Duration,
    latest: Duration,
    attempt: impl FnMut() -> A,
) {
    // The daemon's clock may be this far from the kernel's.
    let doubt = Duration::from_millis(2);
    closes(earliest - doubt, latest + doubt, boot_clock, attempt);
}

#[track_caller]
fn closes<T: PartialOrd + std::fmt::Debug, A: Attempt>(
    earliest: T,
    latest: T,
    now: impl Fn() -> T,
    mut attempt: impl FnMut() -> A,
) {
    wait_until("the access is denied", || {
        let (began, errno, ended) = (now(), attempt().errno(), now());
        match errno {
            None => assert!(began < latest, "still allowed at {began:?}, past {latest:?}"),
            Some(Errno::EACCES) => {
                assert!(ended >= earliest, "denied at {ended:?}, before {earliest:?}")
            }
            Some(other) => panic!("failed with {other}"),
        }
        errno.is_some()
    });
}

/// The boot clock before and after `act`, each plus `seconds`.
pub fn deadline_from(seconds: u64, act: impl FnOnce()) -> (Duration, Duration) {
    let (before, (), after) = (boot_clock(), act(), boot_clock());
    (before + Duration::from_secs(seconds), after + Duration::from_secs(seconds))
}
