//! What the accounts part asks of the host. All but `local_files` may block.

use std::io;

use nix::unistd::{Uid, User};
use rbac_host::accounts::{self, Account, Group};
use rbac_host::directory::{self, LocalFiles};
use rbac_terms::{Instant, Name};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    Uid(u32),
    Name(String),
}

pub trait Source: Send + Sync {
    fn user(&self, key: &Key) -> io::Result<Option<User>>;
    /// Sorted. Those of a directory that is down may be left out without an error.
    fn groups_of(&self, user: &User) -> io::Result<Vec<Name>>;
    fn expiry_of(&self, user: &User) -> io::Result<Option<Instant>>;
    fn group(&self, name: &str) -> io::Result<Option<Group>>;
    fn has_directory(&self) -> bool;
    fn is_down(&self) -> bool;
    fn is_down_for(&self, group: &str) -> bool;
    fn local_files(&self) -> LocalFiles;
}

pub struct Nss;

impl Source for Nss {
    fn user(&self, key: &Key) -> io::Result<Option<User>> {
        match key {
            Key::Uid(uid) => Ok(User::from_uid(Uid::from_raw(*uid))?),
            Key::Name(name) => accounts::user_by_name(name),
        }
    }

    fn groups_of(&self, user: &User) -> io::Result<Vec<Name>> {
        Ok(Account::of(user.clone())?.person.groups)
    }

    fn expiry_of(&self, user: &User) -> io::Result<Option<Instant>> {
        accounts::expiry_of(&user.name)
    }

    fn group(&self, name: &str) -> io::Result<Option<Group>> {
        accounts::group_by_any_name(name)
    }

    fn has_directory(&self) -> bool {
        directory::is_configured()
    }

    fn is_down(&self) -> bool {
        directory::is_down()
    }

    fn is_down_for(&self, group: &str) -> bool {
        directory::is_down_for(group)
    }

    fn local_files(&self) -> LocalFiles {
        LocalFiles::read()
    }
}
