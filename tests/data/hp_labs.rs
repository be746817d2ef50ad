//! The HP Labs access data (Ene et al., SACMAT 2008) as policies, each permission a file.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::path::{Path, PathBuf};

pub const SETS: [&str; 3] = ["healthcare", "domino", "americas_large"];

pub struct Set {
    /// Who holds which permission. Every other pair is a denial.
    pub pairs: BTreeSet<(u32, u32)>,
    pub permissions: BTreeSet<u32>,
    pub roles_of: BTreeMap<u32, Vec<u32>>,
    pub permissions_of: BTreeMap<u32, Vec<u32>>,
}

impl Set {
    pub fn named(name: &str) -> Self {
        Self::read(
            &PathBuf::from(
                std::env::var_os("RBAC_HP_LABS").expect("RBAC_HP_LABS names the data's folder"),
            ),
            name,
        )
    }

    pub fn read(directory: &Path, name: &str) -> Self {
        let read = |file: String| {
            std::fs::read_to_string(directory.join(&file))
                .unwrap_or_else(|error| panic!("{file}: {error}"))
        };
        let numbers = |line: &str| -> Vec<u32> {
            line.split(|c: char| !c.is_ascii_digit()).filter_map(|it| it.parse().ok()).collect()
        };
        let pairs: BTreeSet<(u32, u32)> = read(format!("{name}.txt"))
            .lines()
            .map(numbers)
            .filter_map(|it| Some((*it.first()?, *it.get(1)?)))
            .collect();

        let (mut roles_of, mut permissions_of) =
            (BTreeMap::<u32, Vec<u32>>::new(), BTreeMap::new());
        let lines: Vec<Vec<u32>> = read(format!("{name}.roles.txt"))
            .lines()
            .filter(|it| it.contains(':'))
            .map(numbers)
            .collect();
        for [role, permissions, users] in lines.as_chunks().0 {
            permissions_of.insert(role[0], permissions.clone());
            users.iter().for_each(|user| roles_of.entry(*user).or_default().push(role[0]));
        }
        Self {
            permissions: pairs.iter().map(|(_, permission)| *permission).collect(),
            pairs,
            roles_of,
            permissions_of,
        }
    }

    /// That many organisations like this one, with nothing in common.
    pub fn times(&self, copies: u32) -> Self {
        let ids = |id: u32| (0..copies).map(move |copy| id * copies + copy);
        let copy = |lists: &BTreeMap<u32, Vec<u32>>| {
            let shifted =
                |list: &[u32], key: u32| list.iter().map(|id| id * copies + key % copies).collect();
            lists
                .iter()
                .flat_map(|(key, list)| ids(*key).map(move |key| (key, shifted(list, key))))
                .collect()
        };
        Self {
            pairs: self.pairs.iter().flat_map(|(user, held)| ids(*user).zip(ids(*held))).collect(),
            permissions: self.permissions.iter().copied().flat_map(ids).collect(),
            roles_of: copy(&self.roles_of),
            permissions_of: copy(&self.permissions_of),
        }
    }

    /// User `uN` holds roles `rN`, and permission N is reading `DIRECTORY/pN`.
    pub fn policy(&self, directory: &str) -> String {
        let mut text = "version = 1\n[objects]\n".to_owned();
        for permission in &self.permissions {
            let _ = writeln!(text, "p{permission} = [\"{directory}/p{permission}\"]");
        }
        for (role, permissions) in &self.permissions_of {
            let _ = writeln!(text, "[roles.r{role}.allow]");
            text.extend(
                permissions.iter().map(|permission| format!("p{permission} = [\"read\"]\n")),
            );
        }
        for (user, roles) in &self.roles_of {
            let roles: Vec<String> = roles.iter().map(|role| format!("r{role}")).collect();
            let _ = writeln!(text, "[users.u{user}]\nroles = {roles:?}\ndefault = {roles:?}");
        }
        text
    }
}
