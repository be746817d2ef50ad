//! Makes room in the hooks' list of who has made which file. No later session or run of a unit has an
//! earlier one's number, so what stays in it a while gives nothing.

use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;

use crate::background;
use crate::daemon::Daemon;
use crate::kernel::cgroup_ids;

const PAUSE: Duration = Duration::from_secs(600);

pub async fn keep_tidy(daemon: Rc<Daemon>) {
    loop {
        tokio::time::sleep(PAUSE).await;
        tidy(&daemon)
            .await
            .unwrap_or_else(|error| log::warn!("cannot tidy the list of new files: {error:#}"));
    }
}

async fn tidy(daemon: &Daemon) -> Result<()> {
    let made = daemon.core.lock().await.made_files()?;
    let (files, mut made) = background::run(move || anyhow::Ok((made.list(), made))).await?;
    if files.is_empty() {
        return Ok(());
    }
    // Asked only now, so that no maker is newer.
    let engine = daemon.core.lock().await.engine().clone();
    background::run(move || {
        let runs = cgroup_ids()?;
        for (file, maker) in files {
            if engine.session(maker.session).is_err()
                || (maker.run != 0 && !runs.contains(&maker.run))
            {
                made.forget(&file);
            }
        }
        Ok(())
    })
    .await
}
