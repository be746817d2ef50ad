//! The users, groups and services that a policy speaks of.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::names::Name;

/// The entry for systemd itself.
pub const INIT: &str = "init";
pub const SERVICE_SUFFIX: &str = ".service";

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
        } else if self.name.ends_with(SERVICE_SUFFIX) || &*self.name == INIT {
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
