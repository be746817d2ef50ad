//! Applying run-time events.

use rbac_policy::View;
use rbac_terms::{Duration, Event, Fact, Instant, Name, Reason, Refusal};

use crate::delegates::Delegate;
use crate::notes::Note;
use crate::overrides::{Effect, Order, Overrides};
use crate::rows::differences;
use crate::state::State;
use crate::world::World;
use crate::{activation, services};

/// Applies the order, or with a delay keeps it. Returns the id that [`reset`] takes, if it leaves one.
pub fn command(
    world: &mut World,
    order: Order,
    after: Option<Duration>,
) -> Result<Option<u64>, Refusal> {
    let awaited: Vec<&str> = world.state.overrides.awaited().map(|(name, _)| &**name).collect();
    order.check(&world.view(), world.now(), &awaited)?;
    let Some(delay) = after else { return apply(world, &order) };
    let due = delay.after(world.now(), &world.policy().zone);
    let users =
        order.effect.event.user().cloned().into_iter().chain([order.effect.by.as_str().into()]);
    let groups = (users.filter(|_| order.delegation.is_some() && order.host.is_some()))
        .filter_map(|user: Name| Some((user.clone(), world.state.groups.get(&user)?.clone())))
        .collect();
    let State { overrides, progress, .. } = &mut world.state;
    Ok(Some(overrides.postpone(Order { due, groups, ..order }, &mut progress.events)))
}

pub fn reset(world: &mut World, id: u64) -> Result<Event, Refusal> {
    change_overrides(world, |overrides, view, now| overrides.reset(view, now, id))
}

/// Applies the orders of one instant. Losses go first, so that a handover between two separated roles
/// is no breach.
pub fn apply_together(world: &mut World, mut orders: Vec<Order>) {
    orders.retain_mut(|Order { effect, delegation, .. }| {
        let Some(role) = delegation else { return true };
        let user = effect.by.as_str().into();
        let delegate = Delegate::of(world.view(), world.now(), &world.state.overrides, &user);
        let allowed = delegate.allow_when_due(role, effect).map(|lasting| effect.lasting = lasting);
        allowed.map_err(|refusal| note_blocked(world, effect, refusal)).is_ok()
    });
    orders.sort_by_key(|Order { effect, .. }| {
        (matches!(effect.event, Event::Set(_, true)), -effect.priority, effect.event.clone())
    });
    let effects = || orders.iter().map(|order| &order.effect);
    let is_raised = |name: &Name| effects().any(|other| other.event == Event::Named(name.clone()));
    for order in orders.iter().filter(|order| !order.until_event.as_ref().is_some_and(is_raised)) {
        let outcome = match effects().find(|rival| rival.beats(&order.effect)) {
            Some(rival) => Err(order.effect.outranked_by(&rival.by)),
            None => apply(world, order),
        };
        if let Err(refusal) = outcome {
            note_blocked(world, &order.effect, refusal);
        }
    }
}

pub fn note_blocked(world: &mut World, effect: &Effect, refusal: Refusal) {
    world.note(Note::Blocked { event: effect.event.clone(), by: effect.by.clone(), refusal });
}

fn apply(world: &mut World, order: &Order) -> Result<Option<u64>, Refusal> {
    let (Effect { event, by, .. }, mut left) = (order.effect.clone(), None);
    match &event {
        Event::Set(fact, value) => {
            let id = world.state.progress.events + 1;
            change_overrides(world, |overrides, view, now| {
                overrides.set(view, now, id, (fact, *value), order)
            })?;
            (world.state.progress.events, left) = (id, Some(id));
            match fact.suspends() {
                Some(_) if *value => left = None,
                Some(user) => {
                    let now = world.now();
                    world.state.overrides.drop_pending_gains(user);
                    world.state.requests.withdraw_all_of(user, now);
                }
                None => {}
            }
        }
        Event::Named(name) => {
            let blocked = change_overrides(world, |all, view, now| all.release(view, now, name));
            for note in blocked {
                world.note(note);
            }
            world.dirty.raised.push(event.clone());
        }
        Event::Deactivate(holders) => {
            activation::deactivate_holders(world, holders);
            if world.member.is_some() {
                *world.state.ended.entry(event.clone()).or_default() += 1;
            }
        }
        Event::Activate(_) => {
            let message = "only its user activates a role";
            return Err(Refusal::new(Reason::Invalid, message, "enable or assign it"));
        }
    }
    announce(world, event, by);
    Ok(left)
}

/// The event has been applied, here or by another host.
pub fn announce(world: &mut World, event: Event, by: String) {
    if let Event::Set(Fact::Assigned { user, role }, true) = &event {
        services::keep(world, user, role);
    }
    world.note(Note::Happened { event, by });
}

/// Makes the change, and has each fact whose overrides it alters looked at again.
fn change_overrides<T>(
    world: &mut World,
    change: impl FnOnce(&mut Overrides, &View, Instant) -> T,
) -> T {
    let (before, now) = (world.state.overrides.clone(), world.now());
    let State { overrides, groups, .. } = &mut world.state;
    let outcome = change(overrides, &world.rules.exhaustive_view(groups), now);
    let after = overrides.clone();
    for (fact, ..) in differences(before.standing(), after.standing()) {
        world.state.watch.include(&world.rules.view(&before, &world.state.groups), now, fact);
        world.reconsider(fact);
    }
    outcome
}
