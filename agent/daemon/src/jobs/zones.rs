//! Follows changes to the rules of time zones, and to the host's own zone.

use std::rc::Rc;

use rbac_host::zones::HostZones;

use super::drafts::Drafter;
use super::install::{Purpose, install};
use crate::accounts::Replies;
use crate::core::Alarm;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::policies::Origin;

/// Returns false if it should be tried again.
pub async fn follow(daemon: &Rc<Daemon>) -> bool {
    let outcome = load_if_changed(daemon).await;
    let fault = outcome.as_ref().err().map(|it| format!("cannot follow new time zone rules: {it}"));
    daemon.alarms.set(Alarm::Zones, fault);
    outcome.is_ok()
}

async fn load_if_changed(daemon: &Rc<Daemon>) -> Result<(), Failure> {
    let drafter = Drafter::take(daemon).await;
    let core = daemon.current().await;
    let (is_shut, now) = (core.is_shut(), core.engine().now());
    drop(core);
    let origin = drafter.work(move |basis, _| {
        let have_changed = !is_shut && basis.policy().used_zones.differ_from(&HostZones::default());
        have_changed.then(|| Origin::stored(&basis.policies.current, now)).transpose()
    });
    let Some(origin) = origin.await? else { return Ok(()) };
    install(daemon, drafter, origin, Replies::default(), Purpose::Revision("zones"), "rbacd")
        .await
        .map(drop)
}
