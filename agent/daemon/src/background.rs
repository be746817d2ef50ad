//! Slow work, on a thread of its own that gives way to the core's.

use anyhow::{Context, Result};
use tokio::sync::oneshot;

/// The work goes on even if nobody waits for it any more.
pub async fn run<T, E>(work: impl FnOnce() -> Result<T, E> + Send + 'static) -> Result<T, E>
where
    T: Send + 'static,
    E: From<anyhow::Error> + Send + 'static,
{
    let (reply, outcome) = oneshot::channel();
    let thread = std::thread::Builder::new().name("background".into()).spawn(move || {
        crate::syscalls::lower_priority(10);
        drop(reply.send(work()));
    });
    thread.context("cannot start a thread")?;
    outcome.await.context("a thread has panicked")?
}

/// Freeing a large policy takes as long as many logins. The memory goes back to the system.
pub async fn discard(value: impl Send + 'static) {
    let freed: Result<()> = run(move || {
        drop(value);
        crate::syscalls::release_freed_memory();
        Ok(())
    })
    .await;
    freed.unwrap_or_else(|error| log::debug!("{error:#}"));
}
