//! Which disks a lock leaves to root. Whatever is in doubt stays guarded.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rbac_compile::Disks;
use rbac_host::mounts::Mount;
use rbac_policy::paths::standing;

use super::{Survey, Targets};
use crate::kernel::loop_file;

/// Filesystems with no device number of their own, of which no list says what disks they are on.
const POOLED: [&str; 3] = ["btrfs", "zfs", "bcachefs"];

impl Survey {
    /// `known` is the last survey's offset of a loop device's file.
    pub(super) fn sort_disks(&mut self, earlier: &Targets, known: Option<u32>) {
        if self.policy.lock.is_none() {
            return;
        }
        // The hooks place a filesystem that is not listed, which may be a snapshot.
        let is_governed = |mount: &&Mount| {
            self.layout.filesystems.get(&mount.device).is_none_or(|claims| !claims.is_empty())
        };
        let is_pooled = |mount: &Mount| POOLED.contains(&&*mount.kind);
        let on_disks = self.mounts.iter().filter(|it| it.device >> 20 != 0 || is_pooled(it));
        let governed = Vec::from_iter(on_disks.filter(is_governed));
        let matters = |point: &Path| {
            let found = standing(&self.paths, point);
            found.leads_on || found.claim.is_some()
        };
        let points = governed.iter().map(|it| it.point.as_os_str().to_owned());
        let points: BTreeSet<_> = points.filter(|it| matters(it.as_ref())).collect();
        let missing =
            earlier.disks.iter().filter(|it| !points.contains(*it) && matters(it.as_ref()));
        let missing: BTreeSet<_> = missing.cloned().collect();

        let may_be_anywhere = !missing.is_empty() || governed.iter().any(|it| is_pooled(it));
        let devices = governed.iter().map(|it| it.device).collect();
        let disks = sort(devices, may_be_anywhere);
        self.layout.disks = match disks {
            Ok(disks) => Disks { loop_file: known.or_else(loop_file), ..disks },
            Err(error) => {
                log::warn!("every disk is guarded, since they cannot be told apart: {error:#}");
                Disks::default()
            }
        };
        self.targets.disks = &points | &missing;
    }
}

fn sort(mut governed: BTreeSet<u32>, may_be_anywhere: bool) -> Result<Disks> {
    governed.extend(swap_devices()?);
    let (mut disks, mut gone) = (Disks::default(), governed.clone());
    gone.retain(|device| device >> 20 != 0);
    for entry in fs::read_dir("/sys/block")? {
        let disk = entry?.path();
        let sequence = fs::read_to_string(disk.join("diskseq"))?.trim().parse()?;
        let partitions = fs::read_dir(&disk)?.flatten().map(|it| it.path());
        let parts: Vec<PathBuf> =
            partitions.filter(|it| it.join("partition").exists()).chain([disk.clone()]).collect();
        let devices = parts.iter().map(|it| number_of(it)).collect::<Result<BTreeSet<_>>>()?;
        let has_any = |list: PathBuf| fs::read_dir(list).map_or(true, |mut it| it.next().is_some());
        // What lies on a mapped device or an array can change at any time, and so can a loop device's file.
        let is_virtual = !disk.join("device").exists();
        let is_stacked = ["dm", "md"].iter().any(|it| disk.join(it).exists());
        if !is_stacked || has_any(disk.join("slaves")) {
            gone.retain(|device| !devices.contains(device));
        }
        if !devices.is_disjoint(&governed) || parts.iter().any(|it| has_any(it.join("holders"))) {
            disks.guarded.insert(sequence);
        } else if !is_virtual && !may_be_anywhere {
            disks.free.insert(sequence);
            disks.free_devices.extend(devices);
        }
    }
    // Root can take a disk from under its mount, and have it come back as a new one.
    if !gone.is_empty() {
        disks.free.clear();
        disks.free_devices.clear();
    }
    Ok(disks)
}

fn number_of(part: &Path) -> Result<u32> {
    let text = fs::read_to_string(part.join("dev"))?;
    let (major, minor) = text.trim().split_once(':').context("a device has no number")?;
    Ok(major.parse::<u32>()? << 20 | minor.parse::<u32>()?)
}

/// Those that are swapped to, or hold a file that is.
fn swap_devices() -> Result<Vec<u32>> {
    let table = fs::read_to_string("/proc/swaps")?;
    let names = table.lines().skip(1).filter_map(|line| line.split_whitespace().next());
    let device = |name: &str| {
        let found = fs::metadata(name).with_context(|| format!("cannot find the swap {name}"))?;
        let device = if found.file_type().is_block_device() { found.rdev() } else { found.dev() };
        Ok(libc::major(device) << 20 | libc::minor(device))
    };
    names.map(device).collect()
}
