//! The daemon's side of the eBPF programs.

mod btf;
mod features;
mod mapped;
mod offsets;
mod pins;
mod programs;
mod publisher;
mod tasks;
mod ungoverned;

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
use rbac_host::readiness::{self, Grade};
use rbac_model::engine::Engine;
use rbac_model::load::Report;
use tasks::Headcount;
pub use tasks::{Joined, Tasks};
use ungoverned::Ungoverned;

use crate::layout::Survey;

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
    build: String,
    was_attached: bool,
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
    Programs::open(None, trace)?.load_all()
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
    /// Takes up this build's programs if they are attached, and otherwise loads them beside any
    /// that are.
    pub fn load(Claim(pins): Claim, trace: bool) -> Result<Self> {
        check_host()?;
        let build = programs::fingerprint(trace);
        let own = pins
            .own_set(&build)?
            .map(|set| Programs::open(Some(&set), trace).map(|it| (it, set)))
            .transpose()?;
        let own = own.filter(|(programs, set)| programs.are_all_attached(set));
        let is_attached = own.is_some();
        let (mut programs, set) = match own {
            Some(own) => own,
            None => {
                let set = pins.new_set()?;
                let mut programs = Programs::open(Some(&set), trace)?;
                programs.load_all()?;
                (programs, set)
            }
        };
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
            programs,
            pins,
            set,
            build,
            was_attached: is_attached,
        })
    }

    /// Older programs stay attached too, until [`Self::take_over`]. Finding hard links takes the
    /// hooks, so new ones start without them while the older ones still have theirs.
    pub fn enforce(
        &mut self,
        engine: &Engine,
        survey: &mut Survey,
        skew: i64,
        report: &mut Report,
    ) -> Result<Publisher> {
        let outer = self.programs.take_map("IMAGE")?.try_into()?;
        let ungoverned = Ungoverned::new(self.programs.take_map(pins::UNGOVERNED)?.try_into()?)?;
        if self.was_attached {
            self.make_trial()?;
            survey.bind_links(engine.policy(), &mut self.tasks, None, report)?;
            self.set_revalidation(engine.policy().revalidate)?;
            crate::syscalls::query_clock()?;
            return Publisher::install(outer, ungoverned, engine, &survey.layout, skew);
        }
        let mut publisher = Publisher::install(outer, ungoverned, engine, &survey.layout, skew)?;
        self.programs.attach_all(&self.set, engine.policy().revalidate)?;
        self.make_trial()?;
        survey.bind_links(engine.policy(), &mut self.tasks, None, report)?;
        if survey.layout.has_links() {
            let prepared = publisher.prepare(engine, &survey.layout, skew, true)?;
            publisher.publish(prepared, &survey.layout)?;
        }
        Ok(publisher)
    }

    /// Without `bpf` among the security modules, attaching succeeds and no hook ever runs.
    fn make_trial(&mut self) -> Result<()> {
        if self.tasks.identify(AT_FDCWD, c"/", Default::default())?.is_err() {
            bail!("a trial open was not denied, so the hooks do not run; {}", readiness::lsm_fix());
        }
        Ok(())
    }

    pub fn take_over(&self) -> Result<()> {
        self.pins.keep_only(&self.set, &self.build).context("cannot remove the old programs")
    }

    /// After a failed start, leaves whatever was enforcing before as it was.
    pub fn withdraw(self) -> Result<()> {
        let Self { set, programs, was_attached, pins: _lock, .. } = self;
        drop(programs);
        if was_attached { Ok(()) } else { pins::remove_set(&set) }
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
