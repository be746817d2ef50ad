//! The daemon's side of the eBPF programs.

mod accesses;
mod bpf;
mod btf;
mod caches;
mod cgroup;
mod copied;
mod features;
mod held;
mod hooks;
mod makers;
mod mapped;
mod offsets;
mod pins;
mod programs;
mod publisher;
mod shared;
pub mod standby;
mod switch;
mod tasks;
mod tied;
mod ungoverned;
mod units;
mod verifier;

use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use accesses::Accesses;
pub use accesses::Release;
use anyhow::{Context, Result, bail, ensure};
use aya::maps::{Array, Map, MapData, PerCpuArray, RingBuf};
use aya_log::EbpfLogger;
pub use features::{btrfs_layout, loop_file};
use held::Held;
pub use hooks::Needs;
pub use makers::Made;
use makers::Makers;
use nix::fcntl::{AT_FDCWD, OFlag, OpenHow, openat2};
use pins::Pins;
pub use pins::{lock_mark, set_lock_mark};
use programs::Programs;
pub use publisher::{Image, Publisher};
use rbac_common::limits::EVENT_RING_BYTES;
use rbac_common::{Counters, Event, MoveReport};
use rbac_engine::Engine;
use rbac_host::readiness::{self, Grade};
use rbac_terms::SECOND;
use switch::Switch;
use tasks::TaskCounts;
pub use tasks::{Exemption, InUse, Joined, Tasks};
use tied::Tied;
pub use units::{Sweep, cgroup_ids};

use crate::syscalls::Process;

/// The kernel skips a tracing program while another task is preempted inside it.
const TRIES: usize = 100;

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
    held: Held,
    /// What the programs that are attached were chosen by.
    needs: Option<Needs>,
    flags_distance: Array<MapData, [u64; 2]>,
    /// Why the programs do not know where `openat2` keeps its flags.
    pub unmeasured: Option<String>,
    pub tasks: Tasks,
    pub task_counts: TaskCounts,
    pub tied: Tied,
    pub makers: Makers,
    /// It is added to the needs of any survey.
    pub expects_servers: bool,
    events: RingBuf<MapData>,
    pub accesses: Accesses,
    notices: RingBuf<MapData>,
    counters: PerCpuArray<MapData, Plain<Counters>>,
    missed: Array<MapData, u64>,
    tracer: Option<EbpfLogger<&'static dyn log::Log>>,
}

/// The right to touch the pins. From here on, no policy in force restricts this process.
pub struct Claim(Pins);

pub fn claim() -> Result<Claim> {
    ensure!(nix::unistd::geteuid().is_root(), "rbacd must run as root");
    match MapData::from_pin(pins::map_path("TASKS")) {
        Ok(storage) => drop(Tasks::claim(storage)?),
        Err(_) => ensure!(
            lock_mark()?.is_none(),
            "this host is locked, and takes only the installed rbacd for its daemon; run `systemctl start rbacd`"
        ),
    }
    Pins::lock().map(Claim)
}

/// `record` is called first, if anything is enforced.
pub fn unload(record: impl FnOnce(usize)) -> Result<()> {
    let Claim(pins) = claim()?;
    if readiness::do_hooks_run() {
        let ring = MapData::from_pin(pins::map_path("ACCESSES")).ok();
        let waiting = ring.and_then(|it| Accesses::new(it).take().ok()?);
        record(waiting.map_or(0, |it| it.reports().count()));
    }
    pins.remove_all()?;
    log::info!("enforcement is unloaded");
    Ok(())
}

pub fn probe(trace: bool) -> Result<()> {
    check_host()?;
    let mut programs = Programs::open(None, trace)?;
    programs.load(Needs::ALL)?;
    if let Some((_, gap)) = programs.gaps.pop_first() {
        bail!(gap);
    }
    programs.try_attaching()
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
    // Without that module the kernel would refuse a map, with no word of why.
    let lacks_module = readiness::security_modules().grade == Grade::Failed;
    ensure!(!lacks_module || readiness::do_hooks_run(), readiness::hooks_do_not_run());
    Ok(())
}

/// Repeats a call until a tracing program has seen it, and returns whether one has.
fn until_seen(mut call: impl FnMut() -> Result<bool>) -> Result<bool> {
    for _ in 0..TRIES {
        if call()? {
            return Ok(true);
        }
        std::thread::yield_now();
    }
    Ok(false)
}

impl Kernel {
    /// Takes up this build's programs if they are attached, and otherwise loads them beside any
    /// that are.
    pub fn load(Claim(pins): Claim, needs: Needs, trace: bool) -> Result<Self> {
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
                programs.load(needs)?;
                (programs, set)
            }
        };
        let Map::Unsupported(storage) = programs.take_map("TASKS")? else {
            bail!("TASKS is not task storage")
        };
        let Map::LpmTrie(tied) = programs.take_map("TIED")? else { bail!("TIED is not a trie") };
        let Map::RingBuf(accesses) = programs.take_map("ACCESSES")? else {
            bail!("ACCESSES is not a ring")
        };
        let Map::LpmTrie(makers) = programs.take_map("MAKERS")? else {
            bail!("MAKERS is not a trie")
        };
        Ok(Self {
            makers: Makers::new(makers),
            accesses: Accesses::new(accesses),
            tasks: Tasks::claim(storage)?,
            tied: Tied(tied),
            expects_servers: false,
            task_counts: TaskCounts(programs.take_map("CENSUS")?.try_into()?),
            events: programs.take_map("EVENTS")?.try_into()?,
            notices: programs.take_map("NOTICES")?.try_into()?,
            flags_distance: programs.take_map("FLAGS_DISTANCE")?.try_into()?,
            counters: programs.take_map("COUNTERS")?.try_into()?,
            missed: programs.take_map("MISSED")?.try_into()?,
            tracer: trace.then(|| EbpfLogger::init(&mut programs.object)).transpose()?,
            programs,
            pins,
            set,
            build,
            was_attached: is_attached,
            held: Held::default(),
            needs: None,
            unmeasured: None,
        })
    }

    /// Whether these very programs were attached before this process began.
    pub fn was_attached(&self) -> bool {
        self.was_attached
    }

    pub fn install(&mut self, image: Image) -> Result<Publisher> {
        let Map::ArrayOfMaps(outer) = self.programs.take_map("IMAGE")? else {
            bail!("IMAGE is not an array of maps")
        };
        Publisher::install(Switch::new(outer)?, self.programs.caches.clone(), image)
    }

    /// Older programs stay attached too, until [`Self::take_over`]. A program that cannot be
    /// attached is left out, since the others still shut most ways to a file; but not if older
    /// ones shut them all.
    pub fn attach(&mut self, needs: Needs) -> Result<()> {
        self.provide(needs)?;
        if let Some(gap) = self.gap()
            && self.pins.has_complete_set_beside(&self.set)?
        {
            bail!(gap);
        }
        Ok(())
    }

    /// Attaches no more than [`Self::sweep`] needs.
    pub fn attach_for_tasks(&mut self, needs: Needs) -> Result<()> {
        self.programs.attach_for_tasks(&self.set, needs)?;
        self.tasks.exempt_own_threads()
    }

    /// Moves running tasks to their services' sessions, and returns how many were elsewhere.
    pub fn sweep(&mut self, engine: &Engine, sweep: Sweep) -> Result<u32> {
        units::sweep(&mut self.tasks, engine, sweep)
    }

    /// Attaches and detaches the programs that only some policies need.
    pub fn provide(&mut self, needs: Needs) -> Result<()> {
        let servers = needs.servers || self.expects_servers;
        let needs = Needs { servers, ..needs };
        if self.needs == Some(needs) && self.programs.gaps.is_empty() {
            return Ok(());
        }
        self.restore_pins()?;
        if !servers {
            self.programs.caches.set_guards_servers(false);
        }
        let attached = self.programs.attach(&self.set, needs);
        // Even after a failure, which has its alarm, or a mount would be held back for ever.
        self.programs.caches.set_guards_servers(servers);
        // No such grant holds without the hooks that keep it narrow.
        let is_whole =
            attached.is_ok() && self.programs.gaps.keys().all(|it| !hooks::is_for_narrowing(it));
        self.programs
            .caches
            .set_narrowed(is_whole && (needs.programs || needs.owners || needs.makers));
        attached?;
        self.held = Held::all_of(&self.set)?;
        self.needs = Some(needs);
        let failure = needs.servers.then(|| self.measure_open().err()).flatten();
        self.unmeasured = failure.map(|error| {
            format!("on NFS and SMB, every openat2 needs `write`, since rbacd cannot make that call: {error:#}")
        });
        Ok(())
    }

    /// Once a process waits to attach it again.
    pub fn stop_checking_sends(&self) -> Result<()> {
        Ok(standby::detach(&self.set)?)
    }

    pub fn take_owner_notice(&self) -> bool {
        self.programs.caches.take_owner_notice()
    }

    /// The label of its object, or zero.
    pub fn program_of(&mut self, process: &Process) -> Result<u64> {
        if self.needs.is_some_and(|it| it.programs) {
            self.tasks.program_of(process)
        } else {
            Ok(0)
        }
    }

    /// How many links have been made unseen. See `finish_link`.
    pub fn links_unseen(&self) -> Result<u64> {
        Ok(bpf::skips(bpf::open_pin(&self.set.join(hooks::LINKING))?.as_fd())?)
    }

    /// Why a program that is needed is not attached.
    pub fn gap(&self) -> Option<String> {
        self.programs.gaps.values().next().cloned()
    }

    /// Attaching succeeds even where no hook will ever run, as without `bpf` among the security
    /// modules.
    pub fn do_hooks_run(&mut self) -> bool {
        matches!(self.tasks.identify(AT_FDCWD, c"/", Default::default()), Ok(Ok(_)))
    }

    /// Returns whether any were missing.
    pub fn restore_pins(&mut self) -> Result<bool> {
        if self.held.are_all_pinned() {
            return Ok(false);
        }
        self.pins.lock_again()?;
        if let Some(needs) = self.needs {
            self.programs.list_needed(&self.set, needs);
        }
        self.held.pin_again()?;
        pins::Standby::prepare(&self.set)?;
        pins::mark_whole(&self.set, &self.build)?;
        Ok(true)
    }

    /// Has the programs learn the offset between TAI and UTC.
    pub fn refresh_clock(&self) -> Result<()> {
        let is_known = until_seen(|| {
            let offset = crate::syscalls::query_clock().context("cannot read the TAI offset")?;
            Ok(self.programs.caches.tai_offset() == offset * SECOND)
        })?;
        ensure!(
            is_known,
            "the programs did not learn the TAI offset, so windows are off by that much"
        );
        Ok(())
    }

    /// Has the programs learn where `openat2` keeps its flags.
    fn measure_open(&self) -> Result<()> {
        let is_known = until_seen(|| {
            // Enough to meet each depth of the stack that a call can start at.
            for _ in 0..128 {
                openat2(AT_FDCWD, "/", OpenHow::new().flags(OFlag::O_PATH | OFlag::O_CLOEXEC))?;
            }
            Ok(self.flags_distance.get(&0, 0)? != [0; 2])
        })?;
        ensure!(is_known, "the programs did not see the call");
        Ok(())
    }

    pub fn take_over(&self) -> Result<()> {
        let removed = self.pins.keep_only(&self.set, &self.build);
        // The old programs may have changed a task's ticket, unseen by these.
        self.programs.caches.forget_verdicts();
        removed.context("cannot remove the old programs")
    }

    /// After a failed start, leaves whatever was enforcing before as it was. If nothing was, these
    /// programs stay, provided that they run.
    pub fn withdraw(mut self) -> Result<()> {
        let is_needed = self.was_attached
            || (self.do_hooks_run() && !self.pins.has_complete_set_beside(&self.set)?);
        let Self { set, programs, held, pins: _lock, .. } = self;
        drop((programs, held));
        if is_needed { Ok(()) } else { pins::remove_set(&set) }
    }

    /// At most one ring's worth, so that a flood cannot hold the daemon here. What a shorter entry
    /// lacks is zero.
    pub fn take_events(&mut self) -> Vec<MoveReport> {
        if let Some(tracer) = &mut self.tracer {
            tracer.flush();
        }
        let padded = |bytes: &[u8]| {
            let mut entry: MoveReport = bytemuck::Zeroable::zeroed();
            let length = bytes.len().min(size_of::<MoveReport>());
            bytemuck::bytes_of_mut(&mut entry)[..length].copy_from_slice(&bytes[..length]);
            entry
        };
        let next = || self.events.next().map(|bytes| padded(&bytes));
        std::iter::from_fn(next).take(EVENT_RING_BYTES / size_of::<Event>()).collect()
    }

    /// Whether, since the last call, a would-be denial was lost with none of its kind reported.
    pub fn take_missed(&mut self) -> bool {
        // One that is lost between the two calls is covered by this same answer.
        self.missed.get(&0, 0).is_ok_and(|it| it != 0) && self.missed.set(0, 0, 0).is_ok()
    }

    /// Slots whose last task has left, and notices such as [`SURVEY_NOTICE`](rbac_common::SURVEY_NOTICE).
    pub fn take_notices(&mut self) -> Vec<u32> {
        let next = || {
            self.notices.next().map(|bytes| bytemuck::try_pod_read_unaligned::<u64>(&bytes).ok())
        };
        std::iter::from_fn(next).flatten().map(|slot| slot as u32).collect()
    }

    /// They become readable when there is something to take.
    pub fn descriptors(&self) -> std::io::Result<Vec<OwnedFd>> {
        let rings = [self.events.as_fd(), self.notices.as_fd(), self.accesses.descriptor()]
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
