//! Keeping the mirror fresh, and putting in force what it has.

use std::time::Duration;

use anyhow::Result;
use rbac_engine::{Board, Engine, People};
use tokio::time::{Instant, timeout, timeout_at};

use super::mirror::Mirror;
use super::{Host, Member};
use crate::etcd::Etcd;

/// Waiting so long for the watch is cheaper than reading all again.
const WATCH_PATIENCE: Duration = Duration::from_millis(200);
/// A directory that hangs holds signed orders up no longer.
const DIRECTORY_PATIENCE: Duration = Duration::from_secs(1);

impl Member {
    /// Returns once the mirror has the stamp of this revision.
    pub(super) async fn catch_up(&self, etcd: &Etcd, stamp_revision: i64) -> Result<()> {
        let watched = async {
            while self.mirror.borrow().revision < stamp_revision {
                self.mirrored.notified().await;
            }
        };
        if timeout(WATCH_PATIENCE, watched).await.is_ok() {
            return Ok(());
        }
        let read = self.checked(Mirror::read(etcd, &self.config.keys).await)?;
        if read.revision > self.mirror.borrow().revision {
            self.mirror.replace(read);
            self.must_adopt.notify_one();
        }
        Ok(())
    }

    pub(super) async fn keep_adopting(&self, host: &impl Host) {
        loop {
            self.must_adopt.notified().await;
            while let Err(error) = self.adopt(host).await {
                log::warn!("cannot take in the fleet's events: {error:#}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            self.changed.notify_one();
        }
    }

    /// Puts in force what the watch has brought. It takes no round trip.
    pub async fn adopt(&self, host: &impl Host) -> Result<()> {
        let (engine, _) = host.engine().await;
        let strangers = engine.strangers(&self.mirror.borrow().board, &self.agreed.borrow());
        let (mut people, deadline) = (People::new(), Instant::now() + DIRECTORY_PATIENCE);
        if !strangers.is_empty() {
            // What needs nobody looked up does not wait for that.
            self.adopt_knowing(host, None).await?;
        }
        for name in strangers {
            match timeout_at(deadline, host.look_up(&name)).await {
                Ok(found) => people.extend(found.ok().map(|it| (name, it))),
                Err(_) => break,
            }
        }
        self.adopt_knowing(host, Some(&people)).await
    }

    async fn adopt_knowing(&self, host: &impl Host, people: Option<&People>) -> Result<()> {
        let mut agreed = None;
        let adopted = host.adopt(async |engine, skew| {
            let (before, board) = (engine.state().clone(), self.mirror.borrow().board.clone());
            self.hear(engine, skew, &board, people);
            agreed = people.and_then(|_| engine.agree(&board, &self.agreed.borrow()));
            Ok(!engine.state().changes_since(&before)?.is_empty())
        });
        adopted.await?;
        agreed.map(|it| self.agreed.replace(it));
        Ok(())
    }

    pub(super) fn hear(
        &self,
        engine: &mut Engine,
        skew: i64,
        board: &Board,
        people: Option<&People>,
    ) {
        let lead = self.lead(skew);
        if self.agreed_by.replace([skew, lead]) != [skew, lead] {
            // What seemed to be over may not be.
            self.agreed.take();
            self.must_adopt.notify_one();
        }
        engine.set_lead(lead);
        engine.hear(board, &self.agreed.borrow(), people);
    }
}
