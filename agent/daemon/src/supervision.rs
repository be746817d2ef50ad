//! Signs of life: to systemd, and to a client that watches a long scan.

use std::cell::RefCell;
use std::io::Write;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rbac_protocol::Progress;
use sd_notify::NotifyState;

const REPORT_INTERVAL: Duration = Duration::from_millis(200);
const START_EXTENSION_MICROSECONDS: u32 = 90_000_000;

struct Scan {
    progress: Progress,
    reported: Instant,
    watcher: Option<UnixStream>,
}

thread_local! {
    static SCAN: RefCell<Scan> = RefCell::new(Scan { progress: Progress { scanned: 0, at_most: 0 }, reported: Instant::now(), watcher: None });
}

/// Without systemd there is nobody to tell.
fn notify(states: &[NotifyState]) {
    sd_notify::notify(false, states)
        .unwrap_or_else(|error| log::debug!("cannot notify systemd: {error}"));
}

pub fn ready() {
    notify(&[NotifyState::Ready]);
}

/// Runs on the main thread, so a daemon that is stuck there is restarted.
pub async fn feed_watchdog() {
    let mut microseconds = 0;
    while sd_notify::watchdog_enabled(false, &mut microseconds) {
        notify(&[NotifyState::Watchdog]);
        tokio::time::sleep(Duration::from_micros(microseconds / 3)).await;
    }
}

/// Any scan that `act` makes reports its progress to `watcher`.
pub fn watched_by<T>(watcher: Option<BorrowedFd>, act: impl FnOnce() -> T) -> T {
    SCAN.with_borrow_mut(|scan| {
        scan.watcher = watcher.and_then(|it| it.try_clone_to_owned().ok()).map(UnixStream::from)
    });
    let result = act();
    SCAN.with_borrow_mut(|scan| scan.watcher = None);
    result
}

pub fn expect(at_most: u64) {
    SCAN.with_borrow_mut(|scan| {
        (scan.progress, scan.reported) = (Progress { scanned: 0, at_most }, Instant::now())
    });
}

pub fn scanned_one() {
    SCAN.with_borrow_mut(|scan| {
        scan.progress.scanned += 1;
        if !scan.progress.scanned.is_multiple_of(256) || scan.reported.elapsed() < REPORT_INTERVAL {
            return;
        }
        scan.reported = Instant::now();
        notify(&[
            NotifyState::Watchdog,
            NotifyState::ExtendTimeoutUsec(START_EXTENSION_MICROSECONDS),
        ]);
        // The socket does not block, and a line this short is sent whole or not at all.
        if let (Some(watcher), Ok(line)) =
            (&mut scan.watcher, serde_json::to_string(&scan.progress))
        {
            let _ = watcher.write(format!("{line}\n").as_bytes());
        }
    });
}
