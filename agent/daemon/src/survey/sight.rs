//! What the filesystems say of the policy's paths: where they lead, and where case is ignored.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use rbac_host::mounts::Mount;

use super::paths::Written;
use super::targets::Targets;
use super::worker::{Ending, Job, Lead, Look, Point, Top, Word, Worker};

/// How long a filesystem may take over one lookup before it counts as silent.
pub const PATIENCE: Duration = Duration::from_secs(5);

/// The directories that ignore case, and those that gave an errno when asked.
pub type Folding = BTreeMap<OsString, Option<i32>>;

#[derive(Default)]
pub struct Sight {
    /// By their place in the list, the paths that do not simply lead to themselves.
    pub leads: BTreeMap<usize, Vec<Lead>>,
    /// Those that they lead through.
    pub symlinks: BTreeSet<PathBuf>,
    pub folding: Folding,
    /// The points of the mounts that did not answer.
    pub silent: BTreeSet<OsString>,
    pub origins: Origins,
}

#[derive(Default)]
pub struct Origins {
    /// By their ids.
    pub mounts: HashMap<u64, Top>,
    /// Those that policy paths lead through.
    pub subvolumes: BTreeMap<PathBuf, Top>,
}

impl Sight {
    /// Each mount that hangs costs [`PATIENCE`] once, and is then left out. For the directories on
    /// it, what was `known` before stands.
    pub fn of(
        paths: &[Written],
        earlier: &Targets,
        awaits_changes: bool,
        mounts: &[&Mount],
        known: &Folding,
        worker: &mut Worker,
    ) -> Result<Self> {
        let mut silent = BTreeSet::new();
        while !paths.is_empty() {
            let point = |mount: &&Mount| Point {
                path: mount.point.clone().into(),
                root: mount.root.clone().into(),
                kind: mount.kind.clone(),
                layers: own_layers(mount, mounts).map(Into::into).collect(),
                is_on_disk: mount.is_scannable()
                    && (mount.device >> 20 != 0 || mount.kind == "btrfs"),
                is_scannable: mount.is_scannable(),
                is_automount: mount.kind == "autofs",
                is_silent: silent.contains(mount.point.as_os_str()),
            };
            let job = Job::Look(Look {
                paths: paths.iter().map(|it| it.key.to_os_string()).collect(),
                earlier: by_place(paths, |it| earlier.all_of(it).map(Into::into).collect()),
                layers: by_place(paths, |it| earlier.layers_of(it).map(Into::into).collect()),
                awaits_changes,
                mounts: mounts.iter().map(point).collect(),
            });
            let (mut sight, mut entered) = (Self::default(), None);
            let ending = worker.ask(&job, PATIENCE, |word| {
                match word {
                    Word::Entering(mount) => entered = mounts.get(mount),
                    Word::Led(path, lead) => sight.leads.entry(path).or_default().push(lead),
                    Word::Through(link) => drop(sight.symlinks.insert(link.into())),
                    Word::Folds(directory, errno) => drop(sight.folding.insert(directory, errno)),
                    Word::Mounted(mount, top) => {
                        sight.origins.mounts.extend(mounts.get(mount).map(|it| (it.id, top)));
                    }
                    Word::Subvolume(path, top) => {
                        _ = sight.origins.subvolumes.insert(path.into(), top)
                    }
                    _ => {}
                }
                Ok(())
            })?;
            if ending == Ending::Done {
                let is_silent =
                    |directory: &Path| silent.iter().any(|point| directory.starts_with(point));
                let kept = known.iter().filter(|(directory, _)| is_silent(directory.as_ref()));
                sight.folding.extend(kept.map(|(directory, errno)| (directory.clone(), *errno)));
                return Ok(Self { silent, ..sight });
            }
            silent.insert(
                entered.context("the survey's worker does not answer")?.point.clone().into(),
            );
        }
        Ok(Self::default())
    }
}

fn by_place(
    paths: &[Written],
    known: impl Fn(&str) -> Vec<OsString>,
) -> BTreeMap<usize, Vec<OsString>> {
    paths.iter().map(|it| known(it.text)).enumerate().filter(|(_, it)| !it.is_empty()).collect()
}

/// What another overlay shows too, such as a container's image, is not this one's own data. The layers of
/// the root filesystem are outside it.
fn own_layers<'a>(mount: &'a Mount, all: &[&Mount]) -> impl Iterator<Item = &'a PathBuf> {
    let is_shared = |layer: &PathBuf| {
        layer.is_absolute()
            && all.iter().any(|it| it.device != mount.device && it.layers.contains(layer))
    };
    mount.layers.iter().filter(move |layer| mount.point.parent().is_some() && !is_shared(layer))
}
