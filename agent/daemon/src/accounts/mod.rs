//! Users and groups, through NSS. Lookups run on other threads, and a directory that is slow or
//! down is answered for by what it last said.

mod lookup;
mod memory;
mod namer;
mod names;
mod source;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
pub use lookup::{Answer, Directory};
pub use memory::Account;
use memory::KnownUser;
pub use namer::Namer;
pub use names::{Named, Replies};
use rbac_host::spare;
use rbac_terms::{Person, stem};
pub use source::Key;
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

/// How long to wait before the last good answer will do: while the directory is thought to be well,
/// and once it has been seen to hang or is of no concern to the policy.
const PATIENCE: Duration = Duration::from_secs(2);
const SHORT_PATIENCE: Duration = Duration::from_millis(250);
/// With no such answer. It ends before the PAM module's, so that the user is told the reason.
const UTMOST_PATIENCE: Duration = Duration::from_secs(15);
/// Each keeps a thread until the directory answers.
const MOST_OVERDUE: usize = 256;

pub struct Accounts {
    pub directory: Arc<Directory>,
    /// Requests for one account share a lookup.
    running: RefCell<HashMap<Key, Lookup>>,
    /// The answers that came after a request had gone on without them.
    late: mpsc::UnboundedSender<Person>,
    /// The policy's names that NSS has not known so far, by their stems.
    unknown: RefCell<BTreeMap<String, Vec<Named>>>,
}

#[derive(Clone)]
struct Lookup {
    stage: watch::Receiver<Stage>,
    is_overdue: Arc<AtomicBool>,
}

#[derive(Clone)]
enum Stage {
    Begun,
    /// Her groups are still to come.
    Found(KnownUser),
    Done(Result<Answer, String>),
}

impl Accounts {
    /// A spare that cannot be read is as good as a directory that has never answered.
    pub fn open(state: &Path) -> (Self, mpsc::UnboundedReceiver<Person>) {
        let stored = spare::read(state, spare::ACCOUNTS);
        Self::of(Directory::new(Box::new(source::Nss), stored.unwrap_or_default()))
    }

    fn of(directory: Directory) -> (Self, mpsc::UnboundedReceiver<Person>) {
        let (late, answers) = mpsc::unbounded_channel();
        (
            Self {
                directory: Arc::new(directory),
                running: RefCell::default(),
                late,
                unknown: RefCell::default(),
            },
            answers,
        )
    }

    /// An error is never taken for a missing account.
    pub async fn look_up(&self, key: &Key) -> Result<Answer> {
        let looked = self.wait_for(key).await;
        looked.with_context(|| match key {
            Key::Uid(uid) => format!("cannot look up uid {uid}"),
            Key::Name(name) => format!("cannot look up the account {name}"),
        })
    }

    async fn wait_for(&self, key: &Key) -> Result<Answer> {
        let Some(mut lookup) = self.join(key) else {
            return self.stand_in(key, None).await?.context("the directory does not answer");
        };
        if let Some(done) = lookup.done_within(SHORT_PATIENCE).await {
            return done;
        }
        let is_unneeded = lookup.found().is_some() && !self.directory.memory().is_needed;
        if !is_unneeded
            && !self.is_hung()
            && let Some(done) = lookup.done_within(PATIENCE).await
        {
            return done;
        }
        lookup.is_overdue.store(true, Ordering::SeqCst);
        let stand_in = self.stand_in(key, lookup.found()).await?;
        let patience = if stand_in.is_some() { Duration::ZERO } else { UTMOST_PATIENCE };
        let done = lookup.done_within(patience).await;
        done.unwrap_or_else(|| stand_in.context("the directory does not answer"))
    }

    async fn stand_in(&self, key: &Key, found: Option<KnownUser>) -> Result<Option<Answer>> {
        let (directory, key) = (self.directory.clone(), key.clone());
        let account = spawn_blocking(move || directory.stand_in(&key, found)).await?;
        Ok(account.map(|account| Answer {
            account: Some(account),
            is_newly_confined: false,
            is_remembered: true,
        }))
    }

    /// `None` if too many hang already.
    fn join(&self, key: &Key) -> Option<Lookup> {
        let mut running = self.running.borrow_mut();
        running.retain(|_, lookup| lookup.is_running());
        if let Some(lookup) = running.get(key) {
            return Some(lookup.clone());
        }
        let is_root = matches!(key, Key::Uid(0)) || *key == Key::Name("root".into());
        if !is_root
            && running.values().filter(|it| it.is_overdue.load(Ordering::SeqCst)).count()
                >= MOST_OVERDUE
        {
            return None;
        }
        let (tell, stage) = watch::channel(Stage::Begun);
        let lookup = Lookup { stage, is_overdue: Arc::default() };
        running.insert(key.clone(), lookup.clone());
        let (directory, key, late, is_overdue) =
            (self.directory.clone(), key.clone(), self.late.clone(), lookup.is_overdue.clone());
        spawn_blocking(move || {
            let answer =
                directory.look_up(&key, |user| drop(tell.send_replace(Stage::Found(user))));
            let person =
                answer.as_ref().ok().and_then(|it| Some(it.account.as_ref()?.person.clone()));
            tell.send_replace(Stage::Done(answer.map_err(|error| error.to_string())));
            if let Some(person) = person.filter(|_| is_overdue.load(Ordering::SeqCst)) {
                let _ = late.send(person);
            }
        });
        Some(lookup)
    }

    /// Whether a lookup that was given up on has still not been answered.
    pub fn is_hung(&self) -> bool {
        self.running
            .borrow()
            .values()
            .any(|it| it.is_overdue.load(Ordering::SeqCst) && it.is_running())
    }

    pub fn is_standing_in(&self) -> bool {
        self.is_hung() || self.directory.is_down.load(Ordering::SeqCst)
    }

    pub fn set_unknown(&self, names: impl Iterator<Item = Named>) {
        let mut by_stem = BTreeMap::<_, Vec<_>>::new();
        names.for_each(|named| by_stem.entry(named.stem()).or_default().push(named));
        self.unknown.replace(by_stem);
    }

    pub fn note_known(&self, replies: &Replies) {
        self.unknown
            .borrow_mut()
            .values_mut()
            .for_each(|names| names.retain(|it| !replies.knows(it)));
    }

    /// The policy's unknown names that may be other spellings of this person's or of her groups'.
    /// She was `asked` for by that name.
    pub fn unknown_like(&self, person: &Person, asked: &Key) -> Vec<Named> {
        let unknown = self.unknown.borrow();
        // A hung directory would not say.
        if unknown.is_empty() || self.is_hung() {
            return Vec::new();
        }
        let like = |name: &str| unknown.get(&stem(name)).into_iter().flatten();
        let typed = if let Key::Name(name) = asked { name } else { &*person.name };
        let users = like(&person.name)
            .chain(like(typed))
            .filter(|it| matches!(it, Named::User(name) if *name != person.name));
        let groups = person.groups.iter().flat_map(|group| like(group));
        users
            .chain(
                groups
                    .filter(|it| matches!(it, Named::Group(name) if !person.groups.contains(name))),
            )
            .cloned()
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }
}

impl Lookup {
    fn is_running(&self) -> bool {
        self.stage.has_changed().is_ok() && !matches!(*self.stage.borrow(), Stage::Done(_))
    }

    fn found(&self) -> Option<KnownUser> {
        if let Stage::Found(user) = &*self.stage.borrow() { Some(user.clone()) } else { None }
    }

    async fn done_within(&mut self, patience: Duration) -> Option<Result<Answer>> {
        let stage =
            timeout(patience, self.stage.wait_for(|it| matches!(it, Stage::Done(_)))).await.ok()?;
        Some(match stage.as_deref() {
            Ok(Stage::Done(done)) => done.clone().map_err(|cause| anyhow!(cause)),
            _ => Err(anyhow!("the lookup has panicked")),
        })
    }
}
