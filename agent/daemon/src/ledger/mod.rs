//! What outlasts the daemon. A commit is asynchronous, and either stores or fails.

mod entry;
mod recovery;
mod sqlite;
#[cfg(test)]
mod tests;

use std::sync::mpsc;

use anyhow::{Context, Result};
pub use entry::Contents;
use entry::Entry;
use rbac_terms::Instant;
pub use recovery::{Opened, back_up, open_or_stand_in};
use sqlite::Store;
pub use sqlite::{create_private, migrate};
use tokio::sync::oneshot;

pub struct Ledger {
    writer: mpsc::Sender<(Entry, oneshot::Sender<Result<()>>)>,
    /// What the database holds; `None` until the first commit.
    saved: Option<Contents>,
}

impl Ledger {
    fn on(mut store: Store) -> Result<Self> {
        let (writer, entries) = mpsc::channel::<(Entry, oneshot::Sender<_>)>();
        let saved = store.found.take();
        std::thread::Builder::new().name("ledger".into()).spawn(move || {
            for (entry, reply) in entries {
                drop(reply.send(store.write(entry)));
            }
        })?;
        Ok(Self { writer, saved })
    }

    pub fn saved(&self) -> Option<&Contents> {
        self.saved.as_ref()
    }

    pub fn saved_at(&self) -> Instant {
        self.saved.as_ref().map_or(Instant::MIN, |saved| saved.state.now())
    }

    /// Writes what differs from the last commit, unless that is only the time.
    pub async fn commit(&mut self, contents: Contents) -> Result<()> {
        let entry = Entry::between(self.saved(), &contents)?;
        if entry.is_empty() { Ok(()) } else { self.write(entry, contents).await }
    }

    /// Writes the time too.
    pub async fn checkpoint(&mut self, contents: Contents) -> Result<()> {
        self.write(Entry::between(self.saved(), &contents)?, contents).await
    }

    async fn write(&mut self, entry: Entry, contents: Contents) -> Result<()> {
        let (reply, outcome) = oneshot::channel();
        self.writer
            .send((entry.dated(&contents.state)?, reply))
            .ok()
            .context("the ledger has stopped")?;
        let outcome = outcome.await.context("the ledger has stopped")?;
        outcome.context("cannot write the state database")?;
        self.saved = Some(contents);
        Ok(())
    }
}
