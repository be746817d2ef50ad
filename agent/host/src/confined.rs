//! The list of confined users and groups, which `pam_rbac.so` reads while the daemon is down.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{fs, io};

use rbac_terms::{Name, Person, stem};
use serde::{Deserialize, Serialize};

use crate::accounts::{group_by_any_name, user_by_name};
use crate::pinned::{BPFFS, SPARE_BPFFS, root_in};

/// In the state directory.
pub const FILE: &str = "confined.json";

/// There while the list may be out of date. It is among the pins, which a full or read-only disk
/// spares.
fn doubt() -> PathBuf {
    let spare = root_in(SPARE_BPFFS);
    let pins = if spare.exists() { spare } else { root_in(BPFFS) };
    pins.join("confined-list-in-doubt")
}

pub fn set_doubt(is_in_doubt: bool) -> io::Result<()> {
    match (is_in_doubt, fs::exists(doubt())?) {
        (true, false) => fs::create_dir(doubt()),
        (false, true) => fs::remove_dir(doubt()),
        _ => Ok(()),
    }
}

pub fn is_in_doubt() -> bool {
    fs::exists(doubt()).unwrap_or(true)
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Confined {
    pub users: BTreeSet<Name>,
    pub groups: BTreeSet<Name>,
    /// Who was last known to be in each of those groups that a directory keeps.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    members: BTreeMap<Name, BTreeSet<Name>>,
    /// Those that the directory has never listed. While it is down, anyone may be in them.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    unlisted: BTreeSet<Name>,
}

impl Confined {
    /// With no file, nobody is.
    pub fn read(path: &Path) -> io::Result<Self> {
        match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            bytes => Ok(serde_json::from_slice(&bytes?)?),
        }
    }

    pub fn save(&self, path: &Path) -> io::Result<()> {
        crate::files::replace(path, &serde_json::to_vec(self)?, 0o666)
    }

    /// `members_of` gives `None` for a group of this host's own.
    pub fn note_members(
        &mut self,
        members_of: impl Fn(&Name) -> Option<BTreeSet<Name>>,
        unlisted: &BTreeSet<Name>,
    ) {
        let known = self.groups.iter().filter_map(|it| Some((it.clone(), members_of(it)?)));
        self.members = known.collect();
        self.unlisted = &self.groups & unlisted;
    }

    pub fn is_empty(&self) -> bool {
        self.users.is_empty() && self.groups.is_empty()
    }

    pub fn includes(&self, person: &Person) -> bool {
        self.users.contains(&person.name)
            || person.groups.iter().any(|group| self.groups.contains(group))
    }

    /// Like [`Self::includes`], but it asks NSS about other spellings of the listed names, and goes
    /// by the last known members of a group that NSS cannot find. It may block.
    pub fn may_include(&self, person: &Person) -> bool {
        let is_other_spelling = |listed: &Name| {
            stem(listed) == stem(&person.name)
                && user_by_name(listed)
                    .ok()
                    .is_none_or(|it| it.is_some_and(|it| it.name == *person.name))
        };
        let is_in = |listed: &Name| {
            let was_member = self.members.get(listed).is_some_and(|it| it.contains(&person.name));
            if !was_member && !person.groups.iter().any(|group| stem(group) == stem(listed)) {
                return false;
            }
            match group_by_any_name(listed) {
                Ok(Some(group)) if !crate::directory::is_down_for(listed) => {
                    person.groups.contains(&group.name) || group.members.contains(&person.name)
                }
                Ok(Some(group)) => was_member || person.groups.contains(&group.name),
                Ok(None) => was_member,
                Err(_) => true,
            }
        };
        let is_unknown =
            |group: &Name| &*person.name != "root" && crate::directory::is_down_for(group);
        self.includes(person)
            || self.unlisted.iter().any(is_unknown)
            || self.users.iter().any(is_other_spelling)
            || self.groups.iter().any(is_in)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_list_of_each_release_confines_the_same_people() {
        let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/stored");
        let read =
            |release| Confined::read(&stored.join(release).join("alone/state/confined.json"));
        for list in ["0.1", "0.2"].map(|release| read(release).unwrap()) {
            assert!(list.includes(&Person::named("nobody")));
            assert!(list.includes(&Person::any_member_of("jail")));
            assert!(!list.includes(&Person::named("ann")));
        }
        assert_eq!(read("0.2").unwrap().members["jail"], ["jill".into()].into());
    }
}
