//! From what is known of the trees to what the hooks are told.

use std::collections::{BTreeMap, BTreeSet};

use rbac_compile::{Layout, Settled};

use super::{State, Tree, TreeKey, Trees};

impl Trees {
    /// Fills in the files that are bound, and the doubt about the others.
    pub fn bind(&self, layout: &mut Layout) {
        let doubtful = || self.0.iter().filter(|(_, tree)| tree.casts_doubt());
        // What an outer tree's search found may lie in a new one within it.
        let mut outdated: BTreeSet<&TreeKey> = BTreeSet::new();
        let patterned = self.patterned();
        for (key, tree) in doubtful().filter(|(_, tree)| tree.complete_before == 0) {
            let outer = self.around(key, &patterned).into_iter();
            outdated.extend(outer.filter(|(_, it)| it.object != tree.object).map(|(key, _)| key));
        }
        // Files leave a tree in audit mode unseen, and would stay open if they were bound to it.
        let devices: BTreeSet<u32> =
            doubtful().filter(|(_, it)| it.complete_before == 0).map(|(key, _)| key.0).collect();
        outdated.extend(
            self.0
                .iter()
                .filter(|(key, it)| !it.is_enforced && devices.contains(&key.0))
                .map(|(key, _)| key),
        );
        layout.search = self.searches().last().map_or(0, |it| it.0).max(layout.search);
        let object_of =
            |(device, inner): &TreeKey| layout.filesystems.get(device)?.get(inner).copied();

        let mut ranked: Vec<_> = self
            .0
            .iter()
            .filter(|(key, tree)| !tree.files.is_empty() && !outdated.contains(key))
            .collect();
        ranked.sort_by_cached_key(|(_, tree)| tree.rank());
        let bound = ranked.into_iter().filter_map(|(key, tree)| Some((object_of(key)?, tree)));
        let links = bound.flat_map(|(object, tree)| {
            // A tree in audit mode would leave a disputed file open meanwhile.
            let files =
                tree.files.iter().filter(|file| tree.is_enforced || !tree.disputed.contains(file));
            files.map(move |file| (*file, object))
        });
        let links = links.collect();

        let mut settled = BTreeMap::new();
        for device in doubtful().map(|((device, _), _)| *device).collect::<BTreeSet<_>>() {
            let all = || self.on(device);
            let open = || all().map(|(_, tree)| tree).filter(|tree| tree.casts_doubt());
            let highest = open().max_by_key(|tree| tree.rank());
            let rival = open()
                .filter(|tree| highest.is_some_and(|it| it.object != tree.object))
                .map(Tree::rank)
                .max();
            let may_lose_files = |key: &TreeKey, tree: &Tree| {
                let is_highest =
                    highest.is_some_and(|it| it.object == tree.object) && rival < Some(tree.rank());
                !tree.is_enforced
                    || outdated.contains(key)
                    || (!matches!(tree.state, State::Searched | State::Rechecking(_))
                        && !is_highest)
            };
            let mut objects: BTreeSet<_> = all().filter_map(|(key, _)| object_of(key)).collect();
            for object in all()
                .filter(|(key, tree)| may_lose_files(key, tree))
                .filter_map(|(key, _)| object_of(key))
            {
                objects.remove(&object);
            }
            let before = open().map(|tree| tree.complete_before).min().unwrap_or(0);
            let outside =
                layout.settled.get(&device).map(|it| it.outside.clone()).unwrap_or_default();
            settled.insert(device, Settled { before, objects, outside });
        }
        (layout.links, layout.unscanned, layout.settled) =
            (links, settled.keys().copied().collect(), settled);
    }
}
