//! Looks for what the policy in force leaves open. It holds neither the core nor the right to draft.

use rbac_protocol::observations::Exposure;
use rbac_terms::{Diagnostic, Location};

use crate::background;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::survey::{Survey, Worker};

pub async fn list(daemon: &Daemon) -> Result<Vec<Exposure>, Failure> {
    look(daemon, true, |_, found| found.into_iter().map(|(it, _)| it).collect()).await
}

/// They are logged too. The policy is in force by now, so a failure here does not fail its load.
pub async fn warnings(daemon: &Daemon) -> Vec<Diagnostic> {
    let warnings = look(daemon, false, |survey, found| survey.warnings_of(&found)).await;
    let warnings = warnings.unwrap_or_else(|failure| {
        log::warn!("cannot look for open copies and symlinks: {failure}");
        Vec::new()
    });
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    warnings
}

async fn look<T: Send + 'static>(
    daemon: &Daemon,
    is_deep: bool,
    present: fn(&Survey, Vec<(Exposure, Location)>) -> T,
) -> Result<T, Failure> {
    let (survey, exemption) = (daemon.core.lock().await.survey().clone(), daemon.exemption.clone());
    background::run(move || {
        Ok(present(&survey, survey.exposures(is_deep, &mut Worker::new(exemption))?))
    })
    .await
}
