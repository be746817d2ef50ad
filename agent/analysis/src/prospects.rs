//! What a user has already, and what other people could still give them.

use rbac_engine::Engine;
use rbac_policy::View;
use rbac_policy::approvers::Approvers;
use rbac_terms::{Name, Person, Reason, Refusal, RoleId, Timeline};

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
    let has_no_way = |_: &String| {
        approved_during(engine, user, role).is_never()
            && !unasked_during(&engine.view(), &engine.person(user), role).contains(engine.now())
    };
    match approvers.shortage(role, user).filter(has_no_way) {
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

/// When the person can have the role with no approver's help, if only in an emergency.
pub fn unasked_during(view: &View, person: &Person, role: RoleId) -> Timeline {
    let has_emergency =
        view.policy.roles[role].approval.as_ref().is_some_and(|it| it.emergency.is_some());
    if has_emergency { Timeline::always() } else { view.spared(person, role) }
}

/// When the person needs no further approval for the role.
pub fn cleared_during(engine: &Engine, person: &Person, role: RoleId) -> Timeline {
    let had = approved_during(engine, &person.name, role).union(&active_during(
        engine,
        &person.name,
        role,
    ));
    engine.view().spared(person, role).union(&had)
}
