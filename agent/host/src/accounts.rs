//! Users and groups through NSS, so that LDAP accounts work. These calls may block.

use std::ffi::CString;
use std::io;

use nix::unistd::{Gid, Group, Uid, User, getgrouplist, setgid, setgroups, setuid};
use rbac_model::policy::{Name, Person};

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

    /// Two names for one uid are one person, called by the name that the uid gives.
    pub fn by_name(name: &str) -> io::Result<Option<Self>> {
        let Some(user) = User::from_name(name)? else { return Ok(None) };
        Self::of(User::from_uid(user.uid)?.unwrap_or(user)).map(Some)
    }

    fn of(user: User) -> io::Result<Self> {
        let gids = getgrouplist(&CString::new(user.name.as_str())?, user.gid)?;
        let mut groups: Vec<Name> = Vec::new();
        for gid in &gids {
            groups.extend(Group::from_gid(*gid)?.map(|group| group.name.into()));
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
