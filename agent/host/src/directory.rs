//! Tells the accounts of this host's own files from those of a directory, such as LDAP.

use std::collections::BTreeSet;
use std::fs;

use rbac_terms::Name;

use crate::nss::{self, Reply};

/// The NSS modules that need no server.
const LOCAL_MODULES: [&str; 7] =
    ["files", "compat", "systemd", "mymachines", "db", "altfiles", "usrfiles"];

pub fn is_configured() -> bool {
    !modules_in(&read("/etc/nsswitch.conf")).is_empty()
}

/// Whether a module says that it cannot answer. NSS then leaves its groups out without a word.
/// This may block.
pub fn is_down() -> bool {
    modules_in(&read("/etc/nsswitch.conf")).into_iter().any(is_unavailable)
}

/// Like [`is_down`], but not if the group is kept by another module, which is well.
pub fn is_down_for(group: &str) -> bool {
    let nsswitch = read("/etc/nsswitch.conf");
    let (down, well): (Vec<_>, Vec<_>) =
        modules_in(&nsswitch).into_iter().partition(|it| is_unavailable(it));
    !down.is_empty() && !well.iter().any(|module| nss::ask_module(module, group) == Reply::Found)
}

/// No cache can answer for the module about a group that does not exist.
fn is_unavailable(module: &str) -> bool {
    nss::ask_module(module, "rbacd-no-such-group") == Reply::Unavailable
}

fn modules_in(nsswitch: &str) -> BTreeSet<&str> {
    let lines = nsswitch.lines().filter_map(|line| line.split('#').next()?.split_once(':'));
    let wanted =
        lines.filter(|(table, _)| matches!(table.trim(), "passwd" | "group" | "initgroups"));
    // What stands in brackets says when to go on to the next module.
    let unbracketed = wanted.flat_map(|(_, list)| list.split(['[', ']']).step_by(2));
    unbracketed.flat_map(str::split_whitespace).filter(|it| !LOCAL_MODULES.contains(it)).collect()
}

/// `/etc/passwd` and `/etc/group`, read without NSS so that no server can hold them up. One that
/// cannot be read lists nobody.
pub struct LocalFiles {
    passwd: String,
    group: String,
}

impl LocalFiles {
    pub fn read() -> Self {
        Self::of(read("/etc/passwd"), read("/etc/group"))
    }

    pub fn of(passwd: String, group: String) -> Self {
        Self { passwd, group }
    }

    pub fn users(&self) -> impl Iterator<Item = &str> {
        self.passwd.lines().filter_map(|line| Some(line.split_once(':')?.0))
    }

    pub fn groups(&self) -> impl Iterator<Item = &str> {
        self.group.lines().filter_map(|line| Some(line.split_once(':')?.0))
    }

    pub fn groups_of(&self, user: &str, primary: u32) -> impl Iterator<Item = Name> {
        self.group.lines().filter_map(move |line| {
            let mut fields = line.split(':');
            let (name, gid, members) = (fields.next()?, fields.nth(1)?, fields.next()?);
            (gid.parse() == Ok(primary) || members.split(',').any(|it| it == user))
                .then(|| name.into())
        })
    }
}

fn read(path: &str) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_modules_of_accounts_that_need_a_server_count() {
        let nsswitch =
            "passwd: files sss # nis\ngroup:files [SUCCESS=merge ] ldap systemd\nhosts: dns";
        assert_eq!(modules_in(nsswitch), BTreeSet::from(["ldap", "sss"]));
        assert!(modules_in("passwd: files systemd\n#group: sss").is_empty());
    }

    #[test]
    fn a_local_user_is_in_her_primary_group_and_those_that_list_her() {
        let files = LocalFiles::of(String::new(), "a:x:1:\nb:x:2:bob,ann\nc:x:3:anne\nbad".into());
        assert_eq!(files.groups_of("ann", 1).collect::<Vec<_>>(), ["a".into(), "b".into()]);
    }
}
