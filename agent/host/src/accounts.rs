//! Users and groups through NSS, so that LDAP accounts work. These calls may block.

use std::ffi::CString;
use std::io;

use nix::unistd::{Gid, Uid, User, getgrouplist, setgid, setgroups, setuid};
use rbac_terms::{Name, Person};

pub use crate::nss::{Group, expiry_of, group_by_name, group_name};

#[derive(Clone, Debug)]
pub struct Account {
    pub user: User,
    pub gids: Vec<Gid>,
    pub person: Person,
}

impl Account {
    pub fn by_uid(uid: u32) -> io::Result<Option<Self>> {
        User::from_uid(Uid::from_raw(uid))?.map(Self::of).transpose()
    }

    pub fn by_name(name: &str) -> io::Result<Option<Self>> {
        user_by_name(name)?.map(Self::of).transpose()
    }

    pub fn of(user: User) -> io::Result<Self> {
        let gids = getgrouplist(&CString::new(user.name.as_str())?, user.gid)?;
        let mut groups: Vec<Name> = Vec::new();
        for gid in &gids {
            groups.extend(group_name(gid.as_raw())?);
        }
        groups.sort();
        groups.dedup();
        Ok(Self { person: Person { name: user.name.as_str().into(), groups }, gids, user })
    }

    /// Takes on the account's ids for good. It needs root.
    pub fn assume(&self) -> nix::Result<()> {
        setgroups(&self.gids)
            .and_then(|()| setgid(self.user.gid))
            .and_then(|()| setuid(self.user.uid))
    }

    pub fn uid(&self) -> u32 {
        self.user.uid.as_raw()
    }
}

/// Root, and the members of the groups that sudo is usually given to.
pub fn can_become_root(uid: u32, person: &Person) -> bool {
    uid == 0 || person.groups.iter().any(|group| ["sudo", "wheel", "admin"].contains(&&**group))
}

/// Two names for one uid are one person, called by the name that the uid gives.
pub fn user_by_name(name: &str) -> io::Result<Option<User>> {
    let Some(user) = User::from_name(name)? else { return Ok(None) };
    Ok(Some(User::from_uid(user.uid)?.unwrap_or(user)))
}

/// Likewise, a group is called by the name that its gid gives.
pub fn group_by_any_name(name: &str) -> io::Result<Option<Group>> {
    let Some(group) = group_by_name(name)? else { return Ok(None) };
    Ok(Some(Group { name: group_name(group.gid)?.unwrap_or(group.name), ..group }))
}
