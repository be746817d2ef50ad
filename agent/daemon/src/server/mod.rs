//! The event loop. It sleeps until a client, the kernel, a signal or a deadline wakes it.

mod connection;
mod descriptors;
mod listener;
mod zones;

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use rbac_host::mounts::MOUNT_TABLE;
use rbac_terms::{Instant, SECOND};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::{JoinHandle, LocalSet, spawn_local};

use self::descriptors::watch;
use crate::cli::Arguments;
use crate::core::Alarm;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::fleet::Fleet;
use crate::jobs::{copies, reload, terminals};
use crate::syscalls::{is_readable, release_code};
use crate::{start, supervision};

/// Between two reads of a ring buffer, so that a flood of denials is taken in batches.
const RING_PAUSE: Duration = Duration::from_millis(5);
/// By then, the jobs that follow a start have usually ended.
const AFTERMATH: Duration = Duration::from_secs(2);

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start the runtime")?;
    let served = LocalSet::new().block_on(&runtime, async {
        // Before the start, so that a SIGHUP during it does not kill the daemon, and no mount is missed.
        let hangups = signal(SignalKind::hangup()).context("cannot handle signals")?;
        let mounts = File::open(MOUNT_TABLE).context("cannot watch the mounts")?;
        let (daemon, fleet) = start::start(arguments).await?;
        let served = serve(arguments, &daemon, fleet, hangups, mounts).await;
        copies::keep_links(&daemon).await;
        // The core is never released, so that no job commits any more.
        let mut core = daemon.core.lock().await;
        core.stop().await;
        std::mem::forget(core);
        Ok(served?)
    });
    runtime.shutdown_background();
    served
}

async fn serve(
    arguments: &Arguments,
    daemon: &Rc<Daemon>,
    fleet: Option<Rc<Fleet>>,
    hangups: Signal,
    mounts: File,
) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    spawn_local(follow_mounts(watch(mounts.into(), Interest::PRIORITY)?, daemon.clone()));
    for descriptor in daemon.core.lock().await.rings()? {
        spawn_local(drain_ring(watch(descriptor, Interest::READABLE)?, daemon.clone()));
    }
    spawn_local(reload_on(hangups, daemon.clone()));
    spawn_local(zones::follow(daemon.clone()));
    let socket = &arguments.socket;
    let listener =
        listener::bind(socket).with_context(|| format!("cannot listen on {}", socket.display()))?;
    spawn_local(listener::accept(listener, daemon.clone(), fleet));
    spawn_local(supervision::feed_watchdog(daemon.clone()));
    supervision::ready();
    spawn_local(async {
        tokio::time::sleep(AFTERMATH).await;
        release_code();
    });
    log::info!("listening on {}", socket.display());

    let timer =
        TimerFd::new(ClockId::CLOCK_REALTIME, TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC)?;
    let alarm = watch(timer.as_fd().try_clone_to_owned()?, Interest::READABLE)?;
    let mut rollback: Option<JoinHandle<()>> = None;
    loop {
        let mut core = daemon.core.lock().await;
        core.settle();
        if core.has_doubts() {
            daemon.must_survey.notify_one();
        }
        if core.have_events_changed() {
            daemon.must_copy.notify_one();
        }
        let reminders = core.take_reminders();
        if !reminders.is_empty() {
            spawn_local(terminals::tell(daemon.clone(), reminders));
        }
        if core.is_trial_over() && rollback.as_ref().is_none_or(JoinHandle::is_finished) {
            rollback = Some(spawn_local(end_trial(daemon.clone())));
        }
        if !arm(&timer, core.next_wakeup())? || core.was_clock_set() {
            core.tick().await;
            drop(core);
            tokio::task::yield_now().await;
            continue;
        }
        let settling = core.settling();
        drop(core);
        tokio::select! {
            () = daemon.changed.notified() => {}
            () = or_never(settling) => {}
            ready = alarm.readable() => {
                ready?.clear_ready();
                daemon.core.lock().await.tick().await;
            }
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    log::info!("stopping; enforcement goes on until `rbacd unload`");
    Ok(std::fs::remove_file(socket)?)
}

async fn or_never(event: Option<impl Future<Output = ()>>) {
    match event {
        Some(event) => event.await,
        None => std::future::pending().await,
    }
}

async fn end_trial(daemon: Rc<Daemon>) {
    reload::end_trial(&daemon).await;
    // One that has failed is not tried again at once.
    tokio::time::sleep(Duration::from_millis(500)).await;
}

/// The timer also fires when the clock is set. Returns false if that has happened already.
fn arm(timer: &TimerFd, at: Instant) -> Result<bool> {
    let at = TimeSpec::new((at.0 / SECOND).max(1), at.0.rem_euclid(SECOND));
    let flags = TimerSetTimeFlags::TFD_TIMER_ABSTIME | TimerSetTimeFlags::TFD_TIMER_CANCEL_ON_SET;
    match timer.set(Expiration::OneShot(at), flags) {
        Err(nix::errno::Errno::ECANCELED) => Ok(false),
        other => Ok(other.map(|()| true)?),
    }
}

async fn drain_ring(ring: AsyncFd<OwnedFd>, daemon: Rc<Daemon>) {
    while let Ok(mut ready) = ring.readable().await {
        ready.clear_ready();
        // The kernel signals only when the reader has caught up, so keep reading until it has.
        while is_readable(ring.as_fd()) {
            drop(daemon.current().await);
            // Accesses stay in their ring until the history has them.
            let is_stuck = daemon.alarms.has(Alarm::History);
            tokio::time::sleep(if is_stuck { 100 * RING_PAUSE } else { RING_PAUSE }).await;
        }
    }
}

async fn follow_mounts(table: AsyncFd<OwnedFd>, daemon: Rc<Daemon>) {
    loop {
        daemon.have_mounts_changed.set(true);
        daemon.must_survey.notify_one();
        let Ok(mut ready) = table.ready(Interest::PRIORITY).await else { return };
        ready.clear_ready();
    }
}

async fn reload_on(mut hangups: Signal, daemon: Rc<Daemon>) {
    while hangups.recv().await.is_some() {
        // A failure has been logged, and `status` shows it.
        drop(reload::begin_reload(&daemon, None, "SIGHUP").await);
    }
}
