//! Which paths would put both names of a link or a rename in one object.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs;
use std::path::Path;

use rbac_host::copies::{originals, pattern_for, pattern_for_temporary};
use rbac_policy::{Policy, paths};
use rbac_protocol::observations::Spot;
use rbac_terms::ObjectId;

/// Everyone's files are in these, so a pattern must not guess at names there.
const SHARED: [&str; 3] = ["/tmp", "/var/tmp", "/dev/shm"];

pub struct Claims<'a> {
    policy: &'a Policy,
    keys: BTreeMap<Cow<'a, OsStr>, (&'a str, ObjectId)>,
}

pub enum Remedy {
    /// There are no paths if the policy has been mended. `within` is the object that both names are
    /// then in.
    Paths {
        paths: Vec<(ObjectId, String)>,
        within: Option<ObjectId>,
    },
    /// A directory in no object cannot be renamed while a path spells out its name. Only an edit of
    /// that path helps.
    Rewrite {
        old: String,
        new: String,
    },
    None,
}

/// One of the two names, under the policy as it is now.
struct Side<'a> {
    directory: &'a str,
    name: &'a str,
    object: Option<ObjectId>,
    is_top: bool,
    /// The policy's paths within it, counted from it.
    beneath: BTreeSet<(String, ObjectId)>,
}

impl<'a> Claims<'a> {
    pub fn of(policy: &'a Policy) -> Self {
        let keys = policy.objects.iter().flat_map(|(id, object)| {
            object.paths.iter().map(move |(path, _)| (paths::key_of(path), (path.as_str(), id)))
        });
        Self { policy, keys: keys.collect() }
    }

    /// The policy's path that claims this real one, and its object.
    pub fn claim_at(&self, path: &str) -> Option<(&'a str, ObjectId)> {
        paths::standing(&self.keys, path.as_ref()).claim.map(|(_, claim)| *claim)
    }

    pub fn object_at(&self, path: &str) -> Option<ObjectId> {
        self.claim_at(path).map(|(_, object)| object)
    }

    pub fn remedy(&self, from: &Spot, to: &Spot) -> Remedy {
        let Some((first, second)) = self.side(from).zip(self.side(to)) else { return Remedy::None };
        let mut spelled =
            first.beneath.iter().map(|(rest, _)| (format!("{}/{rest}", from.path), rest));
        if let Some((old, rest)) =
            spelled.find(|(path, _)| self.keys.contains_key(&paths::key_of(path)))
            && first.object.is_none()
        {
            let pattern =
                pattern_for(first.name, second.name).filter(|it| it.starts_with(first.name));
            let new = pattern.map(|pattern| format!("{}/{pattern}/{rest}", first.directory));
            return new.map_or(Remedy::None, |new| Remedy::Rewrite { old, new });
        }
        // A policy path led through it by way of a symlink, which only the daemon could see.
        let is_on_a_hidden_way = |spot: &Spot, side: &Side| {
            spot.leads_on && side.object.is_none() && side.beneath.is_empty()
        };
        if is_on_a_hidden_way(from, &first) || is_on_a_hidden_way(to, &second) {
            return Remedy::None;
        }
        if (first.object, &first.beneath) == (second.object, &second.beneath) {
            return Remedy::Paths { paths: Vec::new(), within: first.object };
        }
        let paths =
            [(&first, &second), (&second, &first)].into_iter().find_map(|(governed, other)| {
                Some((self.paths_to_join(governed, other)?, governed.object))
            });
        paths.map_or(Remedy::None, |(paths, within)| Remedy::Paths { paths, within })
    }

    fn side<'s>(&self, spot: &'s Spot) -> Option<Side<'s>> {
        let (directory, name) =
            spot.path.rsplit_once('/').filter(|_| spot.path.starts_with('/'))?;
        let real = Path::new(&spot.path);
        // The daemon knew where the policy's symlinks lead.
        let recorded = spot.object.as_ref().and_then(|name| self.policy.objects.id(name));
        let object = self.object_at(&spot.path);
        let is_top = object
            .map_or(spot.is_top && recorded.is_some(), |it| self.object_at(directory) != Some(it));
        let keys =
            paths::standing(&self.keys, real).leads_on.then_some(&self.keys).into_iter().flatten();
        let beneath = keys.filter_map(|(key, (_, object))| {
            let rest = paths::shown(paths::narrowed(key, real)?.strip_prefix(real).ok()?);
            (!rest.is_empty()).then_some((rest, *object))
        });
        Some(Side {
            directory,
            name,
            object: object.or(recorded),
            is_top,
            beneath: beneath.collect(),
        })
    }

    /// Those that give `other` all that `governed` has.
    fn paths_to_join(&self, governed: &Side, other: &Side) -> Option<Vec<(ObjectId, String)>> {
        let is_apart = governed.object != other.object;
        let would_take_or_leave = is_apart && (!governed.is_top || other.is_top);
        if would_take_or_leave
            || !other.beneath.is_subset(&governed.beneath)
            || other.directory.contains('*')
        {
            return None;
        }
        let pattern = format!("{}/{}", other.directory, pattern_between(governed, other)?);
        let real = format!("{}/{}", other.directory, other.name);
        let mut paths = Vec::new();
        if let Some(object) = governed.object.filter(|_| is_apart) {
            paths.push((object, self.clear_of_others(object, pattern.clone(), &real)?));
        }
        let lacking = governed.beneath.difference(&other.beneath);
        paths.extend(lacking.map(|(rest, object)| (*object, format!("{pattern}/{rest}"))));
        Some(paths)
    }

    /// `pattern` is to cover `real`. If `/srv/site*` would reach into `/srv/site2`, which is another
    /// object's or simply no copy, it becomes `/srv/site.*`, or failing that `real` itself, unless
    /// a number says that the next name will be another.
    pub fn clear_of_others(&self, object: ObjectId, pattern: String, real: &str) -> Option<String> {
        let Some(head) = pattern.strip_suffix('*') else { return Some(pattern) };
        let Some(next) = real.strip_prefix(head).and_then(|rest| rest.chars().next()) else {
            return Some(pattern);
        };
        let is_numbered = real[head.len()..].contains(|it: char| it.is_ascii_digit());
        let claimed = self.keys.values().filter(|(_, owner)| *owner != object).map(|it| it.0);
        let strangers = strangers_beside(head, real);
        let rivals: Vec<&str> = claimed.chain(strangers.iter().map(String::as_str)).collect();
        let takes = |head: &str, rival: &str| {
            rival.strip_prefix(head).is_some_and(|rest| !rest.starts_with('/'))
        };
        let mut heads = [head.to_owned(), format!("{head}{next}")].into_iter();
        let clear = heads.find(|head| !rivals.iter().any(|rival| takes(head, rival)));
        clear.map(|head| head + "*").or_else(|| (!is_numbered).then(|| real.to_owned()))
    }
}

/// If `real` is a copy of `original`, the paths beside it that begin alike and are none.
fn strangers_beside(original: &str, real: &str) -> Vec<String> {
    let Some((directory, stem)) = original.rsplit_once('/') else { return Vec::new() };
    let is_copy = |name: &str| name == stem || originals(name).iter().any(|it| it == stem);
    if !real.rsplit('/').next().is_some_and(is_copy) {
        return Vec::new();
    }
    let entries = fs::read_dir(format!("{directory}/")).into_iter().flatten().flatten();
    let names = entries.filter_map(|it| it.file_name().into_string().ok());
    let strangers = names.filter(|name| name.starts_with(stem) && !is_copy(name));
    strangers.map(|name| format!("{directory}/{name}")).collect()
}

/// For the name of `other`, and for those that the same job will use next time.
fn pattern_between(governed: &Side, other: &Side) -> Option<String> {
    let derived = pattern_for(governed.name, other.name);
    if other.name.contains('*') {
        None
    } else if governed.directory != other.directory {
        // As with logrotate's `olddir`.
        let is_copy = originals(other.name).iter().any(|it| it == governed.name);
        derived.filter(|_| is_copy && !SHARED.contains(&other.directory))
    } else if SHARED.contains(&other.directory) {
        derived
    } else {
        derived.or_else(|| pattern_for_temporary(other.name)).or_else(|| Some(other.name.into()))
    }
}
