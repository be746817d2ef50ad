//! One lookup, with the last good answers standing in for a directory that gives none.

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use rbac_terms::{Name, Person};
use tokio::sync::Notify;

use super::memory::{Account, KnownUser, Memory};
use super::source::{Key, Source};

/// Shared with the threads that look up. None holds the lock while it asks the source.
pub struct Directory {
    pub source: Box<dyn Source>,
    memory: Mutex<Memory>,
    /// The memory has had to answer for a directory that is down.
    pub is_down: AtomicBool,
    /// The memory is worth storing again.
    pub changed: Notify,
}

#[derive(Clone, Debug)]
pub struct Answer {
    pub account: Option<Account>,
    /// She is in a confining group, and the list for the PAM module lacks her.
    pub is_newly_confined: bool,
    /// The directory is down, and this is what it said last.
    pub is_remembered: bool,
}

impl Directory {
    pub fn new(source: Box<dyn Source>, memory: Memory) -> Self {
        Self {
            source,
            memory: Mutex::new(memory),
            is_down: AtomicBool::new(false),
            changed: Notify::new(),
        }
    }

    pub fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// One that the policy needs counts even once `nsswitch.conf` has lost it, or cannot be read.
    /// Otherwise that would free those whom it confines.
    pub fn has_directory(&self) -> bool {
        self.source.has_directory() || self.memory().is_needed
    }

    /// Blocks. `found` is told of the user before her groups are asked for, which can hang even for
    /// a local one.
    pub fn look_up(&self, key: &Key, found: impl FnOnce(KnownUser)) -> io::Result<Answer> {
        let standing_in = |account| {
            self.is_down.store(true, Ordering::SeqCst);
            Ok(Answer { account: Some(account), is_newly_confined: false, is_remembered: true })
        };
        let user = match self.source.user(key) {
            Ok(Some(user)) => user,
            outcome => {
                let is_known = self.memory().user(key).is_some();
                if is_known && (outcome.is_err() || self.source.is_down()) {
                    return self
                        .stand_in(key, None)
                        .map_or_else(|| Err(io::ErrorKind::NotFound.into()), standing_in);
                }
                self.forget(key);
                return outcome.map(|_| Answer {
                    account: None,
                    is_newly_confined: false,
                    is_remembered: false,
                });
            }
        };
        let last_known = |_| self.memory().user(key).and_then(|it| it.expires);
        let known = KnownUser {
            name: user.name.as_str().into(),
            uid: user.uid.as_raw(),
            gid: user.gid.as_raw(),
            expires: self.source.expiry_of(&user).unwrap_or_else(last_known),
        };
        let has_directory = self.has_directory();
        if has_directory {
            found(known.clone());
        }
        if self.is_down.load(Ordering::SeqCst) && !self.source.is_down() {
            self.is_down.store(false, Ordering::SeqCst);
        }
        let mut groups = match self.source.groups_of(&user) {
            Ok(groups) => groups,
            Err(error) if has_directory => {
                return self.stand_in(key, Some(known)).map_or(Err(error), standing_in);
            }
            Err(error) => return Err(error),
        };
        let (mut is_newly_confined, mut is_remembered) = (false, false);
        if has_directory {
            self.check_unlisted(&known)?;
            let unconfirmed = self.still_counting(&known.name, &groups);
            is_remembered = !unconfirmed.is_empty() && self.source.is_down();
            groups.extend(unconfirmed);
            groups.sort();
            is_newly_confined = self.remember(key, &known, &groups);
        }
        let person = Person { name: known.name, groups };
        Ok(Answer {
            account: Some(Account { uid: known.uid, person, expires: known.expires }),
            is_newly_confined,
            is_remembered,
        })
    }

    /// A directory that is down leaves its groups out, and nothing says who is in an unlisted one.
    fn check_unlisted(&self, user: &KnownUser) -> io::Result<()> {
        let memory = self.memory();
        let is_stranger = user.uid != 0 && !memory.groups.contains_key(&user.name);
        let unlisted = if is_stranger { memory.unlisted.clone() } else { BTreeSet::new() };
        drop(memory);
        match unlisted.iter().find(|group| self.source.is_down_for(group)) {
            Some(group) => Err(io::Error::other(format!(
                "the directory is down, and has never said whom `{group}` confines"
            ))),
            None => Ok(()),
        }
    }

    /// Of the groups that the user was in and that `fresh` lacks, those that the directory has not
    /// taken her out of.
    fn still_counting(&self, user: &Name, fresh: &[Name]) -> BTreeSet<Name> {
        let mut missing = self.memory().directory_groups_of(user);
        missing.retain(|group| !fresh.contains(group));
        missing.retain(|name| {
            if self.source.is_down_for(name) {
                self.is_down.store(true, Ordering::SeqCst);
                return true;
            }
            match self.source.group(name) {
                Ok(Some(group)) => group.members.contains(user),
                // Some modules say so of every group while their server is down.
                Ok(None) => self.memory().confining.contains_key(name),
                Err(_) => true,
            }
        });
        missing
    }

    /// Returns whether the user is in a confining group that she was not known to be in.
    fn remember(&self, key: &Key, user: &KnownUser, groups: &[Name]) -> bool {
        let files = self.source.local_files();
        let local: BTreeSet<&str> = files.groups().collect();
        let groups: BTreeSet<Name> =
            groups.iter().filter(|it| !local.contains(&***it)).cloned().collect();
        let mut memory = self.memory();
        // The uid may have been given to someone else since.
        memory.users.retain(|_, known| known.uid != user.uid || known.name == user.name);
        let before = memory.directory_groups_of(&user.name);
        let is_newly_confined =
            groups.difference(&before).any(|it| memory.confining.contains_key(it));
        for left in before.difference(&groups) {
            memory
                .confining
                .entry(left.clone())
                .and_modify(|members| _ = members.remove(&user.name));
        }
        let mut is_changed =
            memory.groups.insert(user.name.clone(), groups.clone()) != Some(groups);
        if !files.users().any(|name| name == &*user.name) {
            let asked = if let Key::Name(name) = key { name } else { &*user.name };
            for name in [asked, &*user.name] {
                is_changed |= memory.users.insert(name.into(), user.clone()).as_ref() != Some(user);
            }
        }
        if is_changed {
            self.changed.notify_one();
        }
        is_newly_confined
    }

    fn forget(&self, key: &Key) {
        let mut memory = self.memory();
        if let Some(gone) = memory.user(key).cloned() {
            memory.users.retain(|_, user| *user != gone);
            memory.groups.remove(&gone.name);
            self.changed.notify_one();
        }
    }

    /// Her local groups as they are, and the directory's as they last were. `None` if the policy needs
    /// the directory, and that has never spoken of her. A local user gets in all the same if it is
    /// known whom the directory's groups confine, and root always does.
    pub fn stand_in(&self, key: &Key, found: Option<KnownUser>) -> Option<Account> {
        let files = self.source.local_files();
        let memory = self.memory();
        let user = found.or_else(|| memory.user(key).cloned())?;
        let is_spared = user.uid == 0
            || (memory.unlisted.is_empty() && files.users().any(|it| it == &*user.name));
        if memory.is_needed && !memory.groups.contains_key(&user.name) && !is_spared {
            return None;
        }
        let mut groups = memory.directory_groups_of(&user.name);
        groups.extend(files.groups_of(&user.name, user.gid));
        Some(Account {
            uid: user.uid,
            expires: user.expires,
            person: Person { name: user.name, groups: groups.into_iter().collect() },
        })
    }
}
