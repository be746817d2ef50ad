//! Keeps a process that runs `rbacd stand-by` once the daemon has gone, however that happens.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;

use crate::core::Alarm;
use crate::daemon::Daemon;

/// A shell is small, and `pidof rbacd` does not take it for a second daemon. Its output is this very program.
const SCRIPT: &str = "trap '' HUP INT TERM; read nothing; exec /proc/self/fd/1 stand-by";
const RETRY: Duration = Duration::from_secs(1);

pub async fn keep(daemon: Rc<Daemon>) {
    loop {
        if let Err(error) = post(&daemon).await {
            let message = format!("after a crash, `send` would not be checked: {error:#}");
            daemon.alarms.raise(Alarm::Sentry, message);
        }
        tokio::time::sleep(RETRY).await;
    }
}

/// Returns when someone has killed it.
async fn post(daemon: &Daemon) -> Result<()> {
    let (mut line, its_end) = UnixStream::pair()?;
    let its_end = its_end.into_std()?;
    its_end.set_nonblocking(false)?;
    let mut command = Command::new("/bin/sh");
    command.args(["-c", SCRIPT]).env_clear().current_dir("/").process_group(0);
    command.stdin(OwnedFd::from(its_end)).stdout(File::open("/proc/self/exe")?);
    // SAFETY: the claim only makes system calls. It takes no lock and allocates nothing.
    let mut sentry = unsafe { command.pre_exec(daemon.exemption.claim_later()?) }.spawn()?;
    drop(command);
    let detached = daemon.core.lock().await.stop_checking_sends();
    detached.unwrap_or_else(|error| log::warn!("cannot detach the check of `send`: {error:#}"));
    daemon.alarms.end(Alarm::Sentry);
    // It says nothing, so this waits for its end.
    let _ = line.read(&mut [0]).await?;
    Ok(sentry.wait().map(drop)?)
}
