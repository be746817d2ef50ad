//! What is known of the hard links in each governed tree, and which trees are still to be searched.
//!
//! A tree is what one claim covers on one filesystem, less the claims within it. While it is
//! enforced, the hooks let no link cross its edge, so one search of it holds for as long as it is.

mod binding;
mod cache;
mod inheritance;

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

pub use inheritance::Retries;
use rbac_common::Identity;
use rbac_policy::Policy;
use rbac_policy::paths::{may_overlap, names_of, narrowed, patterns_in};
use rbac_terms::{Mode, Name, ObjectId};

use super::worker::Witness;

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

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trees(BTreeMap<TreeKey, Tree>);

#[derive(Clone, Debug, PartialEq)]
pub struct Tree {
    /// On this host.
    pub path: OsString,
    pub mount: u64,
    object: Name,
    is_enforced: bool,
    /// Its files that have several names.
    files: Vec<Identity>,
    /// `files` lacks none that has been unchanged since this Unix time.
    complete_before: u32,
    /// One tree of each search has it, for all on the filesystem.
    witness: Option<Witness>,
    state: State,
    /// Why the last search failed.
    fault: Option<String>,
    /// Those of `files` that a search has since found in a tree of another object.
    disputed: BTreeSet<Identity>,
    /// Of its mount, which tells one disk from another. Zero if it is not known.
    origin: u32,
    /// The directories that had a mount on them during its search.
    covered: BTreeSet<OsString>,
    /// If there are any, the search that it awaits is only of these, which have been uncovered.
    uncovered: Vec<OsString>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    /// Read from disk, or never searched.
    Unknown,
    Awaiting {
        search: SearchId,
        /// While the daemon runs, a file stays bound even after its name in the tree has gone.
        keeps_files: bool,
    },
    /// Searched, but this search must say whether the disputed files are still in it.
    Rechecking(SearchId),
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
    pub witness: Option<Witness>,
}

impl Tree {
    pub fn new(path: &Path, mount: u64, policy: &Policy, object: ObjectId) -> Self {
        let is_enforced = policy.objects[object].mode == Mode::Enforce;
        Self {
            mount,
            ..Self::unknown(path.into(), policy.objects.name(object).clone(), is_enforced)
        }
    }

    fn unknown(path: OsString, object: Name, is_enforced: bool) -> Self {
        Self {
            path,
            mount: 0,
            object,
            is_enforced,
            files: Vec::new(),
            complete_before: 0,
            witness: None,
            state: State::Unknown,
            fault: None,
            disputed: BTreeSet::new(),
            origin: 0,
            covered: BTreeSet::new(),
            uncovered: Vec::new(),
        }
    }

    /// Where its search begins.
    pub fn roots(&self) -> Vec<OsString> {
        if self.uncovered.is_empty() {
            return vec![self.path.clone()];
        }
        let parts = self.uncovered.iter().filter_map(|point| narrowed(&self.path, point.as_ref()));
        parts.map(Into::into).collect()
    }

    /// An object in audit mode denies nothing, so doubt about it must not either.
    fn casts_doubt(&self) -> bool {
        self.is_enforced
            && !matches!(self.state, State::Searched | State::Rechecking(_) | State::Hidden)
    }

    fn awaits(&self) -> Option<SearchId> {
        match self.state {
            State::Awaiting { search, .. } | State::Rechecking(search) => Some(search),
            _ => None,
        }
    }

    /// A file with names in several trees belongs to the one that ranks highest: the deepest, and
    /// then the one with the fewest patterns.
    fn rank(&self) -> (usize, Reverse<(usize, &OsStr)>) {
        (
            Path::new(&self.path).components().count(),
            Reverse((patterns_in(&self.path), &*self.path)),
        )
    }
}

impl Trees {
    pub fn add(&mut self, key: TreeKey, tree: Tree) {
        self.0.entry(key).or_insert(tree);
    }

    /// `of_mount` takes a mount's id.
    pub fn note_origins(&mut self, of_mount: impl Fn(u64) -> u32) {
        self.0.values_mut().for_each(|tree| tree.origin = of_mount(tree.mount));
    }

    pub fn remove(&mut self, key: &TreeKey) {
        self.0.remove(key);
    }

    /// No other tree takes in the files of one that has been deleted, so none is searched again for it.
    pub fn without(&self, deleted: &BTreeSet<OsString>) -> Cow<'_, Self> {
        let mut trees = Cow::Borrowed(self);
        if !deleted.is_empty() {
            trees.to_mut().0.retain(|_, tree| !deleted.contains(&tree.path));
        }
        trees
    }

    fn patterned(&self) -> Vec<(&TreeKey, &Tree)> {
        self.0.iter().filter(|((_, inner), _)| patterns_in(inner) > 0).collect()
    }

    /// The other trees that would have some of the files at `key`, if no claim were there.
    fn around<'a>(
        &'a self,
        key: &TreeKey,
        patterned: &[(&'a TreeKey, &'a Tree)],
    ) -> Vec<(&'a TreeKey, &'a Tree)> {
        let (device, inner) = key;
        let is_around = |(other, _): &(&TreeKey, &Tree)| {
            *other != key
                && other.0 == *device
                && names_of(&other.1).count() <= names_of(inner).count()
                && may_overlap(&other.1, inner)
        };
        if patterns_in(inner) > 0 {
            return self.on(*device).filter(is_around).collect();
        }
        let above = Path::new(inner).ancestors().skip(1);
        let above = above.filter_map(|it| self.0.get_key_value(&(*device, it.into())));
        above.chain(patterned.iter().copied().filter(is_around)).collect()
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

    /// A map that is filled key by key has half of its room unused.
    pub fn compact(&mut self) {
        self.0 = std::mem::take(&mut self.0).into_iter().collect();
    }

    pub fn forget(&mut self, devices: &BTreeSet<u32>) {
        self.0.retain(|(device, _), _| !devices.contains(device));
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
        self.note_disputes(search, &findings);
        for (key, tree) in self.0.iter_mut().filter(|(_, tree)| tree.awaits() == Some(search)) {
            let Finding { mut files, fault, witness } = findings.remove(key).unwrap_or_default();
            tree.witness = witness.or(tree.witness.take().filter(|_| !tree.uncovered.is_empty()));
            if fault.is_none() && tree.uncovered.is_empty() {
                let disputed = std::mem::take(&mut tree.disputed);
                let keeps_files = !matches!(tree.state, State::Awaiting { keeps_files: false, .. });
                tree.files.retain(|file| keeps_files && !disputed.contains(file));
            }
            files.append(&mut tree.files);
            files.sort_unstable();
            files.dedup();
            // What could not be read may hide what has changed, so the last search is no help either.
            (tree.state, tree.complete_before) =
                if fault.is_some() { (State::InDoubt, 0) } else { (State::Searched, began) };
            (tree.files, tree.fault, tree.uncovered) = (files, fault, Vec::new());
        }
    }

    /// A file that this search has found in an enforced tree may have left the tree that an older one
    /// found it in. That matters where the older tree would win.
    fn note_disputes(&mut self, search: SearchId, findings: &BTreeMap<TreeKey, Finding>) {
        let mut finders: HashMap<&Identity, Vec<&Tree>> = HashMap::new();
        for (key, tree) in self.awaiting(search).filter(|(_, tree)| tree.is_enforced) {
            let finding = findings.get(key).filter(|it| it.fault.is_none());
            finding
                .into_iter()
                .flat_map(|it| &it.files)
                .for_each(|file| finders.entry(file).or_default().push(tree));
        }
        let mut disputes = Vec::new();
        for (key, tree) in &self.0 {
            let loses =
                |finder: &&Tree| finder.object != tree.object && finder.rank() < tree.rank();
            let files = tree
                .files
                .iter()
                .filter(|file| finders.get(file).is_some_and(|it| it.iter().any(loses)));
            disputes.extend(files.map(|file| (key.clone(), *file)));
        }
        for (key, file) in disputes {
            self.0.entry(key).and_modify(|tree| _ = tree.disputed.insert(file));
        }
    }

    /// A tree whose last search failed, and why.
    pub fn fault(&self) -> Option<(&Path, &str)> {
        self.0.values().find_map(|tree| Some((Path::new(&tree.path), tree.fault.as_deref()?)))
    }
}
