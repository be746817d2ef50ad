//! Applying run-time events.

use rbac_policy::{View, Warrant};
use rbac_terms::{Duration, Event, Fact, Instant, Name, Reason, Refusal};

use crate::delegates::Delegate;
use crate::notes::Note;
use crate::orders::{Known, Signer};
use crate::overrides::{Action, Overrides};
use crate::rows::differences;
use crate::state::State;
use crate::world::World;
use crate::{activation, authority, services};

/// Refuses an action that could do nothing.
pub fn check(world: &World, action: &Action) -> Result<(), Refusal> {
    let awaited: Vec<&str> = world.state.overrides.awaited().map(|(name, _)| &**name).collect();
    action.check(&world.view(), world.now(), &awaited)
}

/// Applies the action, or with a delay keeps it. Returns the id that [`reset`] takes, if it leaves one.
pub fn command(
    world: &mut World,
    action: Action,
    after: Option<Duration>,
) -> Result<Option<u64>, Refusal> {
    let Some(delay) = after else { return apply(world, &action) };
    let due = delay.after(world.now(), &world.policy().zone);
    Ok(Some(postpone(world, Action { due, ..action })))
}

/// Returns its id.
pub fn postpone(world: &mut World, action: Action) -> u64 {
    let shared = id_of_order(world, &action);
    let State { overrides, progress, .. } = &mut world.state;
    let Some(id) = shared else { return overrides.postpone(action, &mut progress.events) };
    overrides.postpone_as(id, action);
    id
}

fn id_of_order(world: &World, action: &Action) -> Option<u64> {
    let known = world.state.orders.orders.get(action.order.as_ref()?)?;
    Some(known.id).filter(|id| !world.state.overrides.has_id(*id))
}

pub fn reset(world: &mut World, id: u64) -> Result<Event, Refusal> {
    change_overrides(world, None, |overrides, view, now| overrides.reset(view, now, id))
}

/// Applies the actions of one instant. Losses go first, so that a handover between two separated roles
/// is no breach.
pub fn apply_together(world: &mut World, mut actions: Vec<Action>) {
    actions.retain_mut(|action| {
        let is_upheld = authority::warrant_of(world, action)
            .is_none_or(|warrant| authority::is_warranted(world, warrant));
        let allowed = action.delegation.as_ref().map_or(Ok(action.effect.lasting), |role| {
            let user = action.effect.by.as_str().into();
            Delegate::of(world.view(), world.now(), &world.state.overrides, &user)
                .allow_when_due(role, &action.effect)
        });
        let is_ordered = action.order.is_some() || action.warrant.is_some();
        if is_ordered && !matches!(action.effect.event, Event::Set(_, true)) {
            // What an order takes away holds, whatever has become of its author.
            if !is_upheld || allowed.is_err() {
                (action.is_hearsay, action.lifts) = (true, Vec::new());
            }
            return true;
        }
        allowed
            .map(|it| action.effect.lasting = it)
            .map_err(|refusal| note_blocked(world, action, refusal))
            .is_ok()
    });
    actions.sort_by_key(|Action { effect, .. }| {
        (matches!(effect.event, Event::Set(_, true)), -effect.priority, effect.event.clone())
    });
    // Another host's word must not cancel a loss.
    let rivals = |action: &Action| {
        let is_loss = action.effect.event.is_loss();
        let is_spared = move |it: &Action| {
            it.is_hearsay && (is_loss || !it.effect.event.is_loss() && it.order.is_none())
        };
        actions.iter().filter(move |it| !is_spared(it)).map(|it| &it.effect)
    };
    let is_released = |action: &Action| {
        let raised = action.until_event.clone().map(Event::Named);
        rivals(action).any(|rival| Some(&rival.event) == raised.as_ref())
    };
    for action in actions.iter().filter(|action| !is_released(action)) {
        let outcome = match rivals(action).find(|rival| rival.beats(&action.effect)) {
            Some(rival) => Err(action.effect.outranked_by(&rival.by)),
            None => apply(world, action),
        };
        if let Err(refusal) = outcome {
            note_blocked(world, action, refusal);
        }
    }
}

pub fn note_blocked(world: &mut World, action: &Action, refusal: Refusal) {
    // What only this host's policy refuses is not over on the others.
    if let Some(digest) = action.order.as_ref().filter(|_| !refusal.is(Reason::Outranked)) {
        world.state.orders.edit(digest, |known| known.is_standing = false);
    }
    let by = author(world, action);
    world.note(Note::Blocked { event: action.effect.event.clone(), by, refusal });
}

fn author(world: &World, Action { effect, host, .. }: &Action) -> String {
    let other = host.as_ref().filter(|it| world.host().is_some_and(|own| own != **it));
    other.map_or(effect.by.clone(), |host| format!("{}@{host}", effect.by))
}

pub fn apply(world: &mut World, action: &Action) -> Result<Option<u64>, Refusal> {
    let (event, mut left) = (action.effect.event.clone(), None);
    let before = action.lifts.first().map(|_| world.state.overrides.orders()).unwrap_or_default();
    let is_over = action.span.is_some_and(|span| span.until <= world.now());
    let warrant = authority::warrant_of(world, action);
    match &event {
        Event::Set(fact, false) if is_over => {
            fact.suspends().into_iter().for_each(|user| drop_prospects(world, user, action));
            let gain = event.opposite();
            withdraw(world, "fleet", |is_pending, it| {
                !is_pending
                    && Some(&it.effect.event) == gain.as_ref()
                    && it.due < action.due
                    && action.would_replace(it)
            });
        }
        Event::Set(fact, value) => {
            let shared = id_of_order(world, action);
            let id = shared.unwrap_or(world.state.progress.events + 1);
            change_overrides(world, Some(action), |overrides, view, now| {
                overrides.set(view, now, id, (fact, *value), action)
            })?;
            world.state.progress.events += u64::from(shared.is_none());
            left = Some(id).filter(|_| !is_over);
            match fact.suspends() {
                Some(_) if *value => left = None,
                Some(user) => drop_prospects(world, user, action),
                None => {}
            }
        }
        Event::Named(name) => {
            let release =
                |all: &mut Overrides, view: &View, now| all.release(view, now, name, action);
            for note in change_overrides(world, Some(action), release) {
                world.note(note);
            }
            raise(world, event.clone(), action);
        }
        Event::Deactivate(holders) => {
            world.dirty.is_doubted |= action.is_hearsay;
            activation::deactivate_holders(world, holders);
        }
        Event::Activate(_) => {
            let message = "only its user activates a role";
            return Err(Refusal::new(Reason::Invalid, message, "enable or assign it"));
        }
    }
    let is_signed =
        |it: &&Name| world.state.orders.orders.get(*it).is_some_and(|it| it.signer.is_some());
    if let Some(digest) =
        action.order.as_ref().filter(is_signed).filter(|_| !action.lifts.is_empty())
    {
        // A named event may have been vetoed, and a delegate lifts only what they have replaced.
        let after = world.state.overrides.orders();
        let is_lifted = |it: &&Name| match (&action.delegation, &event) {
            (None, Event::Set(..)) => true,
            (None, _) => !after.contains(*it),
            (Some(_), _) => before.contains(*it) && !after.contains(*it),
        };
        let lifted = Vec::from_iter(action.lifts.iter().filter(is_lifted).cloned());
        lift(world, digest, &lifted);
    }
    world.dirty.warranted.extend(warrant.map(|it| (event.clone(), it)));
    if !is_over {
        announce(world, event, author(world, action));
    }
    Ok(left)
}

/// What was ordered after the suspension's end stays.
fn drop_prospects(world: &mut World, suspended: &Name, suspension: &Action) {
    let (now, lead, State { overrides, requests, orders, .. }) =
        (world.now(), world.lead(), &mut world.state);
    let end = suspension.span.map(|it| it.until).filter(|end| *end <= now);
    let is_earlier = |order: Option<&Name>| {
        let known = order.and_then(|it| orders.orders.get(it));
        known.zip(end).is_none_or(|(it, end)| it.order().scope.at.plus(lead) < end)
    };
    overrides.drop_pending_gains(suspended, is_earlier);
    requests.withdraw_all_of(suspended, now, is_earlier);
}

/// What triggers give as this event goes rests on the reset's signature.
pub fn note_reset(
    world: &mut World,
    event: &Event,
    Signer { key, user }: Signer,
    delegation: Option<Name>,
) {
    world.dirty.warranted.extend(event.opposite().zip(Some(Warrant { user, key, delegation })));
}

/// For the triggers.
pub fn raise(world: &mut World, event: Event, cause: &Action) {
    let warrant = authority::warrant_of(world, cause);
    world.dirty.warranted.extend(warrant.map(|it| (event.clone(), it)));
    match cause.is_hearsay {
        true => world.dirty.heard.push((event, witness(cause))),
        false => world.dirty.raised.push(event),
    }
}

/// The host whose activation has caused it, which may take it back.
fn witness(action: &Action) -> Option<Name> {
    action.host.clone().filter(|_| action.order.is_none())
}

/// The signed order `by` has ended these losses, under whatever spelling they stand.
pub fn lift(world: &mut World, by: &Name, losses: &[Name]) {
    let is_loss = |known: &Known| !known.order().can_end();
    let losses = Vec::from_iter(
        losses.iter().filter(|it| world.state.orders.orders.get(*it).is_none_or(is_loss)).cloned(),
    );
    losses.iter().for_each(|loss| world.state.orders.lift(loss, by));
    let goes = |_, it: &Action| it.order.as_ref().is_some_and(|it| losses.contains(it));
    change_overrides(world, None, |all, _, _| all.withdraw(goes));
}

/// Drops gains, on another host's word or for want of it.
pub fn withdraw(world: &mut World, by: &str, goes: impl Fn(bool, &Action) -> bool) {
    for event in change_overrides(world, None, |all, _, _| all.withdraw(goes)) {
        if let Event::Set(fact, _) = &event {
            world.dirty.doubted.insert(fact.clone(), None);
        }
        announce_withdrawal(world, &event, by);
    }
}

pub fn announce_withdrawal(world: &mut World, event: &Event, by: &str) {
    if let Event::Set(fact, _) = event {
        announce(world, Event::Set(fact.clone(), world.is_so(fact)), by.into());
    }
}

pub fn announce(world: &mut World, event: Event, by: String) {
    if let Event::Set(Fact::Assigned { user, role }, true) = &event {
        services::keep(world, user, role);
    }
    world.dirty.announced.insert(event.clone());
    world.note(Note::Happened { event, by });
}

/// Makes the change, and has each fact whose overrides it alters looked at again.
fn change_overrides<T>(
    world: &mut World,
    cause: Option<&Action>,
    change: impl FnOnce(&mut Overrides, &View, Instant) -> T,
) -> T {
    let (before, now) = (world.state.overrides.clone(), world.now());
    let State { overrides, groups, .. } = &mut world.state;
    let outcome = change(overrides, &world.rules.exhaustive_view(groups), now);
    let after = overrides.clone();
    for (fact, ..) in differences(before.standing(), after.standing()) {
        world.state.watch.include(&world.rules.view(&before, &world.state.groups), now, fact);
        world.reconsider(fact);
        match cause.filter(|it| it.is_hearsay) {
            Some(action) => world.dirty.doubted.insert(fact.clone(), witness(action)),
            None => world.dirty.doubted.remove(fact),
        };
    }
    outcome
}
