//! Notices when the files of time zones change.

use std::fs;
use std::os::fd::AsFd;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};
use rbac_host::zones;
use tokio::io::Interest;
use tokio::time::sleep;

use super::descriptors::watch;
use crate::daemon::Daemon;

/// An upgrade of tzdata replaces hundreds of files.
const PAUSE: Duration = Duration::from_secs(1);
/// Where inotify cannot be had, or the new rules could not be put in force.
const POLL: Duration = Duration::from_secs(60);
const CHANGES: AddWatchFlags = AddWatchFlags::IN_CLOSE_WRITE
    .union(AddWatchFlags::IN_MOVED_TO)
    .union(AddWatchFlags::IN_CREATE)
    .union(AddWatchFlags::IN_DELETE);

pub async fn follow(daemon: Rc<Daemon>) {
    loop {
        // Watching begins before the look, so that no change falls between the two.
        let watcher = crate::background::run(Watcher::new).await;
        let is_followed = crate::jobs::zones::follow(&daemon).await;
        let is_changed = match watcher {
            Ok(watcher) if is_followed => watcher.wait().await.is_ok(),
            _ => false,
        };
        sleep(if is_changed { PAUSE } else { POLL }).await;
    }
}

struct Watcher {
    inotify: Inotify,
    /// The directories in which only one name is of interest.
    parents: Vec<WatchDescriptor>,
}

impl Watcher {
    fn new() -> Result<Self> {
        let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?;
        let (local, directory) = (Path::new(zones::LOCAL), zones::directory());
        let parents = [local, &directory].into_iter().filter_map(Path::parent);
        let parents = parents.map(|it| inotify.add_watch(it, CHANGES)).collect::<Result<_, _>>()?;
        let mut left = vec![directory];
        while let Some(directory) = left.pop() {
            let Ok(entries) = fs::read_dir(&directory) else { continue };
            inotify.add_watch(&directory, CHANGES)?;
            let inner = entries.flatten().filter(|it| it.file_type().is_ok_and(|it| it.is_dir()));
            left.extend(inner.map(|entry| entry.path()));
        }
        Ok(Self { inotify, parents })
    }

    async fn wait(self) -> Result<()> {
        let events = watch(self.inotify.as_fd().try_clone_to_owned()?, Interest::READABLE)?;
        let (local, directory) = (Path::new(zones::LOCAL), zones::directory());
        let names = [local.file_name(), directory.file_name()];
        loop {
            let read = events.async_io(Interest::READABLE, |_| Ok(self.inotify.read_events()?));
            let mut batch = read.await?.into_iter();
            if batch.any(|it| !self.parents.contains(&it.wd) || names.contains(&it.name.as_deref()))
            {
                return Ok(());
            }
        }
    }
}
