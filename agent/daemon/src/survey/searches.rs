//! Has the worker search trees for hard links.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use rbac_host::mounts::Mount;
use rbac_protocol::Progress;

use super::trees::{Finding, SearchId, TreeKey, Trees};
use super::worker::{Ending, Job, Root, Search, Word, Worker};

/// A disk that is merely busy answers within this.
const PATIENCE: Duration = Duration::from_secs(30);

/// Blocks. A mount that hangs fails its own trees and no others. An error from `watch` ends it.
pub fn run(
    search: SearchId,
    trees: &Trees,
    mounts: &[Mount],
    worker: &mut Worker,
    mut watch: impl FnMut(Progress) -> Result<()>,
) -> BTreeMap<TreeKey, Finding> {
    let mut left: Vec<_> = trees.awaiting(search).collect();
    left.sort_by_key(|(_, tree)| tree.mount);
    let mut findings: BTreeMap<TreeKey, Finding> = BTreeMap::new();
    while !left.is_empty() {
        let borders = trees.iter().map(|(_, tree)| tree.path.clone());
        let job = Job::Search(Search {
            roots: left
                .iter()
                .map(|(_, it)| Root { path: it.path.clone(), mount: it.mount })
                .collect(),
            borders: borders.chain(mounts.iter().map(|mount| mount.point.clone().into())).collect(),
            on_btrfs: mounts.iter().any(|mount| mount.kind == "btrfs"),
        });
        let (mut entered, mut progress) = (None, Progress { scanned: 0, at_most: 0 });
        let ending = worker.ask(&job, PATIENCE, |word| {
            let mut about = |index: usize, note: &mut dyn FnMut(&mut Finding)| {
                left.get(index)
                    .into_iter()
                    .for_each(|(key, _)| note(findings.entry((*key).clone()).or_default()));
            };
            match word {
                Word::Entering(index) => entered = Some(index),
                Word::Linked(index, mut files) => {
                    about(index, &mut |it| it.files.append(&mut files))
                }
                Word::Unfinished(index, fault) => {
                    about(index, &mut |it| it.fault = Some(fault.clone()))
                }
                Word::AtMost(files) => progress.at_most = files,
                Word::Alive(names) => {
                    progress.scanned = names;
                    watch(progress)?;
                }
                _ => {}
            }
            Ok(())
        });
        left.drain(..entered.unwrap_or(0).min(left.len()));
        let (fault, failed) = match (ending, entered) {
            (Ok(Ending::Done), _) => break,
            (Ok(Ending::Hung), Some(_)) => {
                let same_mount = left.iter().take_while(|(_, tree)| tree.mount == left[0].1.mount);
                ("its filesystem does not answer".into(), same_mount.count())
            }
            (Ok(Ending::Hung), None) => ("the survey's worker does not answer".into(), left.len()),
            (Err(error), _) => (format!("{error:#}"), left.len()),
        };
        for (key, _) in left.drain(..failed) {
            findings.entry(key.clone()).or_default().fault = Some(String::clone(&fault));
        }
    }
    findings
}
