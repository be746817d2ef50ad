//! The policy's own tests, with this host's groups.

use std::collections::BTreeMap;

use rbac_analysis::testing;
use rbac_host::zones::HostZones;
use rbac_policy::load::load_signed;
use rbac_terms::{Instant, Person};

use crate::accounts::Key;
use crate::background;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::policies::Origin;

/// They are about all hosts together, as `check` is, so the policy is read again without this one's name.
pub async fn run(daemon: &Daemon, origin: &Origin, now: Instant) -> Result<(), Failure> {
    let policy = &origin.loaded.policy;
    if policy.evidence.tests.is_empty() {
        return Ok(());
    }
    let mut people = BTreeMap::new();
    for user in testing::accounts_in(policy) {
        let found = daemon.accounts.look_up(&Key::Name(user.to_string())).await?.account;
        people.insert(user.clone(), found.map_or_else(|| Person::named(user), |it| it.person));
    }
    let (snapshot, spellings) = (origin.version.snapshot.clone(), origin.version.spellings.clone());
    background::run(move || {
        let mut loaded = load_signed(&snapshot, &HostZones::default(), now)?;
        loaded.respell(&spellings, now);
        let mut report = loaded.report.without_findings();
        testing::run(
            &loaded.policy,
            now,
            |user| people.get(user).cloned().unwrap_or_default(),
            &mut report,
        );
        if report.has_errors() { Err(report.diagnostics().into()) } else { Ok(()) }
    })
    .await
}
