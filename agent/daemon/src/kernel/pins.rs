//! What is pinned in bpffs, and so outlives the daemon.
//!
//! `maps-1/` holds the maps that every release with that layout shares. A daemon that finds its
//! own programs attached takes them up. Otherwise it pins its links in a new `programs-N/`, and
//! removes the others only once its own are all attached.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::loaded_programs;
use nix::mount::{MsFlags, mount};
use rbac_host::readiness::{BPFFS, is_bpffs_mounted};

const ROOT: &str = "/sys/fs/bpf/rbacd";
pub const UNGOVERNED: &str = ".bss";
const OWN_MAPS: [&str; 4] = ["IMAGE", UNGOVERNED, "TAI_OFFSET", "REPORTED"];
const SHARED_MAPS: [&str; 5] = ["TASKS", "CENSUS", "NOTICES", "EVENTS", "COUNTERS"];
/// A directory that is there until the pinned task storage may hold a confined ticket.
const UNCONFINED: &str = "unconfined";
const MAPS: &str = "maps";
const PROGRAMS: &str = "programs-";
/// A directory that marks a set of programs as whole. In it is another, named for their build.
const WHOLE: &str = "whole";
const UPKEEP: [&str; 4] = ["inode_alloc_security", "sb_delete", "task_alloc", "do_adjtimex"];
const DETACH_PATIENCE: Duration = Duration::from_secs(60);

pub fn map_path(name: &str) -> PathBuf {
    Path::new(ROOT).join("maps-1").join(name)
}

pub fn mark_confinement() -> Result<()> {
    fs::remove_dir(map_path(UNCONFINED)).context("cannot note that a session is confined")
}

pub fn has_confined_anyone() -> Result<bool> {
    Ok(!map_path(UNCONFINED).try_exists()?)
}

/// Where each map of a set of programs is pinned.
pub fn map_pins(set: &Path) -> impl Iterator<Item = (&'static str, PathBuf)> {
    // bpffs allows no dot in a name.
    let own = OWN_MAPS.map(|name| (name, set.join(MAPS).join(name.trim_start_matches('.'))));
    own.into_iter().chain(SHARED_MAPS.map(|name| (name, map_path(name))))
}

/// Holds the lock that keeps out a second daemon.
pub struct Pins {
    _lock: File,
}

impl Pins {
    pub fn lock() -> Result<Self> {
        if !is_bpffs_mounted() {
            let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
            mount(Some("bpf"), BPFFS, Some("bpf"), flags, Some("mode=0700")).with_context(
                || format!("cannot mount bpffs; run `mount -t bpf bpf {BPFFS}` as root"),
            )?;
        }
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(map_path(""))
            .with_context(|| format!("cannot create {ROOT}"))?;
        let lock = File::open(ROOT)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { _lock: lock }),
            Err(fs::TryLockError::WouldBlock) => {
                bail!("another rbacd is running; stop it first with `systemctl stop rbacd`")
            }
            Err(fs::TryLockError::Error(error)) => Err(error.into()),
        }
    }

    /// Also clears away sets that a crash left half attached, which would otherwise pile up.
    pub fn new_set(&self) -> Result<PathBuf> {
        if !map_path("TASKS").try_exists()? && self.sets()?.is_empty() {
            fs::create_dir_all(map_path(UNCONFINED))?;
        }
        let sets = self.sets()?;
        for (_, set) in sets.iter().filter(|(_, set)| !set.join(WHOLE).exists()) {
            remove_set(set)?;
        }
        let number = sets.iter().map(|(number, _)| number + 1).max().unwrap_or(1);
        let set = Path::new(ROOT).join(format!("{PROGRAMS}{number}"));
        fs::create_dir_all(set.join(MAPS))?;
        Ok(set)
    }

    /// The set of this very build, if it is the only one and no map of it has been unpinned.
    pub fn own_set(&self, build: &str) -> Result<Option<PathBuf>> {
        let is_own = |set: &Path| {
            set.join(WHOLE).join(build).exists() && map_pins(set).all(|(_, pin)| pin.exists())
        };
        Ok(match &self.sets()?[..] {
            [(_, set)] if is_own(set) => Some(set.clone()),
            _ => None,
        })
    }

    pub fn keep_only(&self, kept: &Path, build: &str) -> Result<()> {
        fs::create_dir_all(kept.join(WHOLE).join(build))?;
        self.sets()?.iter().filter(|(_, set)| set != kept).try_for_each(|(_, set)| remove_set(set))
    }

    pub fn remove_all(self) -> Result<()> {
        self.sets()?.iter().try_for_each(|(_, set)| remove_set(set))?;
        Ok(fs::remove_dir_all(ROOT)?)
    }

    fn sets(&self) -> Result<Vec<(u64, PathBuf)>> {
        let mut sets = Vec::new();
        for entry in fs::read_dir(ROOT)? {
            let entry = entry?;
            let number = entry
                .file_name()
                .to_str()
                .and_then(|name| name.strip_prefix(PROGRAMS)?.parse().ok());
            sets.extend(number.map(|number: u64| (number, entry.path())));
        }
        Ok(sets)
    }
}

pub fn remove_set(set: &Path) -> Result<()> {
    let mut pins = fs::read_dir(set)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    pins.retain(|pin| !pin.is_dir());
    // Once the guards are gone, the hooks that keep their state right may follow.
    let (upkeep, guards) =
        pins.into_iter().partition(|pin| UPKEEP.iter().any(|hook| pin.ends_with(hook)));
    detach(guards)?;
    detach(upkeep)?;
    Ok(fs::remove_dir_all(set)?)
}

/// The kernel detaches an unpinned link some time later. Until then its program still decides,
/// so this waits until the programs are gone.
fn detach(pins: Vec<PathBuf>) -> Result<()> {
    let mut programs = Vec::new();
    for pin in pins {
        programs.push(FdLink::from(PinnedLink::from_pin(&pin)?).info()?.program_id());
        fs::remove_file(pin)?;
    }
    let deadline = Instant::now() + DETACH_PATIENCE;
    while loaded_programs().flatten().any(|program| programs.contains(&program.id())) {
        ensure!(
            Instant::now() < deadline,
            "the old programs are still loaded; end whatever holds them, such as bpftool"
        );
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}
