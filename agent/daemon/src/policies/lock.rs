//! Which policy a lock lets in.

use std::path::Path;

use anyhow::{Result, ensure};
use rbac_policy::signatures::digest_of;
use rbac_policy::{Lock, Policy};
use rbac_terms::{Instant, Refusal};

use super::{Policies, Version};
use crate::cli::Arguments;

/// In the state directory, after a boot with `rbacd=off` of a host that has had a lock.
pub const SWITCHED_OFF: &str = "switched-off";
const DAEMON: &str = "/usr/sbin/rbacd";

/// Notes in `version` when it was signed, and whether its signers must confirm it. `old` is the lock in
/// force, and `after` when the last policy was signed. Returns what that would have refused it for, were it not in audit mode.
pub fn admit(
    (old, after): (Option<&Lock>, Option<Instant>),
    known: &Policies,
    (policy, version): (&Policy, &mut Version),
    now: Instant,
) -> Result<Option<Refusal>, Refusal> {
    let new = policy.lock.as_ref();
    let enforced = [old, new].map(|lock| lock.filter(|it| it.is_enforced()));
    version.signed = after;
    let Some(judge) = enforced[0].or(enforced[1]).or(old).or(new) else { return Ok(None) };
    let (digest, is_released) = (digest_of(&version.snapshot), version.digest.is_some());
    let is_unconfirmed = known.current.confirmed_by.is_some();
    if old.is_some() && digest == digest_of(&known.current.snapshot) {
        // Signing it again voids what has been signed meanwhile.
        version.signed = judge.signed_at(&version.snapshot, after, now).ok().or(after);
        version.confirmed_by = is_unconfirmed.then(Vec::new);
        return Ok(None);
    }
    // A fleet ends a trial by releasing the policy before it again.
    if is_released && known.trial_ends.is_some() && version.digest == known.settled().digest {
        version.signed = known.settled().signed;
        return Ok(None);
    }
    let waived = match judge.signed_at(&version.snapshot, after, now) {
        Ok(signed) => {
            version.signed = Some(signed);
            None
        }
        Err(refusal) if old.is_some() && enforced.iter().all(Option::is_none) => Some(refusal),
        Err(refusal) => return Err(refusal),
    };
    // Until they have shown that they can, its signers might be unable to open it. A fleet has its own trials.
    let is_unproven = enforced[1].is_some_and(|it| {
        enforced[0].is_none() || it.signed_at(&version.snapshot, after, now).is_err()
    });
    let is_first = old.is_none() || is_unconfirmed;
    version.confirmed_by =
        (new.is_some() && !is_released && (is_first || is_unproven)).then(Vec::new);
    Ok(waived)
}

/// A lock guards the places that the package uses. With any other, root would choose what the daemon reads and writes.
pub fn require_usual_places(arguments: &Arguments) -> Result<()> {
    let places = [
        (&*std::env::current_exe()?, DAEMON),
        (arguments.policy.as_ref(), rbac_host::DEFAULT_POLICY),
        (&arguments.state, rbac_host::DEFAULT_STATE),
        (&arguments.fleet, rbac_fleet::config::DEFAULT_FILE),
        (&arguments.socket, rbac_protocol::DEFAULT_SOCKET),
    ]
    .map(|(given, usual)| (given.to_owned(), Path::new(usual)));
    for (given, usual) in places {
        let is_usual =
            given == usual || usual.canonicalize().is_ok_and(|it| it == given && usual == DAEMON);
        ensure!(
            is_usual,
            "under a lock rbacd works only with {}, not {}",
            usual.display(),
            given.display()
        );
    }
    ensure!(std::env::args_os().len() <= 2, "under a lock rbacd takes at most one argument");
    Ok(())
}
