//! Which results of earlier searches still hold under a new survey.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::path::Path;

use rbac_compile::Layout;
use rbac_policy::Policy;
use rbac_policy::paths::{narrowed, patterns_in};

use super::{SearchId, State, Tree, TreeKey, Trees};
use crate::survey::paths::owner_of;

/// When a tree whose search has failed is searched again.
#[derive(Clone, Copy, PartialEq)]
pub enum Retries {
    Now,
    Later,
}

impl Trees {
    /// Takes over what `old` knew and still holds.
    pub fn inherit(&mut self, old: &Self, layout: &Layout, policy: &Policy) {
        let reshaped = old.reshaped_by(layout);
        for (key, was) in old.0.iter().filter(|(key, _)| !reshaped.contains(key)) {
            let claim = layout.filesystems.get(&key.0).and_then(|claims| claims.get(&key.1));
            let Some(object) = claim else { continue };
            let is_hidden = !self.0.contains_key(key);
            let tree = self.0.entry(key.clone());
            let tree =
                tree.or_insert_with(|| Tree::new(was.path.as_ref(), was.mount, policy, *object));
            tree.origin = if tree.origin == 0 { was.origin } else { tree.origin };
            let is_same_disk = was.origin == 0 || was.origin == tree.origin;
            // In audit mode, links and directories crossed its edge freely.
            if is_same_disk && (was.is_enforced || !tree.is_enforced) {
                (tree.files, tree.complete_before) = (was.files.clone(), was.complete_before);
                (tree.state, tree.fault) = (was.state, was.fault.clone());
                (tree.disputed, tree.witness) = (was.disputed.clone(), was.witness.clone());
                (tree.covered, tree.uncovered) = (was.covered.clone(), was.uncovered.clone());
            }
            if is_hidden {
                (tree.state, tree.fault) = (State::Hidden, None);
            } else if tree.state == State::Hidden
                || (tree.awaits().is_some() && (tree.mount, &tree.path) != (was.mount, &was.path))
            {
                tree.state = State::InDoubt;
            }
        }
    }

    /// Has each tree that needs one await a search. One that is running is left to finish.
    pub fn begin_searches(
        &mut self,
        layout: &Layout,
        mount_points: &BTreeSet<OsString>,
        retries: Retries,
    ) {
        let mut searches = BTreeMap::new();
        for ((device, inner), tree) in &mut self.0 {
            let mut search = || *searches.entry(*device).or_insert_with(SearchId::new);
            // Where one object has a whole filesystem, every name of a file is in it.
            let is_whole =
                inner == "/" && layout.filesystems.get(device).is_some_and(|it| it.len() == 1);
            match tree.state {
                State::Unknown | State::InDoubt if is_whole => {
                    (tree.state, tree.fault) = (State::Searched, None)
                }
                State::InDoubt if retries == Retries::Later => {}
                State::Unknown | State::InDoubt => {
                    tree.state = State::Awaiting {
                        search: search(),
                        keeps_files: tree.state == State::InDoubt,
                    };
                    (tree.covered, tree.uncovered) = Default::default();
                }
                State::Searched => {
                    tree.uncovered =
                        tree.covered.extract_if(.., |it| !mount_points.contains(it)).collect();
                    if !tree.uncovered.is_empty() {
                        tree.state = State::Awaiting { search: search(), keeps_files: true };
                    } else if !tree.disputed.is_empty() {
                        tree.state = State::Rechecking(search());
                    }
                }
                State::Awaiting { .. } | State::Rechecking(_) | State::Hidden => {}
            }
        }
        self.note_covered(layout, mount_points);
    }

    /// A search cannot see beneath the mounts that are there while it runs.
    fn note_covered(&mut self, layout: &Layout, mount_points: &BTreeSet<OsString>) {
        if self.0.values().all(|tree| tree.awaits().is_none()) {
            return;
        }
        let reachable = self.0.iter().filter(|(_, tree)| tree.state != State::Hidden);
        let by_path: HashMap<&OsStr, _> = reachable.map(|entry| (&*entry.1.path, entry)).collect();
        let in_the_way = |point: &OsString| {
            let mut above = Path::new(point).ancestors().skip(1).map(Path::as_os_str);
            let nearest =
                above.find(|it| by_path.contains_key(it) || mount_points.contains(*it))?;
            let (key, tree) = *by_path.get(nearest)?;
            let is_met = tree.awaits().is_some()
                && tree.roots().iter().any(|root| Path::new(point).starts_with(root));
            // A mount at a policy path hides that path's own tree, not a part of this one.
            let inner = Path::new(&key.1).join(Path::new(point).strip_prefix(&tree.path).ok()?);
            let is_claimed = layout.filesystems.get(&key.0)?.contains_key(inner.as_os_str());
            (is_met && !is_claimed).then(|| (key.clone(), point.clone()))
        };
        let mut covered: Vec<_> = mount_points.iter().filter_map(in_the_way).collect();
        for (key, tree) in self.patterned().into_iter().filter(|(_, tree)| tree.awaits().is_some())
        {
            let is_met = |point: &&OsString| {
                !Path::new(&tree.path).starts_with(point)
                    && narrowed(&tree.path, point.as_ref()).is_some()
            };
            covered.extend(mount_points.iter().filter(is_met).map(|it| (key.clone(), it.clone())));
        }
        for (key, point) in covered {
            self.0.entry(key).and_modify(|tree| _ = tree.covered.insert(point));
        }
    }

    /// The trees whose search no longer holds under `layout`: those that have taken in a tree that
    /// was within them, and those of an object that is split, since links could be made between them.
    fn reshaped_by(&self, layout: &Layout) -> BTreeSet<&TreeKey> {
        let (mut reshaped, mut heirs) = (BTreeSet::new(), HashMap::<_, BTreeSet<_>>::new());
        let patterned = self.patterned();
        for (key @ (device, inner), tree) in &self.0 {
            let Some(claims) = layout.filesystems.get(device) else { continue };
            let is_plain = patterns_in(inner) == 0;
            // The files of a pattern that has gone may have many heirs.
            let heir = claims
                .get(inner)
                .copied()
                .or_else(|| owner_of(claims, inner.as_ref()).filter(|_| is_plain));
            heirs.entry((*device, &tree.object)).or_default().insert(heir);
            if !claims.contains_key(inner) {
                let outer =
                    Path::new(inner).ancestors().find(|it| claims.contains_key(it.as_os_str()));
                let may_take_in = |(_, other): &&TreeKey| {
                    !is_plain || patterns_in(other) > 0 || Some(Path::new(other)) == outer
                };
                let around = self.around(key, &patterned).into_iter().map(|(key, _)| key);
                reshaped.extend(around.filter(may_take_in));
            }
        }
        let is_split = |key: &TreeKey, tree: &Tree| {
            heirs.get(&(key.0, &tree.object)).is_some_and(|it| it.len() > 1)
        };
        reshaped
            .extend(self.0.iter().filter(|(key, tree)| is_split(key, tree)).map(|(key, _)| key));
        reshaped
    }
}
