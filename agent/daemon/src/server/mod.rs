//! The event loop. It sleeps until a client, the kernel, a signal or a deadline wakes it.

mod connection;
mod listener;
mod zones;

use std::cell::RefCell;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use rbac_host::mounts::MOUNT_TABLE;
use rbac_model::time::{Instant, SECOND};
use rbac_protocol::Request;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Notify;
use tokio::task::{LocalSet, spawn_local};

use crate::agent::{Agent, Failure};
use crate::supervision;
use crate::syscalls::is_readable;

/// Between two reads of a ring buffer, so that a flood of denials is taken in batches.
const RING_PAUSE: Duration = Duration::from_millis(5);

pub fn run(socket: &Path, start: impl FnOnce() -> Result<Agent, Failure>) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start the runtime")?;
    let guard = runtime.enter();
    // Before the start, so that a SIGHUP during it does not kill the daemon.
    let hangups = signal(SignalKind::hangup()).context("cannot handle signals")?;
    let agent = Rc::new(RefCell::new(start()?));
    let tasks = LocalSet::new();
    let served = tasks.block_on(&runtime, serve(socket, &agent, hangups));
    drop((tasks, guard));
    runtime.shutdown_background();
    if let Some(agent) = Rc::into_inner(agent) {
        agent.into_inner().stop();
    }
    Ok(served?)
}

async fn serve(socket: &Path, agent: &Rc<RefCell<Agent>>, hangups: Signal) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let changed = Rc::new(Notify::new());
    let mounts = watch(File::open(MOUNT_TABLE)?.into(), Interest::PRIORITY)?;
    agent.borrow_mut().resurvey();
    for descriptor in agent.borrow().descriptors()? {
        spawn_local(drain_ring(
            watch(descriptor, Interest::READABLE)?,
            agent.clone(),
            changed.clone(),
        ));
    }
    spawn_local(reload_on(hangups, agent.clone(), changed.clone()));
    spawn_local(zones::follow(agent.clone(), changed.clone()));
    let listener =
        listener::bind(socket).with_context(|| format!("cannot listen on {}", socket.display()))?;
    spawn_local(listener::accept(listener, agent.clone(), changed.clone()));
    spawn_local(supervision::feed_watchdog());
    supervision::ready();
    log::info!("listening on {}", socket.display());

    let timer =
        TimerFd::new(ClockId::CLOCK_REALTIME, TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC)?;
    let alarm = watch(timer.as_fd().try_clone_to_owned()?, Interest::READABLE)?;
    loop {
        let wakeup = agent.borrow().next_wakeup();
        if !arm(&timer, wakeup)? || agent.borrow().was_clock_set() {
            agent.borrow_mut().tick();
            tokio::task::yield_now().await;
            continue;
        }
        tokio::select! {
            () = changed.notified() => {}
            ready = alarm.readable() => {
                ready?.clear_ready();
                agent.borrow_mut().tick();
            }
            ready = mounts.ready(Interest::PRIORITY) => {
                ready?.clear_ready();
                agent.borrow_mut().tick();
                agent.borrow_mut().resurvey();
            }
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    log::info!("stopping; enforcement goes on until `rbacd unload`");
    Ok(std::fs::remove_file(socket)?)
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

async fn drain_ring(ring: AsyncFd<OwnedFd>, agent: Rc<RefCell<Agent>>, changed: Rc<Notify>) {
    while let Ok(mut ready) = ring.readable().await {
        ready.clear_ready();
        // The kernel signals only when the reader has caught up, so keep reading until it has.
        while is_readable(ring.as_fd()) {
            agent.borrow_mut().tick();
            changed.notify_one();
            tokio::time::sleep(RING_PAUSE).await;
        }
    }
}

fn watch(descriptor: OwnedFd, interest: Interest) -> std::io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: the `AsyncFd` owns the descriptor, so it stays open and the same while registered.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor, interest) }?)
}

async fn reload_on(mut hangups: Signal, agent: Rc<RefCell<Agent>>, changed: Rc<Notify>) {
    while hangups.recv().await.is_some() {
        let lookups =
            agent.borrow().lookups_for(&Request::Reload { trial: None, progress: false }, 0);
        match connection::look_up(lookups).await {
            Ok(accounts) => {
                agent.borrow_mut().tick();
                // The agent has logged it, and `status` shows it.
                let _ = agent.borrow_mut().reload(None, "SIGHUP", &accounts);
            }
            Err(error) => log::error!("the policy was not loaded: {error:#}"),
        }
        changed.notify_one();
    }
}
