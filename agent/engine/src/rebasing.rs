//! Keeping a host's events and requests in step with the fleet's.
//!
//! Every host applies what falls due and fires its triggers, connected or not. Whichever stores the
//! result first has done so for all: the others drop their own, take the fleet's, and play the time
//! since then again on top of it.

use std::collections::BTreeSet;

use rbac_policy::Override;
use rbac_terms::{Event, Fact, HOUR, Holders, Name};

use crate::common::{Common, Holding, Stamp};
use crate::member::Contact;
use crate::notes::Note;
use crate::overrides::at_least;
use crate::rows::differences;
use crate::state::State;
use crate::world::World;
use crate::{activation, events, settling};

/// What is dated further ahead, and further than two clocks that pass for right can differ, was written
/// by a clock that has since been corrected.
const MOST_AHEAD: i64 = HOUR / 6;
const MOST_LEASES_AHEAD: i64 = 6;

/// Whether a host still has its lease.
pub type Presence<'a> = &'a dyn Fn(&Name) -> bool;

/// This host's activations that a trigger looks at.
pub fn own_holding(world: &World) -> Holding {
    let (host, mut holding) = (world.host().unwrap_or_default(), Holding::new());
    let events = world.policy().triggers.iter().flat_map(|trigger| {
        trigger.conditions.iter().map(|condition| &condition.0).chain([&trigger.on])
    });
    let roles = events.filter(|event| !matches!(event, Event::Set(..))).filter_map(Event::role);
    for role in roles.collect::<BTreeSet<_>>() {
        for session in world.state.sessions.holding(role) {
            let entry = |serial| ((host.clone(), serial), (role.clone(), session.user.clone()));
            holding.extend(session.activation(role).map(|activation| entry(activation.serial)));
        }
    }
    holding
}

/// A fleet that has less than this host has been restored from a backup, and is not followed.
pub fn is_behind(state: &State, fleet: &Common, is_present: Presence, lead: i64) -> bool {
    let contact = state.contact();
    let has_lost_a_host = || state.holding.keys().any(|(host, _)| !is_present(host));
    fleet.stamp.version > contact.version
        || (fleet.stamp.version == contact.version
                && contact.version != 0
                // A wrong clock fires triggers at wrong times.
                && (lead != 0 || contact.lead != Some(0) || has_lost_a_host()))
}

pub fn rebase(world: &mut World, fleet: &Common, is_present: Presence, lead: i64) {
    let (host, old) = (world.host().unwrap_or_default(), world.state.common());
    let mut new = replayed(world, fleet, is_present, lead).shifted(lead);
    new.holding = new.holding.into_iter().filter(|((holder, _), _)| *holder != host).collect();
    world.state.adopt(new.clone());
    world.state.update_contact(|contact| {
        let Stamp { version, as_of, .. } = new.stamp;
        *contact = Contact { version, fired_until: as_of, lead: Some(lead), ..*contact };
    });

    for (_, before, after) in differences(&old.requests, &new.requests) {
        world.dirty.unplanned.extend(before.or(after).map(|request| request.user.clone()));
    }
    for (fact, before, after) in differences(old.overrides.standing(), new.overrides.standing()) {
        let [before, after] = [before, after].map(|stack| stack.map_or(&[][..], Vec::as_slice));
        follow(world, fact, before, after);
    }
    let is_joining = old.stamp.version == 0;
    for (event, count) in new.ended.iter().filter(|_| !is_joining) {
        if old.ended.get(event) < Some(count) {
            if let Event::Deactivate(holders) = event {
                activation::deactivate_holders(world, holders);
            }
            world.note(Note::Happened { event: event.clone(), by: "fleet".into() });
        }
    }
    world.dirty.facts = true;
}

/// Does for a fact whose overrides have changed what applying them here would have done.
fn follow(world: &mut World, fact: &Fact, before: &[Override], after: &[Override]) {
    let is_new = |new: &&Override| {
        !before.iter().any(|old| (old.since, old.value, &old.by) == (new.since, new.value, &new.by))
    };
    let added: Vec<&Override> = after.iter().filter(is_new).collect();
    if after.len() < before.len() && added.is_empty() {
        events::announce(world, Event::Set(fact.clone(), world.is_so(fact)), "fleet".into());
    }
    for Override { value, by, host, .. } in added {
        let by = host.as_ref().map_or(by.clone(), |host| format!("{by}@{host}"));
        events::announce(world, Event::Set(fact.clone(), *value), by);
    }
    world.reconsider(fact);
}

/// The fleet's state with the time since then, and what has happened here, played on top.
fn replayed(world: &World, fleet: &Common, is_present: Presence, lead: i64) -> Common {
    let now = world.now().plus(-lead);
    let leases = world.member.as_ref().map_or(0, |member| MOST_LEASES_AHEAD * member.terms.lease);
    let ahead = Some(fleet.stamp.as_of.since(now)).filter(|ahead| *ahead > MOST_AHEAD.max(leases));
    let fleet = fleet.clone().shifted(-ahead.unwrap_or_default());

    let rules = world.rules.lent_to(now);
    let start = fleet.stamp.as_of.clamp(rules.calendar.range().from, now);
    let mut state = world.state.bare(start);
    state.adopt(fleet.clone());
    state.update_contact(|contact| {
        contact.version = fleet.stamp.version;
        // A trigger does not fire for what happened before the policy had it.
        contact.fired_until = fleet.stamp.as_of.max(contact.reloaded.plus(-lead).min(now));
    });
    state.watch.forget(state.overrides.standing(), start);
    let copy = &mut World::new(rules, state, world.member.clone());
    (copy.is_simulated, copy.dirty.facts) = (true, true);
    settling::settle(copy, Vec::new());
    for mut unsent in world.state.unsent.values().cloned() {
        unsent.due = unsent.due.plus(-lead);
        // One that comes late still ends when it would have.
        if let Some(lasting) = unsent.effect.lasting.filter(|_| unsent.due < start) {
            let left = lasting.after(unsent.due, &world.policy().zone).since(start);
            let Some(left) = at_least(left) else { continue };
            unsent.effect.lasting = Some(left);
        }
        copy.state.overrides.postpone(unsent, &mut copy.state.progress.events);
    }
    while let Some(due) = Some(copy.next_due()).filter(|due| *due <= now) {
        settling::run_instant(copy, due);
    }
    copy.state.progress.now = now;

    let (own, host) = (own_holding(world), world.host());
    for (key, (role, user)) in &fleet.holding {
        let is_own = Some(&key.0) == host.as_ref();
        if !own.contains_key(key) && (is_own || !is_present(&key.0)) {
            copy.state.holding.remove(key);
            let holders = Holders { role: role.clone(), user: Some(user.clone()) };
            copy.dirty.raised.push(Event::Deactivate(holders));
        }
    }
    copy.state.holding.extend(own);
    settling::settle(copy, Vec::new());
    copy.state.common()
}
