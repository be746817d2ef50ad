//! Which policy path claims a file.
//!
//! The deepest path wins, and at one depth the one with the fewest patterns in it. A package
//! manager's temporary name counts as the name that it stands for, unless a path spells it out. A name that
//! no path has goes with the policy path beside it that it is a copy or a journal of.
//!
//! Real names can have a `*` in them too. So in a *key*, a name that is a pattern begins with NUL.

mod graph;

use std::borrow::{Borrow, Cow};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::ops::Bound;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

pub use graph::{Claim, Graph, Machine, Node, Overflow};
use rbac_common::temporary::{originals, stem};

use crate::glob;

const MARK: u8 = 0;

pub fn is_pattern(written: &str) -> bool {
    written.contains('*')
}

/// The key for a path of a policy.
pub fn key_of(written: &str) -> Cow<'_, OsStr> {
    if !is_pattern(written) {
        return Cow::Borrowed(written.as_ref());
    }
    let marked = |name: &str| if is_pattern(name) { format!("\0{name}") } else { name.to_owned() };
    Cow::Owned(written.split('/').map(marked).collect::<Vec<_>>().join("/").into())
}

/// A key as a policy would have it.
pub fn shown(key: impl AsRef<OsStr>) -> String {
    key.as_ref().to_string_lossy().replace('\0', "")
}

/// How many of a key's names are patterns.
pub fn patterns_in(key: impl AsRef<OsStr>) -> usize {
    key.as_ref().as_bytes().iter().filter(|byte| **byte == MARK).count()
}

/// The pattern, if this name of a key is one.
pub fn as_pattern(name: &[u8]) -> Option<&[u8]> {
    name.strip_prefix(&[MARK])
}

pub fn names_of(path: &(impl AsRef<OsStr> + ?Sized)) -> impl Iterator<Item = &[u8]> + Clone {
    let names = path.as_ref().as_bytes().split(|byte| *byte == b'/');
    names.filter(|name| !matches!(*name, b"" | b"."))
}

/// Whether a name of a key stands for this real name.
pub fn covers(name_in_key: &[u8], name: &[u8]) -> bool {
    fits(name_in_key, name) || fits(name_in_key, stem(name))
}

/// The same for the last name of a key, which may stand for its copies too.
pub fn may_own(name_in_key: &[u8], name: &[u8]) -> bool {
    originals(name).chain([name]).any(|it| fits(name_in_key, it))
}

fn fits(name_in_key: &[u8], name: &[u8]) -> bool {
    as_pattern(name_in_key).map_or(name_in_key == name, |it| glob::matches(it, name))
}

/// The part of `key` that lies at or beneath the real path `directory`, as a key.
pub fn narrowed(key: &OsStr, directory: &Path) -> Option<PathBuf> {
    let mut names = names_of(key);
    let fits = names_of(directory).all(|real| names.next().is_none_or(|it| covers(it, real)));
    fits.then(|| directory.iter().chain(names.map(OsStr::from_bytes)).collect())
}

/// False only if no file is at or beneath both keys.
pub fn may_overlap(first: &OsStr, second: &OsStr) -> bool {
    names_of(first).zip(names_of(second)).all(|names| match names {
        (one, other) if as_pattern(other).is_none() => may_own(one, other) || may_own(other, one),
        (one, other) if as_pattern(one).is_none() => may_own(other, one),
        _ => true,
    })
}

/// What lies at or beneath both paths of a policy, as such a path.
pub fn common(first: &str, second: &str) -> Option<String> {
    let (mut first, mut second) = (first.split_terminator('/'), second.split_terminator('/'));
    let names = std::iter::from_fn(|| match (first.next(), second.next()) {
        (Some(one), Some(other)) => Some(glob::common(one, other)),
        (one, other) => one.or(other).map(|name| Some(name.to_owned())),
    });
    Some(names.collect::<Option<Vec<_>>>()?.join("/"))
}

/// Each pattern with the other paths that reach into it from its directory, and their [`common`] part.
pub fn overlaps<'a>(paths: &BTreeSet<&'a str>) -> impl Iterator<Item = ([&'a str; 2], String)> {
    paths.iter().filter_map(|path| Some((*path, path.split_once('*')?.0))).flat_map(
        |(path, head)| {
            let directory = &head[..=head.rfind('/').unwrap_or(0)];
            let near = paths.range(directory..).take_while(move |it| it.starts_with(directory));
            let others = near.filter(move |other| **other != path);
            others.filter_map(move |other| Some(([path, *other], common(path, other)?)))
        },
    )
}

/// Where a real path stands among some keys.
pub struct Standing<'a, T> {
    /// The key that claims it, and what that has.
    pub claim: Option<(&'a OsStr, &'a T)>,
    /// A key lies beneath it.
    pub leads_on: bool,
}

pub fn standing<'a, K: Borrow<OsStr> + Ord, T>(
    keys: &'a BTreeMap<K, T>,
    path: &Path,
) -> Standing<'a, T> {
    let claim_at =
        |key: &[u8]| keys.get_key_value(OsStr::from_bytes(key)).map(|(key, it)| (key.borrow(), it));
    let (mut claim, mut reached) = (claim_at(b"/"), vec![Vec::new()]);
    for name in names_of(path) {
        let by = |name| {
            by_name(keys, &reached, name).into_iter().chain(by_pattern(keys, &reached, name))
        };
        let is_spelled_out = !by_name(keys, &reached, name).is_empty();
        let all = |name| by(name).collect::<Vec<_>>();
        let is_claimed = |reached: &Vec<Vec<u8>>| reached.iter().any(|key| claim_at(key).is_some());
        let own = all(name);
        let temporary = (!is_spelled_out && stem(name) != name).then(|| all(stem(name)));
        let copied = originals(name).filter(|_| !is_spelled_out && !is_claimed(&own));
        let other =
            temporary.filter(|it| !it.is_empty()).or_else(|| copied.map(all).find(is_claimed));
        reached = other.unwrap_or(own);
        let claims = reached.iter().filter_map(|key| claim_at(key));
        claim = claims.min_by_key(|(key, _)| patterns_in(key)).or(claim);
    }
    let goes_on = |key: &Vec<u8>| starting(keys, [key, &b"/"[..]].concat()).any(|it| it != b"/");
    Standing { claim, leads_on: reached.iter().any(goes_on) }
}

fn by_name<K: Borrow<OsStr> + Ord, T>(
    keys: &BTreeMap<K, T>,
    from: &[Vec<u8>],
    name: &[u8],
) -> Vec<Vec<u8>> {
    let is_there = |key: &Vec<u8>| {
        keys.contains_key(OsStr::from_bytes(key))
            || starting(keys, [key, &b"/"[..]].concat()).next().is_some()
    };
    from.iter().map(|key| [key, &b"/"[..], name].concat()).filter(is_there).collect()
}

fn by_pattern<K: Borrow<OsStr> + Ord, T>(
    keys: &BTreeMap<K, T>,
    from: &[Vec<u8>],
    name: &[u8],
) -> BTreeSet<Vec<u8>> {
    let matched = from.iter().flat_map(|directory| {
        let start = directory.len() + 2;
        starting(keys, [directory, &[b'/', MARK][..]].concat()).filter_map(move |key| {
            let pattern = key[start..].split(|byte| *byte == b'/').next()?;
            glob::matches(pattern, name).then(|| key[..start + pattern.len()].to_vec())
        })
    });
    matched.collect()
}

fn starting<K: Borrow<OsStr> + Ord, T>(
    keys: &BTreeMap<K, T>,
    prefix: Vec<u8>,
) -> impl Iterator<Item = &[u8]> {
    let prefix = OsString::from_vec(prefix);
    let following = keys.range::<OsStr, _>((Bound::Included(&*prefix), Bound::Unbounded));
    following
        .map(|(key, _)| key.borrow().as_bytes())
        .take_while(move |key| key.starts_with(prefix.as_bytes()))
}
