//! Signs of life to systemd.

use std::rc::Rc;
use std::time::Duration;

use sd_notify::NotifyState;

use crate::daemon::Daemon;

/// Without systemd there is nobody to tell.
fn notify(state: NotifyState) {
    sd_notify::notify(false, &[state])
        .unwrap_or_else(|error| log::debug!("cannot notify systemd: {error}"));
}

pub fn ready() {
    notify(NotifyState::Ready);
}

/// It waits for the core, so a daemon that is stuck in a commit is restarted.
pub async fn feed_watchdog(daemon: Rc<Daemon>) {
    let mut microseconds = 0;
    while sd_notify::watchdog_enabled(false, &mut microseconds) {
        drop(daemon.core.lock().await);
        notify(NotifyState::Watchdog);
        tokio::time::sleep(Duration::from_micros(microseconds / 3)).await;
    }
}
