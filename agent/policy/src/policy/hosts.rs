//! Roles, assignments and objects that only some hosts have.

use std::collections::{BTreeMap, BTreeSet};

use rbac_terms::{Location, Name, ObjectId};

use super::Policy;
use crate::glob;

#[derive(Debug, Default)]
pub struct Hosts {
    /// Each `hosts`, by the place of what has it.
    pub patterns: BTreeMap<Location, Vec<Name>>,
    /// `None` while the policy is that of all hosts together.
    pub here: Option<Name>,
    /// The earlier names of this host by which it still has some object.
    pub former: BTreeSet<Name>,
    absent: BTreeSet<Location>,
}

impl Hosts {
    /// Whether this host has the role or the assignment that is written at `at`.
    pub fn has(&self, at: Location) -> bool {
        !self.absent.contains(&at)
    }
}

/// Host names do not depend on case.
pub fn matches_host(pattern: &str, host: &str) -> bool {
    glob::matches(pattern.to_ascii_lowercase(), host.to_ascii_lowercase())
}

/// A host's name, or with `*` a pattern of them.
pub fn is_host_pattern(text: &str) -> bool {
    (1..=253).contains(&text.len())
        && text.bytes().all(|it| it.is_ascii_alphanumeric() || b"*-._".contains(&it))
}

impl Policy {
    /// Each role, object and assignment in words, with the patterns of the hosts that have it.
    pub fn placements(&self) -> BTreeMap<String, BTreeSet<Name>> {
        let roles =
            self.roles.iter().map(|(id, it)| (format!("role `{}`", self.roles.name(id)), it.at));
        let objects = self
            .objects
            .iter()
            .map(|(id, it)| (format!("object `{}`", self.objects.name(id)), it.at));
        let assignments = self.everyone().flat_map(|(person, subject)| {
            let label = person.label();
            (subject.assignments.iter()).map(move |it| {
                (format!("the assignment of `{}` to {label}", self.roles.name(it.role)), it.at)
            })
        });
        let mut all: BTreeMap<_, BTreeSet<Name>> = BTreeMap::new();
        for (what, at) in roles.chain(objects).chain(assignments) {
            let patterns = self.hosts.patterns.get(&at).cloned();
            all.entry(what).or_default().extend(patterns.unwrap_or_else(|| vec!["*".into()]));
        }
        all
    }

    /// Makes it the policy of one host. Every name stays, so that events mean the same everywhere.
    /// It also has the objects of its `former` names, though not their roles.
    pub fn place_on(&mut self, host: &str, former: &[Name]) {
        let is_absent = |patterns: &[Name]| !patterns.iter().any(|it| matches_host(it, host));
        let absent = self.hosts.patterns.iter().filter(|(_, it)| is_absent(it)).map(|(at, _)| *at);
        (self.hosts.absent, self.hosts.here) = (absent.collect(), Some(host.into()));
        for object in (0..self.objects.len()).map(ObjectId) {
            let at = self.objects[object].at;
            let Some(patterns) = self.hosts.patterns.get(&at).filter(|_| !self.hosts.has(at))
            else {
                continue;
            };
            match former.iter().find(|name| patterns.iter().any(|it| matches_host(it, name))) {
                Some(name) => {
                    self.hosts.former.insert(name.clone());
                    self.hosts.absent.remove(&at);
                }
                None => {
                    let object = &mut self.objects[object];
                    (object.paths, object.ports) = Default::default();
                }
            }
        }
    }
}
