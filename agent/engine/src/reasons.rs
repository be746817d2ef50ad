//! The reasons that people give.

use rbac_policy::Policy;
use rbac_terms::limits::REASON_BYTES;
use rbac_terms::{Reason, Refusal, RoleId};

pub fn check_length(reason: &str) -> Result<(), Refusal> {
    if reason.len() <= REASON_BYTES {
        return Ok(());
    }
    let advice = format!("keep it to {REASON_BYTES} bytes");
    Err(Refusal::new(Reason::Invalid, "the reason is too long", advice))
}

/// Refuses one that the role does not take.
pub fn check(policy: &Policy, role: RoleId, reason: &str) -> Result<(), Refusal> {
    check_length(reason)?;
    let Some(rule) = policy.roles[role].reason.as_ref().filter(|it| !it.accepts(reason)) else {
        return Ok(());
    };
    let message = format!("role `{}` needs {rule}", policy.roles.name(role));
    Err(Refusal::new(Reason::ReasonNeeded, message, "give one with --reason TEXT"))
}
