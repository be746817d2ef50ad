//! Who may confirm a policy that is on trial, or begin a long trial.

use rbac_engine::Demand;
use rbac_policy::signatures::digest_of;
use rbac_terms::{Deed, Duration, Name, Reason, Refusal};

use super::caller::Caller;
use crate::core::Core;
use crate::failure::{Claim, Failure};
use crate::jobs::reload::TRIAL_OF_A_LOCK;
use crate::proof::Proving;

/// The signer's key that the caller has proved to have and for which policy, if the lock asks for that.
pub fn confirming_key(core: &Core, caller: &Caller) -> Result<Option<(Name, String)>, Failure> {
    let version = &core.policies().current;
    let Some((done, lock)) = version.confirmed_by.as_ref().zip(core.policy().lock.as_ref()) else {
        caller.require_root_or_admin("confirm a policy")?;
        return Ok(None);
    };
    let policy = digest_of(&version.snapshot);
    let deed = Deed::Confirm { policy: policy.clone() };
    match &caller.peer.proving {
        Proving::Done { deed: proved, proof, .. } if **proved == deed => {
            Ok(proof.key.clone().zip(Some(policy)))
        }
        Proving::Offered => {
            let keys = lock.signers.iter().filter(|it| !done.contains(&it.fingerprint));
            let demand = Demand { keys: keys.cloned().collect(), pam: false };
            let (user, uid) = (caller.user().clone(), caller.uid);
            let claim = Claim { user, uid, deed, demand, order: None, is_optional: false };
            Err(Failure::Unproven(claim.into()))
        }
        _ => {
            let message = "only the lock's signers can confirm this policy";
            Err(Refusal::new(Reason::ProofNeeded, message, "run `rbacctl confirm` with one's key")
                .into())
        }
    }
}

/// A policy that seems to be in force for good must not go back at a boot, long afterwards.
pub fn check_length(core: &Core, caller: &Caller, trial: Option<Duration>) -> Result<(), Refusal> {
    let is_long = |it: Duration| it.nanoseconds().is_none_or(|it| it > TRIAL_OF_A_LOCK);
    if core.policy().is_locked() && trial.is_some_and(is_long) {
        caller.require_admin("begin a trial of more than ten minutes")?;
    }
    Ok(())
}
