//! Carrying out another host's event or reset, as far as its signature reaches.

use std::collections::BTreeSet;

use rbac_policy::{Delegation, Policy, Trigger};
use rbac_terms::{Deed, Duration, Event, Instant, Interval, Name, Reason};

use super::reading::{action_of, cautious_step, spelled_here, time_here};
use crate::board::{News, People};
use crate::delegates::{DELEGATE_PRIORITY, Delegate};
use crate::notes::Note;
use crate::orders::{End, Known, Order, Signer};
use crate::overrides::{Action, end_of};
use crate::triggers::is_awaited;
use crate::world::World;
use crate::{events, settling};

fn admit(world: &mut World, digest: &Name, known: Known) {
    if let Some(Signer { key, user }) = known.signer.clone() {
        let by = format!("{user}@{}", known.order().host);
        world.note(Note::Ordered { id: known.id, by, key });
    }
    world.state.orders.orders.insert(digest.clone(), known);
}

pub fn take_event(world: &mut World, news: &News, mut known: Known, people: &People) -> Option<()> {
    let (digest, order) = (&news.digest, &*news.posted.order);
    let mut action = action_of(order, digest, cautious_step(world, order))?;
    action.effect.by = spelled_here(world, people, &order.user).to_string();
    action.effect.event = action.effect.event.respelled(|it| spelled_here(world, people, it));
    if known.signer.is_some() && !is_within_delegation(world, order, &mut action) {
        known.signer = None;
    }
    if known.signer.is_none() && !news.is_vouched {
        (action.is_hearsay, action.lifts) = (true, Vec::new());
    }
    let mut is_over = news.posted.end.is_some();
    if let Some(until) = news.ran_until.filter(|_| action.due <= world.now())
        && is_awaited(world.policy(), &action.effect.event)
    {
        if news.posted.end != Some(End::Cancelled) && !action.is_hearsay {
            // It runs its course here too, for its triggers. Hearing ends it again.
            (known.posted.end, known.is_standing, is_over) = (None, true, false);
        } else {
            let span =
                Interval::new(action.due, until.plus(world.lead()).clamp(action.due, world.now()));
            fire_missed(world, &Action { is_hearsay: true, ..action.clone() }, span);
        }
    }
    let is_before_joining = || Some(action.due) < world.state.contact().joined;
    let has_effect = match &action.effect.event {
        Event::Activate(_) => return None,
        Event::Set(_, true) if is_over => !action.is_hearsay && !order.is_delayed(),
        Event::Set(fact, true) => {
            let is_valid = fact.suspends().is_some() || events::check(world, &action).is_ok();
            (is_valid && !action.is_hearsay).then_some(true)?
        }
        Event::Deactivate(_) => !is_before_joining(),
        Event::Set(_, false) | Event::Named(_) => true,
    };
    if is_over {
        // It still lifts the losses that it names.
        action.span = Some(Interval::new(action.due, Instant::MIN));
    }
    let user = action.effect.event.user().cloned();
    known.users.extend(user.clone());
    admit(world, digest, known);
    if has_effect {
        carry_out(world, order, action);
    }
    if has_effect && user.is_some() && order.event().is_some_and(Event::is_loss) {
        let (state, policy) = (&world.state, world.policy());
        let all =
            state.groups.keys().chain(policy.users.keys()).cloned().chain(state.sessions.users());
        let alike: BTreeSet<Name> =
            all.filter(|it| user.iter().any(|user| policy.may_be_one(it, user))).collect();
        alike.iter().for_each(|user| extend_to(world, digest, user));
    }
    Some(())
}

fn delegations_of<'a>(policy: &'a Policy, role: &Name) -> Vec<&'a Delegation> {
    policy.roles.id(role).into_iter().flat_map(|it| &policy.roles[it].administers).collect()
}

/// Also cuts it to the delegation's `for`.
fn is_within_delegation(world: &World, order: &Order, action: &mut Action) -> bool {
    let Some(role) = &action.delegation else { return true };
    let (policy, user) = (world.policy(), Name::from(action.effect.by.as_str()));
    let delegations = delegations_of(policy, role);
    let after = Duration::of_nanoseconds(order.start().since(order.scope.at));
    let (at, event) = (time_here(world, order.scope.at), &action.effect.event);
    let delegate = Delegate::of(
        world.view(),
        at.max(world.rules.calendar.range().from),
        &world.state.overrides,
        &user,
    );
    let allowed = delegate.allow_command(
        &delegations,
        event,
        [action.effect.lasting, after],
        action.until_event.as_ref(),
    );
    let Some((_, lasting)) = allowed.ok().filter(|_| action.effect.priority == DELEGATE_PRIORITY)
    else {
        return false;
    };
    if let Some(span) = action.span.as_mut().filter(|_| !event.is_loss()) {
        span.until = span.until.min(end_of(lasting, span.from, &policy.zone));
    }
    true
}

fn carry_out(world: &mut World, order: &Order, action: Action) {
    if world.state.overrides.has(&action) {
        return;
    }
    let missed = action.span.filter(|it| it.from < it.until && it.until <= world.now());
    if order.is_delayed() && missed.is_none() {
        events::postpone(world, action);
        return;
    }
    if let Err(refusal) = events::apply(world, &action) {
        events::note_blocked(world, &action, refusal);
    }
    missed.into_iter().for_each(|span| fire_missed(world, &action, span));
    // Settling costs as much as all that stands, and only a trigger cares when that is done.
    let may_fire = |it: &Trigger| {
        it.on.role() == action.effect.event.role() || action.effect.event.role().is_none()
    };
    if world.policy().triggers.iter().any(may_fire) {
        settling::settle_as_of(world, action.due, Vec::new());
    }
}

/// For what has come and gone unseen, since its triggers may last longer.
fn fire_missed(world: &mut World, action: &Action, span: Interval) {
    if let Event::Set(fact, value) = &action.effect.event
        && world.is_so(fact) != *value
    {
        for (at, value) in [(span.from, *value), (span.until, !value)] {
            events::raise(world, Event::Set(fact.clone(), value), action);
            settling::settle_as_of(world, at, Vec::new());
        }
    }
}

/// Has another host's losses hold for a user whom this one may only spell differently.
pub fn meet(world: &mut World, user: &Name) {
    let is_meant = |known: &Known| {
        matches!(known.order().event(), Some(Event::Set(_, false)))
            && known
                .users
                .first()
                .is_some_and(|named| named != user && world.policy().may_be_one(named, user))
    };
    let all = world.state.orders.orders.iter().filter(|(_, known)| is_meant(known));
    for digest in Vec::from_iter(all.map(|it| it.0.clone())) {
        extend_to(world, &digest, user);
    }
}

fn extend_to(world: &mut World, digest: &Name, user: &Name) {
    let Some(known) = world.state.orders.orders.get(digest).filter(|it| !it.users.contains(user))
    else {
        return;
    };
    let order = known.posted.order.clone();
    world.state.orders.edit(digest, |known| known.users.push(user.clone()));
    if let Some(mut action) = action_of(&order, digest, cautious_step(world, &order)) {
        action.effect.event = action.effect.event.respelled(|_| user.clone());
        carry_out(world, &order, Action { is_hearsay: true, lifts: Vec::new(), ..action });
    }
}

pub fn take_reset(world: &mut World, digest: &Name, known: Known, people: &People) -> Option<()> {
    let order = known.posted.order.clone();
    let Deed::Reset { event, from, delegation, .. } = &order.deed else { return None };
    let event = event.respelled(|it| spelled_here(world, people, it));
    let (from, mut names) = (from.plus(world.lead()), order.scope.names.clone());
    let is_triggers = |is_pending: bool, it: &Action| {
        it.order.is_none()
            && it.effect.is_by_trigger()
            && it.effect.event == event
            && (it.due == from || (it.due < from && !is_pending))
    };
    if matches!(event, Event::Set(_, true)) {
        admit(world, digest, known);
        events::withdraw(world, "fleet", is_triggers);
        return Some(());
    }
    let signer = known.signer.clone()?;
    let actions = Vec::from_iter(world.state.overrides.actions());
    let is_named = |it: &Action| it.order.as_ref().is_some_and(|it| names.contains(it));
    let mut targets = Vec::from_iter(actions.iter().filter(|(id, it)| {
        is_named(it)
            || (delegation.is_none()
                && is_triggers(world.state.overrides.pending().contains_key(id), it))
    }));
    if let Some(role) = delegation {
        let delegations = delegations_of(world.policy(), role);
        let delegate =
            Delegate::of(world.view(), world.now(), &world.state.overrides, &signer.user);
        targets.retain(|(id, _)| delegate.allow_reset(&delegations, *id).is_ok());
        names = targets.iter().filter_map(|(_, it)| it.order.clone()).collect();
        targets.first()?;
    }
    admit(world, digest, known);
    events::note_reset(world, &event, signer, delegation.clone());
    for (id, target) in targets {
        match events::reset(world, *id) {
            Ok(event) => events::announce_withdrawal(world, &event, "fleet"),
            Err(refusal) if refusal.is(Reason::NotFound) => {}
            Err(refusal) => {
                names.retain(|it| Some(it) != target.order.as_ref());
                events::note_blocked(world, target, refusal);
            }
        }
    }
    events::lift(world, digest, &names);
    settling::settle_as_of(world, time_here(world, order.scope.at), Vec::new());
    Some(())
}
