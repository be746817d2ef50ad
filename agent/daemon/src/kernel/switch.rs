//! Switches the hooks to another image. That takes one store, but the kernel then keeps the caller
//! for tens of milliseconds, so a thread of its own makes the call.

use std::os::fd::AsFd;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, anyhow};
use aya::maps::{ArrayOfMaps, IterableMap, Map, MapData};
use tokio::sync::watch;

use super::mapped::{Mapped, Pages};

type Outer = ArrayOfMaps<MapData, Pages>;

pub struct Switch {
    outer: Outer,
    /// Of the same map, for the threads.
    spare: MapData,
}

/// A switch that has taken effect, while hooks that began before it may still be running.
pub struct Settling {
    thread: Option<JoinHandle<Result<()>>>,
    /// Closed when the thread ends.
    pub ended: watch::Receiver<()>,
}

fn duplicate(map: &MapData) -> Result<MapData> {
    Ok(MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)?)
}

impl Switch {
    pub fn new(map: MapData) -> Result<Self> {
        Ok(Self { spare: duplicate(&map)?, outer: Map::ArrayOfMaps(map).try_into()? })
    }

    /// Returns as soon as new hooks use `image`. The last switch must have settled.
    ///
    /// The first store is the switch, and returns once every hook that began before it has ended.
    /// Until then those hooks find their image in the second place.
    ///
    /// It also waits for any move of a dentry that began under the old image. The second store then
    /// waits for the hooks that may have seen a name from before that move. Only after both may
    /// places be remembered.
    pub fn to(&self, image: &Mapped) -> Result<Settling> {
        let mut outer: Outer = Map::ArrayOfMaps(duplicate(&self.spare)?).try_into()?;
        let pages: Pages = Map::Array(duplicate(image.pages.map())?).try_into()?;
        let (alive, ended) = watch::channel(());
        let thread = thread::Builder::new().name("switch".into()).spawn(move || {
            let _alive = alive;
            outer.set(0, &pages, 0).context("cannot install the image")?;
            outer.set(1, &pages, 0).context("cannot release the old image")
        })?;
        let mut settling = Settling { thread: Some(thread), ended };
        loop {
            let has_ended = settling.thread.as_ref().is_none_or(JoinHandle::is_finished);
            if self.shows(image) {
                return Ok(settling);
            }
            if has_ended {
                // The switch was made after all if only the question about it failed.
                return settling.finish().map(|()| settling);
            }
            thread::yield_now();
        }
    }

    fn shows(&self, image: &Mapped) -> bool {
        self.outer
            .get(&0, 0)
            .is_ok_and(|pages| pages.map().info().is_ok_and(|it| it.id() == image.id()))
    }
}

impl Settling {
    /// Blocks until it has settled.
    pub fn finish(&mut self) -> Result<()> {
        let Some(thread) = self.thread.take() else { return Ok(()) };
        thread.join().map_err(|_| anyhow!("the switch of images has panicked"))?
    }
}
