//! The directory's last good answers. What this host's own files say is never remembered, since
//! they can always be read.

use std::collections::{BTreeMap, BTreeSet};

use rbac_terms::{Instant, Name, Person};
use serde::{Deserialize, Serialize};

use super::source::Key;

#[derive(Clone, Debug, PartialEq)]
pub struct Account {
    pub uid: u32,
    pub person: Person,
    pub expires: Option<Instant>,
}

impl Account {
    pub fn has_expired(&self) -> bool {
        self.expires.is_some_and(|at| at <= rbac_host::now())
    }
}

/// Its JSON is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    /// The directory's users, by each name that they have been asked for.
    pub users: BTreeMap<String, KnownUser>,
    /// The directory's groups that each user, local or not, was last found in.
    pub groups: BTreeMap<Name, BTreeSet<Name>>,
    /// The policy's confining groups that are not local, with the members that they last listed.
    pub confining: BTreeMap<Name, BTreeSet<Name>>,
    /// Those of them that the directory has never listed.
    pub unlisted: BTreeSet<Name>,
    /// Whether the policy names any group that is not local.
    pub is_needed: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KnownUser {
    pub name: Name,
    pub uid: u32,
    pub gid: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires: Option<Instant>,
}

impl Memory {
    pub fn user(&self, key: &Key) -> Option<&KnownUser> {
        match key {
            Key::Uid(uid) => self.users.values().find(|user| user.uid == *uid),
            Key::Name(name) => self.users.get(name),
        }
    }

    pub fn directory_groups_of(&self, user: &Name) -> BTreeSet<Name> {
        let listing = self.confining.iter().filter(|(_, members)| members.contains(user));
        self.groups
            .get(user)
            .into_iter()
            .flatten()
            .chain(listing.map(|(group, _)| group))
            .cloned()
            .collect()
    }

    /// `None` for a group that is local, or confines nobody.
    pub fn members_of(&self, group: &Name) -> Option<BTreeSet<Name>> {
        let found =
            self.groups.iter().filter(|(_, groups)| groups.contains(group)).map(|(user, _)| user);
        Some(self.confining.get(group)?.iter().chain(found).cloned().collect())
    }
}
