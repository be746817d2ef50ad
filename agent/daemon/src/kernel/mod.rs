//! The daemon's side of the eBPF programs.

mod btf;
mod features;
mod mapped;
mod pins;
mod programs;
mod publisher;
mod tasks;

use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use aya::maps::{Map, MapData, PerCpuArray, RingBuf};
use aya_log::EbpfLogger;
pub use features::btrfs_layout;
use nix::fcntl::AT_FDCWD;
use pins::Pins;
use programs::Programs;
pub use publisher::Publisher;
use rbac_common::event::{Counters, Event};
use rbac_common::limits::EVENT_RING_BYTES;
use rbac_compile::Layout;
use rbac_host::readiness::{self, Grade};
use rbac_model::engine::Engine;
use tasks::Headcount;
pub use tasks::{Joined, Tasks};

/// Lets aya read and write a type that is plain data.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Plain<T>(T);

// SAFETY: `bytemuck::Pod` promises all that `aya::Pod` asks.
unsafe impl<T: bytemuck::Pod> aya::Pod for Plain<T> {}

pub struct Kernel {
    pins: Pins,
    programs: Programs,
    /// Where these programs' links are pinned.
    set: PathBuf,
    pub tasks: Tasks,
    pub headcount: Headcount,
    events: RingBuf<MapData>,
    notices: RingBuf<MapData>,
    counters: PerCpuArray<MapData, Plain<Counters>>,
    tracer: Option<EbpfLogger<&'static dyn log::Log>>,
}

/// The right to touch the pins. From here on, no policy in force restricts this process.
pub struct Claim(Pins);

pub fn claim() -> Result<Claim> {
    ensure!(nix::unistd::geteuid().is_root(), "rbacd must run as root");
    if let Ok(storage) = MapData::from_pin(pins::map_path("TASKS")) {
        Tasks::claim(storage)?;
    }
    Pins::lock().map(Claim)
}

pub fn unload() -> Result<()> {
    claim()?.0.remove_all()?;
    log::info!("enforcement is unloaded");
    Ok(())
}

pub fn probe(trace: bool) -> Result<()> {
    check_host()?;
    Programs::load(false, trace).map(drop)
}

fn check_host() -> Result<()> {
    for finding in [readiness::kernel(), readiness::btf()] {
        ensure!(
            finding.grade != Grade::Failed,
            "{}; {}",
            finding.detail,
            finding.fix.unwrap_or_default()
        );
    }
    Ok(())
}

impl Kernel {
    /// Loads the programs beside any that are enforcing. None is attached yet.
    pub fn load(Claim(pins): Claim, trace: bool) -> Result<Self> {
        check_host()?;
        let mut programs = Programs::load(true, trace)?;
        let Map::Unsupported(storage) = programs.take_map("TASKS")? else {
            bail!("TASKS is not task storage")
        };
        Ok(Self {
            tasks: Tasks::claim(storage)?,
            headcount: Headcount(programs.take_map("CENSUS")?.try_into()?),
            events: programs.take_map("EVENTS")?.try_into()?,
            notices: programs.take_map("NOTICES")?.try_into()?,
            counters: programs.take_map("COUNTERS")?.try_into()?,
            tracer: trace.then(|| EbpfLogger::init(&mut programs.object)).transpose()?,
            set: pins.new_set()?,
            programs,
            pins,
        })
    }

    /// Older programs stay attached too, until [`Self::take_over`].
    pub fn attach(&mut self, engine: &Engine, layout: &Layout, skew: i64) -> Result<Publisher> {
        let publisher =
            Publisher::install(self.programs.take_map("IMAGE")?.try_into()?, engine, layout, skew)?;
        self.programs.attach_all(&self.set, engine.policy().revalidate)?;
        // Without `bpf` among the security modules, attaching succeeds and no hook ever runs.
        if self.tasks.identify(AT_FDCWD, c"/", layout.btrfs)?.is_err() {
            bail!("a trial open was not denied, so the hooks do not run; {}", readiness::lsm_fix());
        }
        Ok(publisher)
    }

    pub fn take_over(&self) -> Result<()> {
        self.pins.keep_only(&self.set).context("cannot remove the old programs")
    }

    /// After a failed start, leaves whatever was enforcing before as it was.
    pub fn withdraw(self) -> Result<()> {
        let Self { set, programs, pins: _lock, .. } = self;
        drop(programs);
        pins::remove_set(&set)
    }

    pub fn set_revalidation(&mut self, wanted: bool) -> Result<()> {
        self.programs.set_revalidation(&self.set, wanted)
    }

    /// At most one ring's worth, so that a flood cannot hold the daemon here.
    pub fn take_events(&mut self) -> Vec<Event> {
        if let Some(tracer) = &mut self.tracer {
            tracer.flush();
        }
        let next = || self.events.next().map(|bytes| bytemuck::try_pod_read_unaligned(&bytes).ok());
        std::iter::from_fn(next).take(EVENT_RING_BYTES / size_of::<Event>()).flatten().collect()
    }

    /// Slots whose last task has left.
    pub fn take_notices(&mut self) -> Vec<u32> {
        let next = || {
            self.notices.next().map(|bytes| bytemuck::try_pod_read_unaligned::<u64>(&bytes).ok())
        };
        std::iter::from_fn(next).flatten().map(|slot| slot as u32).collect()
    }

    /// They become readable when there is something to take.
    pub fn descriptors(&self) -> std::io::Result<Vec<OwnedFd>> {
        let rings = [self.events.as_fd(), self.notices.as_fd()]
            .into_iter()
            .chain(self.tracer.as_ref().map(AsFd::as_fd));
        rings.map(|ring| ring.try_clone_to_owned()).collect()
    }

    pub fn counters(&self) -> Result<Counters> {
        let sum = |all: Counters, Plain(one): &Plain<Counters>| Counters {
            allowed: all.allowed + one.allowed,
            denied: all.denied + one.denied,
            would_deny: all.would_deny + one.would_deny,
            lost: all.lost + one.lost,
        };
        Ok(self.counters.get(&0, 0)?.iter().fold(Counters::default(), sum))
    }
}
