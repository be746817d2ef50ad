//! What outlasts the daemon. A commit is asynchronous, and either stores or fails.

mod entry;
mod recovery;
mod reserve;
mod sqlite;
#[cfg(test)]
mod tests;

use std::sync::mpsc;

use anyhow::{Context, Result, anyhow};
pub use entry::Contents;
use entry::Entry;
use rbac_terms::Instant;
pub use recovery::{Opened, back_up, open_or_stand_in};
use reserve::Reserve;
use sqlite::Store;
use tokio::sync::oneshot;

enum Destination {
    Database,
    /// With the database's row of progress.
    Reserve(String),
}

pub struct Ledger {
    writer: mpsc::Sender<(Destination, Entry, oneshot::Sender<Result<()>>)>,
    /// What the database holds; `None` until the first commit.
    saved: Option<Contents>,
}

impl Ledger {
    fn on(mut store: Store, mut reserve: Option<Reserve>) -> Result<Self> {
        let (writer, entries) = mpsc::channel::<(Destination, Entry, oneshot::Sender<_>)>();
        let saved = store.found.take();
        std::thread::Builder::new().name("ledger".into()).spawn(move || {
            for (destination, entry, reply) in entries {
                let outcome = match (destination, &mut reserve) {
                    (Destination::Database, reserve) => {
                        store.write(entry).inspect(|()| reserve.iter_mut().for_each(Reserve::renew))
                    }
                    (Destination::Reserve(after), Some(reserve)) => reserve.write(&after, entry),
                    (Destination::Reserve(_), None) => Err(anyhow!("the state is only in memory")),
                };
                drop(reply.send(outcome));
            }
        })?;
        Ok(Self { writer, saved })
    }

    fn saved(&self) -> Option<&Contents> {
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

    /// For contents that could not be committed. A start finds them, unless a commit has come after.
    pub async fn reserve(&mut self, contents: &Contents) -> Result<()> {
        let saved = self.saved().context("the state database is empty")?;
        let entry = Entry::between(Some(saved), contents)?.dated(&contents.state)?;
        self.send(Destination::Reserve(progress_of(saved)?), entry).await
    }

    async fn write(&mut self, entry: Entry, contents: Contents) -> Result<()> {
        let written = self.send(Destination::Database, entry.dated(&contents.state)?).await;
        written.context("cannot write the state database")?;
        self.saved = Some(contents);
        Ok(())
    }

    async fn send(&self, destination: Destination, entry: Entry) -> Result<()> {
        let (reply, outcome) = oneshot::channel();
        self.writer.send((destination, entry, reply)).ok().context("the ledger has stopped")?;
        outcome.await.context("the ledger has stopped")?
    }
}

fn progress_of(contents: &Contents) -> Result<String> {
    Ok(contents.state.progress_row()?.value.unwrap_or_default())
}
