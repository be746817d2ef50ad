//! What outlasts the daemon. A commit is asynchronous, and is a compare-and-swap of the shared
//! state: it is lost if another writer has changed that since this one last saw it.

mod entry;
mod recovery;
mod sqlite;
#[cfg(test)]
mod tests;

use std::sync::mpsc;

use anyhow::{Context, Result};
use entry::Entry;
pub use entry::{Contents, Outcome};
use rbac_terms::time::Instant;
pub use recovery::{Opened, back_up, keep_spare_policies, open_or_stand_in, spare_policies};
use sqlite::Store;
pub use sqlite::{create_private, migrate};
use tokio::sync::oneshot;

pub struct Ledger {
    writer: mpsc::Sender<(Entry, oneshot::Sender<Result<Outcome>>)>,
    /// What it holds, as far as this writer knows; `None` until the first commit.
    saved: Option<Contents>,
}

impl Ledger {
    fn on(mut store: Store) -> Result<Self> {
        let (writer, entries) = mpsc::channel::<(Entry, oneshot::Sender<_>)>();
        let saved = store.found.take();
        std::thread::Builder::new().name("ledger".into()).spawn(move || {
            entries.into_iter().for_each(|(entry, reply)| drop(reply.send(store.write(entry))));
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
    pub async fn commit(&mut self, contents: Contents) -> Result<Outcome> {
        let entry = Entry::between(self.saved(), &contents)?;
        if entry.is_empty() { Ok(Outcome::Stored) } else { self.write(entry, contents).await }
    }

    /// Writes the time too.
    pub async fn checkpoint(&mut self, contents: Contents) -> Result<Outcome> {
        self.write(Entry::between(self.saved(), &contents)?, contents).await
    }

    async fn write(&mut self, entry: Entry, contents: Contents) -> Result<Outcome> {
        let (reply, outcome) = oneshot::channel();
        self.writer
            .send((entry.dated(&contents.state)?, reply))
            .ok()
            .context("the ledger has stopped")?;
        let outcome = outcome.await.context("the ledger has stopped")?;
        let outcome = outcome.context("cannot write the state database")?;
        self.saved = Some(match (&outcome, self.saved.take()) {
            (Outcome::Stored, _) => contents,
            (Outcome::Lost(shared), Some(saved)) => {
                Contents { state: saved.state.with_shared(shared.clone()), ..saved }
            }
            (Outcome::Lost(_), None) => {
                anyhow::bail!("another program has filled the state database")
            }
        });
        Ok(outcome)
    }
}
