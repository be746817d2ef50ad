//! The list of confined users and groups, which `pam_rbac.so` reads while the daemon is down.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use rbac_model::policy::{Mode, Name, Person, Policy};
use serde::{Deserialize, Serialize};

use crate::readiness::{BPFFS, SPARE_BPFFS};

/// In the state directory.
pub const FILE: &str = "confined.json";

/// There while the list may be out of date. It is among the pins, which a full or read-only disk
/// spares.
fn doubt() -> PathBuf {
    let spare = Path::new(SPARE_BPFFS).join("rbacd");
    let pins = if spare.exists() { spare } else { Path::new(BPFFS).join("rbacd") };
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
    users: BTreeSet<Name>,
    groups: BTreeSet<Name>,
}

impl Confined {
    pub fn by<'a>(policies: impl Iterator<Item = &'a Policy>) -> Self {
        let mut all = Self::default();
        for policy in policies.filter(|policy| policy.mode == Mode::Enforce) {
            for (names, subjects) in
                [(&mut all.users, &policy.users), (&mut all.groups, &policy.groups)]
            {
                names.extend(
                    subjects
                        .iter()
                        .filter(|(_, subject)| subject.confined)
                        .map(|(name, _)| name.clone()),
                );
            }
        }
        all
    }

    /// With no file, nobody is.
    pub fn read(path: &Path) -> io::Result<Self> {
        match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            bytes => Ok(serde_json::from_slice(&bytes?)?),
        }
    }

    pub fn save(&self, path: &Path) -> io::Result<()> {
        if Self::read(path).is_ok_and(|saved| saved == *self) {
            return Ok(());
        }
        let draft = path.with_added_extension("new");
        let mut file = File::create(&draft)?;
        file.write_all(&serde_json::to_vec(self)?).and_then(|()| file.sync_all())?;
        fs::rename(draft, path)?;
        path.parent().map_or(Ok(()), |directory| File::open(directory)?.sync_all())
    }

    pub fn is_empty(&self) -> bool {
        self.users.is_empty() && self.groups.is_empty()
    }

    pub fn includes(&self, person: &Person) -> bool {
        self.users.contains(&person.name)
            || person.groups.iter().any(|group| self.groups.contains(group))
    }
}
