//! Each entry of `[services]` has one standing session, which all processes of its units share.

use rbac_terms::{Fact, Instant, Name, Reason};

use crate::rules::kills;
use crate::sessions::KeptRole;
use crate::state::State;
use crate::world::World;
use crate::{activation, opening};

/// After a change of policy.
pub fn follow_all(world: &mut World) {
    let policy = world.rules.policy.clone();
    for (id, session) in world.state.sessions.clone().iter() {
        let mut active =
            session.activations.iter().filter_map(|active| policy.roles.id(&active.role));
        match (session.is_service(), policy.services.contains_key(&session.user)) {
            (true, true) => follow(world, &session.user),
            (true, false) if session.ended => {}
            // The session of a role that kills on expiry stays until its processes have been killed.
            (true, false) if active.any(|role| kills(&policy, role)) => {
                activation::strip(world, *id, Reason::SessionEnded, true, true);
            }
            (true, false) => opening::close(world, *id, Reason::SessionEnded),
            // An account of this name must not have the service's roles.
            (false, true) => activation::strip(world, *id, Reason::SessionEnded, false, false),
            (false, false) => {}
        }
    }
}

/// Has the entry's session keep the roles that the policy and events give it.
pub fn follow(world: &mut World, name: &Name) {
    let (policy, State { sessions, overrides, .. }) = (&world.rules.policy, &mut world.state);
    let Some(((id, _), entry)) = sessions.standing(name).zip(policy.services.get(name)) else {
        return;
    };
    let written = entry.defaults.iter().map(|role| policy.roles.name(*role));
    let by_event = overrides.standing().keys().filter_map(|fact| match fact {
        Fact::Assigned { user, role } if user == name => Some(role),
        _ => None,
    });
    if let Some(session) = sessions.edit(id) {
        session.confined = entry.confined;
        session.wishes.clear();
    }
    for role in written.chain(by_event).cloned().collect::<Vec<_>>() {
        keep(world, name, &role);
    }
}

/// A sealed session activates nothing, so a service keeps a role that it is assigned.
pub fn keep(world: &mut World, user: &Name, role: &Name) {
    if let Some((id, _)) = world.state.sessions.standing(user)
        && let Some(session) = world.state.sessions.edit(id)
        && session.kept(role).is_none()
    {
        session.wishes.insert(KeptRole {
            role: role.clone(),
            expires: Instant::MAX,
            reason: String::new(),
        });
        world.dirty.unplanned.insert(user.clone());
    }
}
