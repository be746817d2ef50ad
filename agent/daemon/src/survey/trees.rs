//! What is known of the hard links in each governed tree, and which trees are still to be searched.
//!
//! A tree is what one claim covers on one filesystem, less the claims within it. While it is
//! enforced, the hooks let no link cross its edge, so one search of it holds for as long as it is.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use rbac_common::table::Identity;
use rbac_compile::{Layout, Settled};
use rbac_model::policy::{Mode, Name, ObjectId, Policy};
use serde::{Deserialize, Serialize};

use super::paths::owner_of;

/// A device, and a path from its filesystem's root.
pub type TreeKey = (u32, OsString);

/// Names one search, of one filesystem. A result counts only for the trees that are still waiting for that one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SearchId(u64);

impl SearchId {
    /// The hooks tell searches apart too, so no earlier daemon may have used the number.
    fn new() -> Self {
        static NEXT: LazyLock<AtomicU64> =
            LazyLock::new(|| AtomicU64::new(RandomState::new().hash_one(0) >> 1));
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Trees(BTreeMap<TreeKey, Tree>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tree {
    /// On this host.
    pub path: OsString,
    pub mount: u64,
    object: Name,
    is_enforced: bool,
    /// Its files that have several names.
    #[serde(with = "super::identities")]
    files: Vec<Identity>,
    /// `files` lacks none that has been unchanged since this Unix time.
    complete_before: u32,
    #[serde(skip)]
    state: State,
    /// Why the last search failed.
    #[serde(skip)]
    fault: Option<String>,
    /// The directories that had a mount on them during its search.
    #[serde(skip)]
    covered: BTreeSet<OsString>,
    /// If there are any, the search that it awaits is only of these, which have been uncovered.
    #[serde(skip)]
    uncovered: Vec<OsString>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum State {
    /// Read from disk, or never searched.
    #[default]
    Unknown,
    Awaiting {
        search: SearchId,
        /// While the daemon runs, a file stays bound even after its name in the tree has gone.
        keeps_files: bool,
    },
    Searched,
    /// Its search failed, or there is reason to repeat it.
    InDoubt,
    /// Under another mount, or lazily unmounted, so that no search can reach it.
    Hidden,
}

/// What a search made of one tree.
#[derive(Default)]
pub struct Finding {
    pub files: Vec<Identity>,
    pub fault: Option<String>,
}

impl Tree {
    pub fn new(path: &Path, mount: u64, policy: &Policy, object: ObjectId) -> Self {
        Self {
            path: path.into(),
            mount,
            object: policy.objects.name(object).clone(),
            is_enforced: policy.objects[object].mode == Mode::Enforce,
            files: Vec::new(),
            complete_before: 0,
            state: State::Unknown,
            fault: None,
            covered: BTreeSet::new(),
            uncovered: Vec::new(),
        }
    }

    /// Where its search begins.
    pub fn roots(&self) -> &[OsString] {
        if self.uncovered.is_empty() { std::slice::from_ref(&self.path) } else { &self.uncovered }
    }

    /// An object in audit mode denies nothing, so doubt about it must not either.
    fn casts_doubt(&self) -> bool {
        self.is_enforced && !matches!(self.state, State::Searched | State::Hidden)
    }

    fn awaits(&self) -> Option<SearchId> {
        if let State::Awaiting { search, .. } = self.state { Some(search) } else { None }
    }

    /// A file with names in several trees belongs to the one that ranks highest: the deepest.
    fn rank(&self) -> (usize, std::cmp::Reverse<&OsStr>) {
        (Path::new(&self.path).components().count(), std::cmp::Reverse(&*self.path))
    }
}

impl Trees {
    pub fn add(&mut self, key: TreeKey, tree: Tree) {
        self.0.entry(key).or_insert(tree);
    }

    pub fn reachable_paths(&self) -> impl Iterator<Item = &OsString> {
        self.0.values().filter(|tree| tree.state != State::Hidden).map(|tree| &tree.path)
    }

    /// Of the files that are known to have had several names.
    pub fn inodes_on(&self, device: u32) -> Vec<u64> {
        self.on(device).flat_map(|(_, tree)| &tree.files).map(|file| file.inode).collect()
    }

    fn on(&self, device: u32) -> impl Iterator<Item = (&TreeKey, &Tree)> {
        self.0.range((device, OsString::new())..).take_while(move |(key, _)| key.0 == device)
    }

    pub fn forget(&mut self, devices: &BTreeSet<u32>) {
        self.0.retain(|(device, _), _| !devices.contains(device));
    }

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
            // In audit mode, links and directories crossed its edge freely.
            if was.is_enforced || !tree.is_enforced {
                (tree.files, tree.complete_before) = (was.files.clone(), was.complete_before);
                (tree.state, tree.fault) = (was.state, was.fault.clone());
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

    /// Has each tree that needs one await a search.
    pub fn begin_searches(&mut self, layout: &Layout, mount_points: &BTreeSet<OsString>) {
        let mut searches = BTreeMap::new();
        for ((device, inner), tree) in &mut self.0 {
            let uncovered: Vec<_> =
                tree.covered.extract_if(.., |it| !mount_points.contains(it)).collect();
            // Where one object has a whole filesystem, every name of a file is in it.
            let is_whole =
                inner == "/" && layout.filesystems.get(device).is_some_and(|it| it.len() == 1);
            let (keeps_files, parts) = match tree.state {
                State::Unknown | State::InDoubt if is_whole => {
                    (tree.state, tree.fault) = (State::Searched, None);
                    continue;
                }
                State::Unknown => (false, Vec::new()),
                State::InDoubt => (true, Vec::new()),
                State::Searched if !uncovered.is_empty() => (true, uncovered),
                State::Awaiting { keeps_files, .. } if !uncovered.is_empty() => {
                    (keeps_files, Vec::new())
                }
                _ => continue,
            };
            let search = *searches.entry(*device).or_insert_with(SearchId::new);
            (tree.state, tree.uncovered) = (State::Awaiting { search, keeps_files }, parts);
        }

        let awaiting = self.0.iter().filter(|(_, tree)| tree.awaits().is_some());
        let by_path: HashMap<&OsStr, &TreeKey> =
            awaiting.map(|(key, tree)| (&*tree.path, key)).collect();
        let beneath = |point: &OsString| {
            let keys = Path::new(point).ancestors().skip(1).map(|above| above.as_os_str());
            let mut keys =
                keys.filter(|above| by_path.contains_key(above) || mount_points.contains(*above));
            Some((TreeKey::clone(by_path.get(keys.next()?)?), point.clone()))
        };
        for (key, point) in mount_points.iter().filter_map(beneath).collect::<Vec<_>>() {
            self.0.entry(key).and_modify(|tree| _ = tree.covered.insert(point));
        }
    }

    /// The trees whose search no longer holds under `layout`: those that have taken in a tree that
    /// was within them, and those of an object that is split, since links could be made between them.
    fn reshaped_by(&self, layout: &Layout) -> BTreeSet<&TreeKey> {
        let (mut reshaped, mut heirs) = (BTreeSet::new(), HashMap::<_, BTreeSet<_>>::new());
        for ((device, inner), tree) in &self.0 {
            let Some(claims) = layout.filesystems.get(device) else { continue };
            heirs
                .entry((*device, &tree.object))
                .or_default()
                .insert(owner_of(claims, inner.as_ref()));
            if !claims.contains_key(inner) {
                let outer =
                    Path::new(inner).ancestors().find(|it| claims.contains_key(it.as_os_str()));
                reshaped.extend(
                    outer
                        .and_then(|it| self.0.get_key_value(&(*device, it.into())))
                        .map(|(key, _)| key),
                );
            }
        }
        let is_split = |key: &TreeKey, tree: &Tree| {
            heirs.get(&(key.0, &tree.object)).is_some_and(|it| it.len() > 1)
        };
        reshaped
            .extend(self.0.iter().filter(|(key, tree)| is_split(key, tree)).map(|(key, _)| key));
        reshaped
    }

    /// A link or a directory may have crossed an edge unseen.
    pub fn doubt_all(&mut self) {
        self.0.values_mut().for_each(|tree| tree.state = State::InDoubt);
    }

    pub fn searches(&self) -> BTreeSet<SearchId> {
        self.0.values().filter_map(Tree::awaits).collect()
    }

    pub fn awaiting(&self, search: SearchId) -> impl Iterator<Item = (&TreeKey, &Tree)> {
        self.0.iter().filter(move |(_, tree)| tree.awaits() == Some(search))
    }

    pub fn count_awaiting(&self) -> usize {
        self.0.values().filter_map(Tree::awaits).count()
    }

    /// A tree with no finding has no linked file. `began` is the search's Unix time.
    pub fn record(
        &mut self,
        search: SearchId,
        began: u32,
        mut findings: BTreeMap<TreeKey, Finding>,
    ) {
        self.reopen_disputes(search, &findings);
        for (key, tree) in self.0.iter_mut().filter(|(_, tree)| tree.awaits() == Some(search)) {
            let Finding { mut files, fault } = findings.remove(key).unwrap_or_default();
            if fault.is_some() || matches!(tree.state, State::Awaiting { keeps_files: true, .. }) {
                files.append(&mut tree.files);
            }
            files.sort_unstable();
            files.dedup();
            // What could not be read may hide what has changed, so the last search is no help either.
            (tree.state, tree.complete_before) =
                if fault.is_some() { (State::InDoubt, 0) } else { (State::Searched, began) };
            (tree.files, tree.fault, tree.uncovered) = (files, fault, Vec::new());
        }
    }

    /// An older search may have bound a file that this one has found, and that has left that tree
    /// since. Where the older tree would win, it loses the file unless another search finds it there.
    fn reopen_disputes(&mut self, search: SearchId, findings: &BTreeMap<TreeKey, Finding>) {
        let finders: Vec<_> = self
            .awaiting(search)
            .filter_map(|(key, tree)| Some((tree, findings.get(key)?)))
            .collect();
        let mut found: HashMap<Identity, &Tree> = HashMap::new();
        for (tree, file) in
            finders.iter().flat_map(|(tree, it)| it.files.iter().map(move |file| (*tree, file)))
        {
            found
                .entry(*file)
                .and_modify(|best| *best = std::cmp::max_by_key(*best, tree, |it| it.rank()))
                .or_insert(tree);
        }
        let mut disputes = Vec::new();
        for (key, tree) in self.0.iter().filter(|(_, tree)| tree.awaits() != Some(search)) {
            let would_take = |file: &&Identity| {
                found
                    .get(file)
                    .is_some_and(|it| it.object != tree.object && it.rank() < tree.rank())
            };
            let files: BTreeSet<Identity> = tree.files.iter().filter(would_take).copied().collect();
            disputes.extend(
                (!files.is_empty() && tree.state == State::Searched).then(|| (key.clone(), files)),
            );
        }
        let again = State::Awaiting { search: SearchId::new(), keeps_files: true };
        for (key, files) in disputes {
            self.0.entry(key).and_modify(|tree| {
                tree.files.retain(|file| !files.contains(file));
                (tree.state, tree.complete_before) = (again, 0);
            });
        }
    }

    /// A tree whose last search failed, and why.
    pub fn fault(&self) -> Option<(&Path, &str)> {
        self.0.values().find_map(|tree| Some((Path::new(&tree.path), tree.fault.as_deref()?)))
    }

    /// Fills in the files that are bound, and the doubt about the others.
    pub fn bind(&self, layout: &mut Layout) {
        let doubtful = || self.0.iter().filter(|(_, tree)| tree.casts_doubt());
        // What an outer tree's search found may lie in a new one within it.
        let mut outdated: BTreeSet<&TreeKey> = BTreeSet::new();
        for ((device, inner), tree) in doubtful().filter(|(_, tree)| tree.complete_before == 0) {
            let outer = Path::new(inner)
                .ancestors()
                .skip(1)
                .filter_map(|it| self.0.get_key_value(&(*device, it.into())));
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
        let links = bound
            .flat_map(|(object, tree)| tree.files.iter().map(move |file| (*file, object)))
            .collect();

        let mut settled = BTreeMap::new();
        for device in doubtful().map(|((device, _), _)| *device).collect::<BTreeSet<_>>() {
            let all =
                || self.0.range((device, OsString::new())..).take_while(|(key, _)| key.0 == device);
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
                    || (tree.state != State::Searched && !is_highest)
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

    /// For the next start, which can then spare the files that have not changed since `now`.
    pub fn to_bytes(&self, now: Option<u32>) -> postcard::Result<Vec<u8>> {
        let mut trees = self.clone();
        for tree in trees.0.values_mut().filter(|tree| tree.state == State::Searched) {
            tree.complete_before = now.unwrap_or(tree.complete_before);
        }
        postcard::to_stdvec(&(CACHE_VERSION, trees))
    }

    /// Device numbers differ from one boot to the next, so a filesystem is known by having the same
    /// tree at the same path as one in `present`. What cannot be read counts for nothing.
    pub fn from_bytes(bytes: &[u8], present: &Self) -> Self {
        let Ok((CACHE_VERSION, Self(stored))) = postcard::from_bytes(bytes) else {
            return Self::default();
        };
        let now: HashMap<_, _> =
            present.0.iter().map(|((device, inner), it)| ((&it.path, inner), *device)).collect();
        let same = stored
            .iter()
            .filter_map(|((old, inner), it)| Some((*old, *now.get(&(&it.path, inner))?)));
        let devices: HashMap<u32, u32> = same.collect();
        let renumbered = stored.into_iter().filter_map(|((old, inner), mut tree)| {
            let device = *devices.get(&old)?;
            tree.files.iter_mut().for_each(|file| file.device = device);
            Some(((device, inner), tree))
        });
        Self(renumbered.collect())
    }
}

const CACHE_VERSION: u32 = 1;
