//! The users, groups and services that a policy speaks of.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::names::Name;

/// The entry for systemd itself.
pub const INIT: &str = "init";
pub const SERVICE_SUFFIX: &str = ".service";
pub const SLICE_SUFFIX: &str = ".slice";

/// Whether it is the name of an entry of `[services]` other than [`INIT`].
pub fn is_unit(name: &str) -> bool {
    name.ends_with(SERVICE_SUFFIX) || name.ends_with(SLICE_SUFFIX)
}

/// A user, with the Unix groups that they are in.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Person {
    pub name: Name,
    pub groups: Vec<Name>,
}

impl Person {
    pub fn named(name: &str) -> Self {
        Self { name: name.into(), groups: Vec::new() }
    }

    pub fn any_member_of(group: &str) -> Self {
        Self { name: Name::default(), groups: vec![group.into()] }
    }

    /// The user's name, or `%group` as sudo writes it.
    pub fn label(&self) -> String {
        if self.name.is_empty() {
            format!("%{}", self.groups.join(","))
        } else {
            self.name.to_string()
        }
    }

    pub fn describe(&self) -> String {
        if self.name.is_empty() {
            format!("group `{}`", self.groups.join(","))
        } else if is_unit(&self.name) || &*self.name == INIT {
            format!("service `{}`", self.name)
        } else {
            format!("user `{}`", self.name)
        }
    }
}

/// For each account name as the policy writes it, the name as the host spells it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Spellings {
    pub users: BTreeMap<Name, Name>,
    pub groups: BTreeMap<Name, Name>,
}

/// What the spellings of one account's name have in common, whatever their case and domain:
/// `CORP\Ann`, `Ann@corp.example` and `ann` all give `ann`.
pub fn stem(name: &str) -> String {
    without_domain(name).to_lowercase()
}

fn without_domain(name: &str) -> &str {
    let name = name.rsplit('\\').next().unwrap_or(name);
    name.split('@').next().unwrap_or(name)
}

/// Whether two hosts may have these names for one account. Only domains that are written in the same
/// way can tell them apart.
pub fn are_alike(one: &str, other: &str) -> bool {
    fn domains(name: &str) -> [Option<&str>; 2] {
        let after = name.split_once('@').and_then(|(_, domain)| domain.split('.').next());
        [name.split_once('\\').map(|(domain, _)| domain), after]
    }
    let is_same = |one: &str, other: &str| {
        one.chars().flat_map(char::to_lowercase).eq(other.chars().flat_map(char::to_lowercase))
    };
    let mut domains = domains(one).into_iter().zip(domains(other));
    one == other
        || is_same(without_domain(one), without_domain(other))
            && !(is_unit(one) || is_unit(other))
            && domains
                .all(|(one, other)| one.zip(other).is_none_or(|(one, other)| is_same(one, other)))
}
