//! What is pinned in bpffs, and so outlives the daemon.
//!
//! `maps-1/` holds the maps that every release with that layout shares. A daemon that finds its
//! own programs attached takes them up. Otherwise it pins its links in a new `programs-N/`, and
//! removes the others only once its own are all attached.

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::loaded_programs;
use nix::mount::{MsFlags, mount};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use rbac_common::{OWN_MAPS, SHARED_MAPS};
use rbac_host::pinned::{
    BPFFS, LOCKED, NEEDED, SET, SPARE_BPFFS, VITAL, WHOLE, is_complete, root_in, sets_in,
};

use super::bpf;
use super::hooks::{SENDING, UPKEEP};

static ROOT: LazyLock<PathBuf> = LazyLock::new(|| {
    let is_usual = !is_bpffs(SPARE_BPFFS.as_ref()) && make_root(&root_in(BPFFS)).is_ok();
    root_in(if is_usual { BPFFS } else { SPARE_BPFFS })
});
pub const CACHES: &str = "CACHES";
const REAPER: &str = "REAPER";
/// A directory that is there until the pinned task storage may hold a confined ticket.
const UNCONFINED: &str = "unconfined";
pub const SHARED: &str = "maps-1";
const MAPS: &str = "maps";
const DETACH_PATIENCE: Duration = Duration::from_secs(60);

fn is_bpffs(path: &Path) -> bool {
    statfs(path).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC)
}

fn make_root(root: &Path) -> Result<()> {
    let bpffs = root.parent().context("the pins' directory has no parent")?;
    let create = |path: &Path| {
        (DirBuilder::new().recursive(true).mode(0o700).create(path))
            .with_context(|| format!("cannot create {}", path.display()))
    };
    if !is_bpffs(bpffs) {
        create(bpffs)?;
        let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
        mount(Some("bpf"), bpffs, Some("bpf"), flags, Some("mode=0700")).with_context(|| {
            format!("cannot mount bpffs; run `mount -t bpf bpf {BPFFS}` as root")
        })?;
    }
    create(&root.join(SHARED))
}

pub fn map_path(name: &str) -> PathBuf {
    ROOT.join(SHARED).join(name)
}

pub fn mark_confinement() -> Result<()> {
    fs::remove_dir(map_path(UNCONFINED))
        .or_else(|it| if it.kind() == ErrorKind::NotFound { Ok(()) } else { Err(it) })
        .context("cannot note that a session is confined")
}

pub fn has_confined_anyone() -> Result<bool> {
    Ok(!map_path(UNCONFINED).try_exists()?)
}

/// `None` without a lock. Any fault is an error, since root can bring one about.
pub fn lock_mark() -> Result<Option<i64>> {
    let marks = match fs::read_dir(ROOT.join(LOCKED)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        marks => marks.context("cannot tell whether the host is locked")?,
    };
    let times = marks.map(|it| Ok(it?.file_name().to_string_lossy().parse()?));
    Ok(Some(times.collect::<Result<Vec<i64>>>()?.into_iter().max().unwrap_or(0)))
}

pub fn set_lock_mark(new: Option<i64>) -> Result<()> {
    let (old, mark) = (lock_mark()?, |time: i64| ROOT.join(LOCKED).join(time.to_string()));
    match (old, new) {
        (Some(_), None) => fs::remove_dir_all(ROOT.join(LOCKED))?,
        (_, Some(time)) if old != new => {
            fs::create_dir_all(mark(time))?;
            old.map(mark).filter(|it| it.exists()).map_or(Ok(()), fs::remove_dir)?;
        }
        _ => {}
    }
    Ok(())
}

pub fn own_map(set: &Path, name: &str) -> PathBuf {
    set.join(MAPS).join(name)
}

/// Where each map of a set of programs is pinned.
pub fn map_pins(set: &Path) -> impl Iterator<Item = (&'static str, PathBuf)> {
    let own = OWN_MAPS.map(|name| (name, own_map(set, name)));
    own.into_iter().chain(SHARED_MAPS.map(|name| (name, map_path(name))))
}

/// Holds the lock that keeps out a second daemon.
pub struct Pins {
    lock: File,
}

impl Pins {
    pub fn lock() -> Result<Self> {
        make_root(&ROOT)?;
        let lock = File::open(&*ROOT)?;
        // A child that the last daemon was just starting has the lock until its exec.
        if lock.try_lock().is_err() {
            std::thread::sleep(Duration::from_millis(500));
        }
        match lock.try_lock() {
            Ok(()) => Ok(Self { lock }),
            Err(fs::TryLockError::WouldBlock) => {
                bail!("another rbacd is running; stop it first with `systemctl stop rbacd`")
            }
            Err(fs::TryLockError::Error(error)) => Err(error.into()),
        }
    }

    /// For when the directory has been removed, or another bpffs mounted over it.
    pub fn lock_again(&mut self) -> Result<()> {
        let identity = |it: fs::Metadata| (it.dev(), it.ino());
        if ROOT.metadata().ok().map(identity) != Some(identity(self.lock.metadata()?)) {
            *self = Self::lock()?;
        }
        make_root(&ROOT)
    }

    /// Also clears away sets that a crash left half attached, which would otherwise pile up. If no
    /// set is whole, the last one that shuts anything stays.
    pub fn new_set(&self) -> Result<PathBuf> {
        let sets = self.sets()?;
        if sets.is_empty() && !map_path("TASKS").try_exists()? {
            fs::create_dir_all(map_path(UNCONFINED))?;
        }
        let is_whole = |set: &Path| set.join(WHOLE).exists();
        let best = sets.iter().filter(|(_, set)| set.join(VITAL).exists());
        let best = best.max_by_key(|(number, set)| (is_whole(set), number));
        for entry in sets.iter().filter(|entry| !is_whole(&entry.1) && Some(*entry) != best) {
            remove_set(&entry.1)?;
        }
        let number = sets.iter().map(|(number, _)| number + 1).max().unwrap_or(1);
        let set = ROOT.join(format!("{SET}{number}"));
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

    /// Whether a set other than `own` has all of its programs attached.
    pub fn has_complete_set_beside(&self, own: &Path) -> Result<bool> {
        let will_do = |set: &Path| set.join(WHOLE).exists() && is_complete(set);
        Ok(self.sets()?.iter().any(|(_, set)| set != own && will_do(set)))
    }

    pub fn keep_only(&self, kept: &Path, build: &str) -> Result<()> {
        mark_whole(kept, build)?;
        self.sets()?.iter().filter(|(_, set)| set != kept).try_for_each(|(_, set)| remove_set(set))
    }

    pub fn remove_all(self) -> Result<()> {
        self.sets()?.iter().try_for_each(|(_, set)| remove_set(set))?;
        Ok(fs::remove_dir_all(&*ROOT)?)
    }

    fn sets(&self) -> Result<Vec<(u64, PathBuf)>> {
        Ok(sets_in(&ROOT)?)
    }
}

pub fn mark_whole(set: &Path, build: &str) -> Result<()> {
    Ok(fs::create_dir_all(set.join(WHOLE).join(build))?)
}

/// Before any of them is attached, so that a crash leaves no set that seems complete.
pub fn list_needed(set: &Path, programs: &[&str]) -> Result<()> {
    let list = set.join(NEEDED);
    programs.iter().try_for_each(|program| fs::create_dir_all(list.join(program)))?;
    for entry in fs::read_dir(&list)? {
        let entry = entry?;
        if !programs.iter().any(|program| entry.file_name() == *program) {
            fs::remove_dir(entry.path())?;
        }
    }
    Ok(())
}

/// In a set. It holds the link of the check of `send`, and whoever changes that locks it.
const STANDBY: &str = "standby";

pub struct Standby {
    pub place: PathBuf,
    _lock: File,
}

impl Standby {
    pub fn prepare(set: &Path) -> std::io::Result<()> {
        fs::create_dir_all(set.join(STANDBY))
    }

    /// `None` if the set has never had the program.
    pub fn lock(set: &Path) -> std::io::Result<Option<Self>> {
        let directory = match File::open(set.join(STANDBY)) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        directory.lock()?;
        Ok(Some(Self { place: set.join(STANDBY).join(SENDING), _lock: directory }))
    }

    pub fn link(&self) -> Option<PathBuf> {
        self.place.exists().then(|| self.place.clone())
    }
}

pub fn remove_set(set: &Path) -> Result<()> {
    let mut pins = fs::read_dir(set)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    pins.retain(|pin| !pin.is_dir());
    let standby = Standby::lock(set)?;
    pins.extend(standby.as_ref().and_then(Standby::link));
    // Its timer would keep a program loaded.
    pins.extend(Some(own_map(set, REAPER)).filter(|pin| pin.exists()));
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
        // Whatever else lies there must not keep the daemon from starting.
        let link = PinnedLink::from_pin(&pin)
            .ok()
            .filter(|_| is_link(&pin))
            .and_then(|it| FdLink::from(it).info().ok());
        programs.extend(link.map(|link| link.program_id()));
        fs::remove_file(pin)?;
    }
    let deadline = Instant::now() + DETACH_PATIENCE;
    while let Some(left) = loaded_programs().flatten().find(|it| programs.contains(&it.id())) {
        ensure!(
            Instant::now() < deadline,
            "the old programs are still loaded, such as {}; end whatever holds them, such as bpftool",
            left.name_as_str().unwrap_or_default()
        );
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

/// What the kernel says of a map or a program would read as a link to some other program.
fn is_link(pin: &Path) -> bool {
    let kind = |it: OwnedFd| fs::read_link(format!("/proc/self/fd/{}", it.as_raw_fd())).ok();
    bpf::open_pin(pin).ok().and_then(kind).is_some_and(|it| it.to_string_lossy().ends_with("link"))
}
