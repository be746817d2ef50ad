//! Objects for the files that confined sessions have used. Files share an object if the same roles
//! need the same of them, and a name that will differ next time becomes a pattern.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rbac_host::copies::pattern_for_temporary;
use rbac_policy::{Policy, paths};
use rbac_protocol::observations::{Change, LEARNED_FILES};
use rbac_terms::{Name, ObjectId, Op};

use super::crossings::Claims;
use super::earlier::Earlier;
use super::proposal::{Ops, Proposal, path_line, unused_name};
use super::spelling::{check_pattern, quoted};

/// What packages own.
const PACKAGED: [&str; 6] = ["/usr/", "/lib/", "/lib64/", "/bin/", "/sbin/", "/opt/"];

/// By role.
type Needs = BTreeMap<Name, Ops>;

pub struct Files<'a> {
    policy: &'a Policy,
    /// The lines of the file that the output replaces.
    earlier: BTreeSet<String>,
    /// The real paths in no object.
    used: BTreeMap<String, Use>,
    /// The paths of earlier objects that need more than their object has.
    widened: BTreeMap<ObjectId, BTreeMap<String, Needs>>,
}

#[derive(Clone, Default)]
struct Use {
    needs: Needs,
    is_created: bool,
    /// It may be renamed or linked to another name of which this is true.
    is_moved: bool,
}

impl<'a> Files<'a> {
    pub fn new(policy: &'a Policy, earlier: &Earlier) -> Self {
        let earlier = earlier.lines().map(str::to_owned).collect();
        Self { policy, earlier, used: BTreeMap::new(), widened: BTreeMap::new() }
    }

    pub fn add(&mut self, path: &str, change: Option<Change>, role: Name, ops: Ops) {
        self.used.entry(path.to_owned()).or_default().absorb(&Use {
            needs: [(role, ops)].into(),
            is_created: change.is_some(),
            is_moved: change == Some(Change::Moved),
        });
    }

    /// Whether `path` can leave `object`, so that a grant for it does not open the object's other
    /// files. Names that are written may be renamed to each other, and so stay together.
    pub fn can_move(&self, object: ObjectId, path: &str) -> bool {
        let mut grants = self.policy.roles.iter().flat_map(|(_, role)| role.grants_on(object));
        self.policy.objects.name(object).starts_with(LEARNED_FILES)
            && self.earlier.contains(&path_line(path))
            && grants.all(|grant| grant.when.is_none() && grant.op != Op::Write)
    }

    pub fn widen(&mut self, object: ObjectId, path: &str, role: Name, ops: Ops) {
        for path in std::iter::once(path.to_owned()).chain(other_names(path)) {
            if self.policy.objects[object].paths.iter().any(|(it, _)| *it == path) {
                let needs = self.widened.entry(object).or_default().entry(path).or_default();
                needs.entry(role.clone()).or_default().extend(&ops);
            }
        }
    }

    pub fn make_objects(self, claims: &Claims, proposal: &mut Proposal) {
        let mut alike: BTreeMap<Needs, Vec<String>> = BTreeMap::new();
        let used = fold(join_moved(self.generalised(claims)));
        let directories: Vec<String> =
            used.keys().filter(|it| Path::new(it).is_dir()).map(|it| quoted(it)).collect();
        if !directories.is_empty() {
            let note = format!(
                "A grant on a directory covers all beneath it: {}.",
                directories.join(", ")
            );
            proposal.notes.insert(note);
        }
        let moved =
            self.widened.iter().flat_map(|(object, paths)| self.leave(*object, paths, proposal));
        for (path, mut needs) in used.into_iter().map(|(path, it)| (path, it.needs)).chain(moved) {
            needs
                .values_mut()
                .filter(|ops| ops.contains(&Op::Write))
                .for_each(|ops| _ = ops.remove(&Op::Append));
            alike.entry(needs).or_default().push(path);
        }
        for (needs, paths) in alike {
            let name = unused_name(LEARNED_FILES, |name| {
                self.policy.objects.id(name).is_some() || proposal.new_objects.contains_key(name)
            });
            needs.into_iter().for_each(|(role, ops)| proposal.grant(role, name.clone(), ops));
            proposal.new_objects.insert(name, paths);
        }
    }

    /// The paths that leave `object`, each with all that it needs. If all would, some stay and the
    /// object gets their grants.
    fn leave(
        &self,
        object: ObjectId,
        paths: &BTreeMap<String, Needs>,
        proposal: &mut Proposal,
    ) -> Vec<(String, Needs)> {
        let staying = paths
            .values()
            .next()
            .filter(|_| paths.len() >= self.policy.objects[object].paths.len());
        for (role, ops) in staying.into_iter().flatten() {
            proposal.grant(role.clone(), self.policy.objects.name(object).clone(), ops.clone());
        }
        let mut had = Needs::new();
        for (id, role) in
            self.policy.roles.iter().filter(|(_, role)| !role.grants_on(object).is_empty())
        {
            had.insert(
                self.policy.roles.name(id).clone(),
                role.grants_on(object).iter().map(|it| it.op).collect(),
            );
        }
        let leaving = paths.iter().filter(|(_, needs)| Some(*needs) != staying);
        leaving.map(|(path, needs)| (path.clone(), united(&had, needs))).collect()
    }

    fn generalised(&self, claims: &Claims) -> BTreeMap<String, Use> {
        let mut all: BTreeMap<String, Use> = BTreeMap::new();
        let is_created = |path: &str| self.used.get(path).is_some_and(|it| it.is_created);
        let mut names: Vec<Vec<String>> = Vec::new();
        for (path, used) in &self.used {
            let general = Some(generalise(path, is_created))
                .filter(|it| it != path && check_pattern(it).is_ok());
            let is_temporary = general.is_some() && used.is_created;
            let general = general.unwrap_or_else(|| path.clone());
            all.entry(general.clone())
                .or_default()
                .absorb(&Use { is_moved: used.is_moved || is_temporary, ..used.clone() });
            let others = other_names(path).into_iter().filter(|it| claims.object_at(it).is_none());
            names.push(others.chain([general]).collect());
        }
        // dpkg links a program's new version under each of its names.
        for names in names.into_iter().filter(|it| it.len() > 1) {
            let mut shared = Use::default();
            names.iter().filter_map(|it| all.get(it)).for_each(|it| shared.absorb(it));
            all.extend(names.into_iter().map(|name| (name, shared.clone())));
        }
        all
    }
}

impl Use {
    fn absorb(&mut self, other: &Self) {
        self.needs = united(&self.needs, &other.needs);
        self.is_created |= other.is_created;
        self.is_moved |= other.is_moved;
    }
}

fn united(first: &Needs, second: &Needs) -> Needs {
    let mut all = first.clone();
    second.iter().for_each(|(role, ops)| all.entry(role.clone()).or_default().extend(ops));
    all
}

/// `is_created` says whether a session made that path.
fn generalise(path: &str, is_created: impl Fn(&str) -> bool) -> String {
    let is_number = |name: &str| !name.is_empty() && name.bytes().all(|it| it.is_ascii_digit());
    if path.strip_prefix("/dev/pts/").is_some_and(is_number) {
        return "/dev/pts".into();
    }
    if path.strip_prefix("/proc/").and_then(|rest| rest.split('/').next()).is_some_and(is_number) {
        return path
            .split('/')
            .map(|it| if is_number(it) { "*" } else { it })
            .collect::<Vec<_>>()
            .join("/");
    }
    let ends = path.match_indices('/').map(|(at, _)| at).skip(1).chain([path.len()]);
    let temporary = ends.map(|end| &path[..end]).filter(|it| is_created(it)).find_map(|made| {
        let (directory, name) = made.rsplit_once('/')?;
        Some(format!("{directory}/{}", pattern_for_temporary(name)?))
    });
    // Without the pattern, rotating the log would take it out of its object.
    let log =
        || (path.starts_with("/var/log/") && !Path::new(path).is_dir()).then(|| format!("{path}*"));
    temporary.or_else(log).unwrap_or_else(|| without_minor_version(path))
}

/// An upgrade brings `libz.so.1.3` for `libz.so.1.2.13`, and `perl5.36.1` for `perl5.36.0`.
fn without_minor_version(path: &str) -> String {
    let stem = path.trim_end_matches(|it: char| it.is_ascii_digit() || it == '.');
    let version = path[stem.len()..].trim_start_matches('.');
    let is_packaged = PACKAGED.iter().any(|it| path.starts_with(it)) && !stem.ends_with('/');
    match version.split_once('.').filter(|_| is_packaged) {
        Some((_, minor)) => format!("{}*", &path[..path.len() - minor.len() - 1]),
        None => path.to_owned(),
    }
}

/// The other names that a packaged file has in its directory, as a policy would have them.
fn other_names(path: &str) -> Vec<String> {
    let is_packaged = PACKAGED.iter().any(|it| path.starts_with(it));
    let file = is_packaged.then(|| fs::symlink_metadata(path).ok()).flatten();
    let Some(file) = file.filter(|it| it.is_file() && it.nlink() > 1) else { return Vec::new() };
    let entries =
        Path::new(path).parent().and_then(|it| fs::read_dir(it).ok()).into_iter().flatten();
    let same = entries.flatten().filter(|it| it.metadata().is_ok_and(|it| it.ino() == file.ino()));
    let names = same.filter_map(|it| it.path().into_os_string().into_string().ok());
    let names = names.filter(|it| it != path && !paths::is_pattern(it));
    names.map(|it| without_minor_version(&it)).collect()
}

/// A rename works only within one object, so all names that one role moves get the same needs.
fn join_moved(mut all: BTreeMap<String, Use>) -> BTreeMap<String, Use> {
    let mut groups: Vec<Needs> = Vec::new();
    let meets = |group: &Needs, needs: &Needs| needs.keys().any(|role| group.contains_key(role));
    for used in all.values().filter(|it| it.is_moved) {
        let met: Vec<Needs> = groups.extract_if(.., |group| meets(group, &used.needs)).collect();
        groups.push(met.iter().fold(used.needs.clone(), |all, group| united(&all, group)));
    }
    for used in all.values_mut().filter(|it| it.is_moved) {
        used.needs =
            groups.iter().find(|group| meets(group, &used.needs)).cloned().unwrap_or_default();
    }
    all
}

/// Drops the paths that another covers, if that has their grants or can be given them. A directory
/// that a session makes, or a pattern, takes those of all within it: a path of their own would keep
/// the one from being renamed, and tie with the other.
fn fold(all: BTreeMap<String, Use>) -> BTreeMap<String, Use> {
    let mut ordered: Vec<(String, Use)> = all.into_iter().collect();
    ordered
        .sort_by_key(|(path, _)| (path.matches('/').count(), !paths::is_pattern(path), path.len()));
    let (mut kept, mut keys) = (BTreeMap::<String, Use>::new(), BTreeMap::new());
    for (path, used) in ordered {
        let above = paths::standing(&keys, path.as_ref())
            .claim
            .and_then(|(_, above)| kept.get_key_value(above));
        let takes_it = |(above, wider): &(&String, &Use)| {
            let is_peer = above.matches('/').count() == path.matches('/').count();
            wider.is_created || is_peer || united(&wider.needs, &used.needs) == wider.needs
        };
        match above.filter(takes_it).map(|(above, _)| above.clone()) {
            Some(above) => kept.entry(above).or_default().absorb(&used),
            None => {
                keys.insert(paths::key_of(&path).into_owned(), path.clone());
                kept.insert(path, used);
            }
        }
    }
    kept
}
