//! Raising an event for each fact that has changed, and firing the triggers that wait for events.
//!
//! In a fleet, what rests on another host's word fires losses. It fires no gain, except that a host may
//! take back the losses that its own activations have caused.

use std::collections::BTreeSet;

use rbac_policy::{Policy, Trigger};
use rbac_terms::{Condition, Deed, Event, Holders, Instant, Interval, Name};

use crate::agenda::Item;
use crate::events;
use crate::notes::Note;
use crate::orders::{Known, ONCE_KEPT, Sighting};
use crate::overrides::{Action, Effect, end_of};
use crate::state::State;
use crate::watch::own_timeline;
use crate::world::World;

pub fn observe_facts(world: &mut World) {
    let (now, State { overrides, groups, watch, .. }) = (world.now(), &mut world.state);
    let looked = watch.look(&world.rules.view(overrides, groups), now, !world.is_simulated);
    world.agenda.set(Item::Facts, looked.wake.min(overrides.first_end()));
    let (mut doubted, announced) =
        (std::mem::take(&mut world.dirty.doubted), std::mem::take(&mut world.dirty.announced));
    world.dirty.is_doubted |= !doubted.is_empty();
    for (fact, value) in looked.changed {
        let (witness, event) = (doubted.remove(&fact), Event::Set(fact, value));
        match witness {
            Some(host) => world.dirty.heard.push((event.clone(), host)),
            None => world.dirty.raised.push(event.clone()),
        }
        if !announced.contains(&event) {
            world.note(Note::Happened { event, by: "schedule".into() });
        }
    }
    world
        .dirty
        .heard
        .extend(looked.hidden.into_iter().map(|(fact, value)| (Event::Set(fact, value), None)));
}

/// Keeps the delayed effects of the events that have been raised, and returns the others.
pub fn fire(world: &mut World) -> Vec<Action> {
    let (mut raised, mut heard) =
        (std::mem::take(&mut world.dirty.raised), std::mem::take(&mut world.dirty.heard));
    let warranted = std::mem::take(&mut world.dirty.warranted);
    note_sightings(world, &raised);
    let is_induced = |it: &mut Event| {
        world.dirty.is_doubted && matches!(it, Event::Activate(_) | Event::Deactivate(_))
    };
    heard.extend(raised.extract_if(.., is_induced).map(|event| (event, None)));
    let (policy, mut actions) = (world.rules.policy.clone(), Vec::new());
    for (index, trigger) in policy.triggers.iter().enumerate() {
        let causes = || raised.iter().filter(|event| trigger.on.matches(event));
        let witness =
            heard.iter().find(|(event, _)| trigger.on.matches(event)).map(|(_, host)| host);
        let is_own = causes().next().is_some();
        if !is_own && witness.is_none() {
            continue;
        }
        let [by_own_word, by_all] =
            [false, true].map(|all| trigger.conditions.iter().all(|it| is_met(world, it, all)));
        let cause = causes().filter(|event| !matches!(event, Event::Set(..))).find_map(Event::user);
        let warrant = warranted.iter().find(|it| trigger.on.matches(&it.0)).map(|it| &it.1);
        for event in trigger.effects.iter().filter(|_| by_own_word || by_all) {
            let is_hearsay = !(is_own && by_own_word && (by_all || event.is_loss()));
            let host = witness.filter(|_| !is_own).cloned().flatten();
            if is_hearsay && host.is_none() && matches!(event, Event::Set(_, true)) {
                continue;
            }
            let action = Action {
                is_hearsay,
                host,
                warrant: warrant.cloned(),
                ..action_of(world, (index, trigger), event, is_hearsay)
            };
            if event.is_loss() && cause.is_some() && !world.is_simulated {
                world
                    .member
                    .iter_mut()
                    .for_each(|member| member.for_old_hosts.push_back(action.clone()));
            }
            match trigger.after {
                Some(_) => _ = events::postpone(world, Action { cause: cause.cloned(), ..action }),
                None => actions.push(action),
            }
        }
    }
    actions
}

fn action_of(
    world: &World,
    (index, trigger): (usize, &Trigger),
    event: &Event,
    is_hearsay: bool,
) -> Action {
    let (policy, at) = (world.policy(), world.dirty.as_of.unwrap_or(world.now()));
    let due = trigger.after.map_or(at, |delay| delay.after(at, &trigger.zone));
    let by = format!("trigger {}", index + 1);
    let effect =
        Effect { event: event.clone(), lasting: trigger.lasting, priority: trigger.priority, by };
    // What may have ended a gain from before it joined, or from long ago, this host cannot know.
    let is_reset = |known: &Known| match &known.order().deed {
        Deed::Reset { event: reset, from, .. } => reset == event && due <= from.plus(world.lead()),
        Deed::Raise(later) => {
            Some(&later.event) == event.opposite().as_ref()
                && (due..=world.now()).contains(&later.from.plus(world.lead()))
                && later.from.plus(world.lead()) > at
                && later.priority >= trigger.priority
                && later.delegation.is_none()
        }
        _ => false,
    };
    let is_outdated = || {
        Some(at) < world.state.contact().joined
            || at.plus(ONCE_KEPT) < world.now()
            || world.state.orders.orders.values().any(is_reset)
    };
    let is_void = matches!(event, Event::Set(_, true))
        && (is_hearsay || world.dirty.as_of.is_some() && is_outdated());
    let span = Interval::new(due, if is_void { Instant::MIN } else { effect.end(policy, due) });
    Action {
        span: Some(span).filter(|_| is_void || world.dirty.as_of.is_some()),
        ..Action::new(due, effect)
    }
}

/// Whether a trigger waits for the event, or for its end.
pub fn is_awaited(policy: &Policy, event: &Event) -> bool {
    let both = [Some(event.clone()), event.opposite()];
    policy.triggers.iter().any(|it| both.iter().flatten().any(|event| it.on.matches(event)))
}

/// When all is over that triggers can have taken away because of something at this time.
pub fn latest_loss(policy: &Policy, cause: Instant) -> Instant {
    policy.triggers.iter().fold(cause, |at, it| {
        let due = it.after.map_or(at, |delay| delay.after(at, &it.zone));
        let takes_away = it.effects.iter().any(|it| matches!(it, Event::Set(_, false)));
        if takes_away { end_of(it.lasting, due, &it.zone) } else { due }
    })
}

/// With `all`, by what other hosts say too.
fn is_met(world: &World, Condition(event): &Condition, all: bool) -> bool {
    match event {
        Event::Set(fact, value) if all => world.is_so(fact) == *value,
        Event::Set(fact, value) => {
            own_timeline(&world.view(), fact).contains(world.now()) == *value
        }
        Event::Activate(holders) | Event::Deactivate(holders) => {
            let own = world.host();
            let here = world.state.sessions.holding(&holders.role).map(|session| &session.user);
            let elsewhere =
                (world.state.orders.sightings.iter()).filter(|((host, role, _), it)| {
                    all && it.is_running && *role == holders.role && Some(host) != own.as_ref()
                });
            let mut users =
                here.chain(elsewhere.map(|((.., user), _)| world.policy().as_real(user)));
            users.any(|user| holders.user.as_ref().is_none_or(|meant| meant == user))
                == matches!(event, Event::Activate(_))
        }
        Event::Named(_) => false,
    }
}

/// Those whose activations a trigger looks at, in a fleet.
fn sighted_roles(world: &World) -> BTreeSet<Name> {
    let triggers =
        world.policy().triggers.iter().filter(|_| world.member.is_some() && !world.is_simulated);
    let events = triggers.flat_map(|it| it.conditions.iter().map(|it| &it.0).chain([&it.on]));
    events
        .filter(|event| !matches!(event, Event::Set(..)))
        .filter_map(Event::role)
        .cloned()
        .collect()
}

fn note_sightings(world: &mut World, raised: &[Event]) {
    let roles = raised.first().map(|_| sighted_roles(world)).unwrap_or_default();
    let now = world.fleet_now();
    for event in raised {
        if let Event::Activate(Holders { role, user: Some(user) })
        | Event::Deactivate(Holders { role, user: Some(user) }) = event
            && roles.contains(role)
        {
            let sighting = own_sighting(world, role, user);
            // Others go by the order of these, even if the clock does not.
            let at = now.max(sighting.began.max(sighting.ended).plus(1));
            *(if let Event::Activate(_) = event {
                &mut sighting.began
            } else {
                &mut sighting.ended
            }) = at;
        }
    }
}

/// After a start or a reload, when triggers may look at other roles than before.
pub fn review_sightings(world: &mut World) {
    let (host, policy) = (world.host(), world.rules.policy.clone());
    let known =
        world.state.orders.sightings.keys().filter(|(whose, ..)| Some(whose) == host.as_ref());
    let mut all =
        Vec::from_iter(known.map(|(_, role, user)| (role.clone(), policy.as_real(user).clone())));
    for role in sighted_roles(world) {
        all.extend(world.state.sessions.holding(&role).map(|it| (role.clone(), it.user.clone())));
    }
    all.iter().for_each(|(role, user)| _ = own_sighting(world, role, user));
}

fn own_sighting<'a>(world: &'a mut World, role: &Name, user: &Name) -> &'a mut Sighting {
    let key = (world.host().unwrap_or_default(), role.clone(), world.policy().as_written(user));
    let is_running = world.state.sessions.holding(role).any(|session| session.user == *user);
    let sighting = world.state.orders.sightings.entry(key).or_insert(Sighting::NONE);
    sighting.is_running = is_running;
    sighting
}
