//! What a user has already, and what other people could still give them.

use rbac_engine::Engine;
use rbac_policy::approvers::Approvers;
use rbac_terms::{Name, Reason, Refusal, RoleId, Timeline};

pub fn approvers(engine: &Engine) -> Approvers<'_> {
    Approvers::of(&engine.view(), engine.now(), |user, role| {
        !active_during(engine, user, role).union(&approved_during(engine, user, role)).is_never()
    })
}

/// Refuses a role whose approval the user does not have and cannot get.
pub fn check_approvers(
    engine: &Engine,
    approvers: &Approvers,
    user: &Name,
    role: RoleId,
) -> Result<(), Refusal> {
    match approvers.shortage(role, user).filter(|_| approved_during(engine, user, role).is_never())
    {
        Some(message) => Err(Refusal::new(Reason::ApprovalNeeded, message, Approvers::REMEDY)),
        None => Ok(()),
    }
}

pub fn active_during(engine: &Engine, user: &Name, role: RoleId) -> Timeline {
    engine.state().sessions.active_during(user, engine.policy().roles.name(role))
}

pub fn approved_during(engine: &Engine, user: &Name, role: RoleId) -> Timeline {
    engine.state().requests.approved_during(user, engine.policy().roles.name(role))
}
