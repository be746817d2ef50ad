//! Taking in what the other hosts of a fleet claim, and saying what this one does.

use std::collections::{BTreeMap, BTreeSet};

use rbac_terms::{Instant, Name};

use crate::claims::{Claim, Held, Pool, Topic};
use crate::member::Member;
use crate::sessions::Activation;
use crate::state::State;
use crate::world::World;
use crate::{leases, topics};

/// Every session's record changes with the time of the last contact, so that moves only in steps of
/// this fraction of `max_offline`.
const OFFLINE_STEPS: i64 = 50;

/// The other hosts' claims, just read. What is done on it counts only if this host's own claims are
/// then stored before any of theirs has changed.
pub struct Pass {
    pub others: BTreeMap<Topic, Claim>,
    /// The fleet keeps this host's places at least so long.
    pub until: Instant,
    /// False while claims may be missing. Running activations are still renewed.
    pub admits: bool,
}

pub fn open(world: &mut World, Pass { others, until, admits }: Pass) {
    if let Some(member) = &mut world.member {
        member.open_pass(others.keys().cloned().collect(), until, admits);
    }
    let mut users = Vec::new();
    for (topic, claim) in others {
        // The next activation is then later than all that it has been weighed against.
        let progress = &mut world.state.progress;
        progress.activations = progress.activations.max(claim.last_serial().min(u64::MAX / 2));
        match (world.state.elsewhere.learn(topic.clone(), claim), topic) {
            (_, Topic::User(user)) => users.push(user),
            (true, Topic::Role(role)) => world.reconsider_holders(&role),
            (false, Topic::Role(_)) => {}
        }
    }
    for user in users {
        leases::renew(world, &user, until);
        world.dirty.unplanned.insert(user);
    }
}

pub fn close(world: &mut World) {
    for topic in world.member.as_mut().and_then(Member::close_pass).into_iter().flatten() {
        if !is_moving(world, &topic) {
            world.state.elsewhere.forget(&topic);
        }
    }
}

/// Whether the ends of running activations depend on what others claim under the topic.
fn is_moving(world: &World, topic: &Topic) -> bool {
    let (policy, sessions) = (world.policy(), &world.state.sessions);
    let (holder, roles) = match topic {
        Topic::User(user) => (world.entitlement(user), sessions.active_roles(policy, user)),
        Topic::Role(name) => {
            let role = sessions.holding(name).next().and_then(|_| policy.roles.id(name));
            (world.entitlement(&Name::default()), BTreeSet::from_iter(role))
        }
    };
    roles.into_iter().any(|role| topics::moves(policy, topic, &holder, role))
}

/// Renews what needs no pass, and leaves the rest unsettled.
pub fn renew_without(world: &mut World, contact: Instant, until: Instant) {
    let (mut users, silence) =
        (world.state.sessions.users(), contact.since(world.state.contact().last));
    let longest = world.member.as_ref().map(|member| member.terms.longest_offline());
    if longest.is_some_and(|longest| silence.abs() > longest / OFFLINE_STEPS) {
        world.state.update_contact(|known| known.last = contact);
        world.dirty.unplanned.extend(users.clone());
    }
    users.retain(|user| {
        !leases::renew(world, user, until) || !topics::of_waiting(world, user).is_empty()
    });
    world.unsettle(users.into_iter().map(Topic::User));
}

pub fn topics_with(world: &World, topic: &Topic) -> BTreeSet<Topic> {
    let mut all = BTreeSet::from([topic.clone()]);
    let Topic::User(user) = topic else { return all };
    let holder = world.entitlement(user);
    for role in world.state.sessions.active_roles(world.policy(), user) {
        let is_stale = |topic: &Topic| topics::is_stale(world, topic, &holder, role);
        all.extend(topics::of(world, &holder, role).into_iter().filter(is_stale));
    }
    all.extend(topics::of_waiting(world, user));
    all
}

/// What this host has used and holds under the topic.
pub fn claim(world: &World, topic: &Topic) -> Claim {
    let State { usage, walls, sessions, elsewhere, .. } = &world.state;
    let (view, now, host) = (world.view(), world.now(), world.host().unwrap_or_default());
    let meters_of = |pool: &Pool| usage.claim(&view, now, sessions, elsewhere, pool, &host);
    let held = |active: &Activation| Held {
        host: host.clone(),
        role: active.role.clone(),
        serial: active.serial,
    };
    let user = match topic {
        Topic::User(user) => user,
        Topic::Role(role) => {
            let pool = (role.clone(), None);
            let holds = sessions.running(&pool).map(held).collect();
            return Claim { meters: meters_of(&pool), sides: Vec::new(), holds };
        }
    };
    let (holder, mut holds, mut leased_until) = (world.entitlement(user), Vec::new(), now);
    for (_, activation) in sessions.activations_of(user) {
        let role = view.policy.roles.id(&activation.role);
        if role.is_some_and(|role| !topics::of(world, &holder, role).is_empty()) {
            holds.push(held(activation));
            leased_until = leased_until.max(activation.lease);
        }
    }
    let pools = usage.pools().filter(|(_, whose)| whose.as_ref() == Some(user));
    let meters = pools.flat_map(meters_of).collect();
    Claim { meters, sides: walls.claim(user, leased_until), holds }
}

/// The hosts that have used the pool.
pub fn hosts_using(world: &World, pool: &Pool) -> BTreeSet<Name> {
    let (State { usage, sessions, elsewhere, .. }, now) = (&world.state, world.now());
    let has_used = |host: &Name| {
        !usage.claim(&world.view(), now, sessions, elsewhere, pool, host).is_empty()
            || sessions.running(pool).next().is_some()
    };
    let metered = elsewhere.meters(pool, now).map(|meter| meter.host.clone());
    let running = elsewhere.running(pool).map(|held| held.host.clone());
    metered.chain(running).chain(world.host().filter(has_used)).collect()
}
