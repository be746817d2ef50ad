//! Fitting the state to what changes around it: a start, another policy, new groups and a clock that is set.

use rbac_terms::{Name, Person, Reason, Refusal, SessionId};

use crate::approvals::ApprovalRequest;
use crate::claims::Topic;
use crate::notes::Note;
use crate::rules::Rules;
use crate::state::State;
use crate::usage::Renewals;
use crate::world::World;
use crate::{activation, services, settling, topics, triggers};

/// Plans everything in a world that has just been made.
pub fn start(world: &mut World) {
    world.changing_limits(Renewals::NoSooner, World::reconsider_all);
    let State { overrides, groups, walls, progress, .. } = &mut world.state;
    walls.date(&world.rules.view(overrides, groups), progress.now);
    triggers::review_sightings(world);
    settling::settle(world, Vec::new());
}

/// If `strict`, a standing event that breaks a new constraint refuses the rules.
pub fn reload(world: &mut World, rules: Rules, strict: bool) -> Result<(), Refusal> {
    let now = world.now();
    world.changing_limits(Renewals::Anew, |world| world.rules = rules);
    world.reconsider_all();
    let State { overrides, groups, walls, .. } = &mut world.state;
    walls.date(&world.rules.view(overrides, groups), now);
    walls.undo_postdating(now);
    services::follow_all(world);
    let State { overrides, groups, requests, .. } = &mut world.state;
    for (request, by) in requests.review(&world.rules.view(overrides, groups), now) {
        let ApprovalRequest { user, role, .. } = world.state.requests[&request].clone();
        world.note(Note::Unapproved { request, user, role, by });
    }
    confine_as_told(world);
    triggers::review_sightings(world);
    topics::unsettle_all(world);
    if strict {
        world
            .state
            .overrides
            .check_standing(&world.rules.exhaustive_view(&world.state.groups), now)?;
    }
    Ok(())
}

pub fn regroup(world: &mut World, Person { name, groups }: &Person) {
    world.changing_limits(Renewals::NoSooner, |world| {
        world.state.groups.insert(name.clone(), groups.clone());
    });
    world.reconsider_user(name);
    if !world.state.sessions.activations_of(name).is_empty() {
        world.unsettle([Topic::User(name.clone())]);
    }
    world.dirty.facts = true;
    confine_as_told(world);
}

/// Confines the sessions of users whom the policy now confines. A session that has been confined
/// stays so for life, whatever later policies say.
fn confine_as_told(world: &mut World) {
    let is_confined = |user: &&Name| world.policy().confines(&world.view().person(user));
    let users = world.dirty.unplanned.iter().filter(is_confined);
    for id in users.flat_map(|user| world.state.sessions.ids_of(user)).collect::<Vec<_>>() {
        if let Some(session) = world.state.sessions.edit(id) {
            session.confined = true;
        }
    }
}

pub fn set_clock(world: &mut World, step: i64) {
    world.accrue();
    world.state.shift(step);
    let left = windows_left(world, step);
    settling::renew_calendar(world);
    for (id, role) in left {
        activation::end(world, id, &role, Reason::ClockSet, true);
    }
    settling::settle(world, Vec::new());
}

/// The activations whose window the clock has jumped out of, even if into a later one.
fn windows_left(world: &World, step: i64) -> Vec<(SessionId, Name)> {
    let (now, mut left) = (world.now(), Vec::new());
    for (id, session) in
        world.state.sessions.iter().filter(|(_, session)| !session.activations.is_empty())
    {
        // The window may end with an override, which has just moved with the clock.
        let activatable = world.entitlement(&session.user).activatable();
        for active in session.activations.iter().filter(|active| !active.window.contains(now)) {
            let during =
                world.policy().roles.id(&active.role).and_then(|role| activatable.get(&role));
            let window = during.and_then(|during| during.window_at(now.plus(-step)));
            if !window.is_some_and(|window| window.contains(now)) {
                left.push((*id, active.role.clone()));
            }
        }
    }
    left
}
