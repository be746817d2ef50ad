//! Has the worker search trees for hard links.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::time::Duration;

use anyhow::Result;
use rbac_protocol::Progress;

use super::snapshots::Subvolumes;
use super::trees::{Finding, SearchId, TreeKey, Trees};
use super::worker::{Ending, Job, Root, Search, Word, Worker};

/// A disk that is merely busy answers within this.
const PATIENCE: Duration = Duration::from_secs(30);

/// What a search has met besides links.
#[derive(Default)]
pub struct Passed {
    pub symlinks: Vec<OsString>,
    pub subvolumes: Subvolumes,
}

/// Blocks. The trees of one search are on one filesystem, so if that hangs, they all fail. An error
/// from `watch` ends it.
pub fn run(
    search: SearchId,
    trees: &Trees,
    mount_points: &BTreeSet<OsString>,
    on_btrfs: bool,
    worker: &mut Worker,
    passed: &mut Passed,
    mut watch: impl FnMut(Progress) -> Result<()>,
) -> BTreeMap<TreeKey, Finding> {
    let roots = trees.awaiting(search).flat_map(|(key, tree)| {
        let root = |path| Root { tree: tree.path.clone(), path, mount: tree.mount };
        tree.roots().into_iter().map(root).map(move |root| (key, root))
    });
    let (keys, roots): (Vec<&TreeKey>, Vec<Root>) = roots.unzip();
    let bound = keys.first().map(|(device, _)| trees.inodes_on(*device)).unwrap_or_default();

    let mut findings: BTreeMap<TreeKey, Finding> = BTreeMap::new();
    let mut progress = Progress { scanned: 0, at_most: 0 };
    let (trees, mount_points) =
        (trees.reachable_paths().cloned().collect(), mount_points.iter().cloned().collect());
    let ending = worker.ask(
        &Job::Search(Search { roots, trees, mount_points, bound, on_btrfs }),
        PATIENCE,
        |word| {
            match word {
                Word::Linked(root, files) => {
                    findings.entry(keys[root].clone()).or_default().files.extend(files)
                }
                Word::Unfinished(root, fault) => {
                    findings.entry(keys[root].clone()).or_default().fault = Some(fault)
                }
                Word::Latest(root, witness) => {
                    findings.entry(keys[root].clone()).or_default().witness = Some(witness)
                }
                Word::Passed(link) => passed.symlinks.push(link),
                Word::Subvolume(path, top) => _ = passed.subvolumes.insert(path, top),
                Word::AtMost(files) => progress.at_most = files,
                Word::Alive(names) => {
                    progress.scanned = names;
                    watch(progress)?;
                }
                _ => {}
            }
            Ok(())
        },
    );
    let fault = match ending {
        Ok(Ending::Done) => return findings,
        Ok(Ending::Hung) => "its filesystem does not answer".into(),
        Err(error) => format!("{error:#}"),
    };
    for key in keys {
        findings.entry(key.clone()).or_default().fault = Some(String::clone(&fault));
    }
    findings
}
