//! What the filesystems say of the policy's paths: where they lead, and where case is ignored.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use rbac_host::mounts::Mount;

use super::paths::Written;
use super::targets::Targets;
use super::worker::{Ending, Job, Lead, Look, Point, Word, Worker};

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
                is_scannable: mount.is_scannable(),
                is_automount: mount.kind == "autofs",
                is_silent: silent.contains(mount.point.as_os_str()),
            };
            let job = Job::Look(Look {
                paths: paths.iter().map(|it| it.key.to_os_string()).collect(),
                earlier: (paths.iter().enumerate())
                    .map(|(index, it)| {
                        (index, earlier.all_of(it.text).map(Into::into).collect::<Vec<_>>())
                    })
                    .filter(|(_, targets)| !targets.is_empty())
                    .collect(),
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
