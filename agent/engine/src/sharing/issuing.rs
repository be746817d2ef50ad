//! Making orders of what people do on this host. Outside a fleet nothing here has any effect.

use rbac_terms::{DAY, Deed, Duration, Event, Instant, Name, Raising, Reason, Refusal, Scope};

use super::reading::action_of;
use crate::member::Unsigned;
use crate::orders::{Known, ONCE_KEPT, Order, Posted, id_of};
use crate::overrides::Action;
use crate::world::World;
use crate::{authority, events, settling, triggers};

/// More would make a row too large. The rest stay in force on the other hosts.
const MOST_NAMES: usize = 2000;

/// An order that has not been given yet.
pub struct Draft {
    pub user: Name,
    pub deed: Deed,
    pub kept: Instant,
    pub names: Vec<Name>,
    /// It gives something, so that a signature is worth asking for.
    pub gives: bool,
    /// Other hosts have a use for it even without one.
    pub counts_unsigned: bool,
}

/// By the fleet's clock. It is that of the first try, if an order has been signed since.
pub fn time_of_order(world: &World) -> Instant {
    let sealed = world.member.as_ref().and_then(|member| member.seal.as_ref());
    sealed.map_or(world.fleet_now(), |(order, _)| order.scope.at)
}

/// What gives access must be checked against all that the other hosts have done.
pub fn require_agreement(world: &mut World) -> Result<(), Refusal> {
    world.member.as_mut().map_or(Ok(()), |member| member.agree())
}

/// Returns the digest, or `None` if the deed stays on this host.
pub fn issue(world: &mut World, draft: Draft) -> Result<Option<Name>, Refusal> {
    let (at, Draft { user, deed, kept, mut names, gives, counts_unsigned }) =
        (time_of_order(world), draft);
    let Some(member) = &mut world.member else { return Ok(None) };
    let (seal, fleet, host) =
        (member.seal.take(), member.terms.fleet.clone(), member.terms.host.clone());
    let (order, signature) = match seal {
        Some((order, signature)) if order.deed == deed => (order, Some(signature)),
        Some(_) => {
            let message = "what was signed is no longer what is asked";
            return Err(Refusal::new(Reason::ProofFailed, message, "try again"));
        }
        None => {
            world.state.update_contact(|contact| contact.issued += 1);
            names.truncate(MOST_NAMES);
            // What it lifts must not outlast it.
            let named = names.iter().filter_map(|it| world.state.orders.orders.get(it));
            let losses = named.map(Known::order).filter(|it| !it.can_end());
            let kept = losses.map(|it| it.scope.kept).fold(kept, Instant::max);
            let (nonce, scope) =
                (world.state.contact().issued.to_string(), Scope { fleet, at, kept, names });
            (Order { host, user: world.policy().as_written(&user), deed, nonce, scope }, None)
        }
    };
    let signer = signature.as_ref().and_then(|it| authority::signer(world, &order, &user, it));
    let unsigned = (gives && signer.is_none()).then(|| Unsigned {
        keys: authority::keys_for_new(world, &order, &user, None),
        order: order.clone(),
        is_shared: counts_unsigned,
    });
    world.member.iter_mut().for_each(|member| member.unsigned.clone_from(&unsigned));
    if signer.is_none() && !counts_unsigned {
        return Ok(None);
    }
    let (digest, signature) =
        (order.digest(), signature.filter(|_| signer.is_some()).map(Name::from));
    let id = id_of(&digest, |id| world.state.has_id(id));
    let known = Known::of(Posted { order: order.into(), signature, end: None }, id, signer);
    world.state.orders.orders.insert(digest.clone(), Known { is_unsent: true, ..known });
    Ok(Some(digest))
}

/// Applies the action, or with a delay keeps it. Returns the id that [`reset`] takes, if it leaves one.
pub fn command(
    world: &mut World,
    action: Action,
    after: Option<Duration>,
) -> Result<Option<u64>, Refusal> {
    events::check(world, &action)?;
    world.dirty.is_commanded = true;
    let Some(is_in_touch) = world.member.as_ref().map(|member| member.is_in_touch()) else {
        return events::command(world, action, after);
    };
    match action.effect.event {
        Event::Set(_, true) => require_agreement(world)?,
        // It may be there to take access away, which always works.
        Event::Named(_) if is_in_touch => require_agreement(world)?,
        _ => {}
    }
    let draft = draft_of(world, &action, after);
    let Some(digest) = issue(world, draft)? else { return events::command(world, action, after) };
    let user = action.effect.event.user().filter(|_| !action.effect.event.is_loss());
    world.state.orders.edit(&digest, |known| known.users.extend(user.cloned()));
    let order = world.state.orders.orders[&digest].posted.order.clone();
    let Some(Action { due, span, lifts, .. }) =
        action_of(&order, &digest, [world.lead(), world.lead() - margin(world, &action)])
    else {
        return Ok(None);
    };
    let cause = action.delegation.as_ref().map(|_| action.effect.by.as_str().into());
    let lifts = if action.is_hearsay { Vec::new() } else { lifts };
    let action = Action { due, span, lifts, cause, order: Some(digest), ..action };
    if after.is_some() {
        return Ok(Some(events::postpone(world, action)));
    }
    let id = events::apply(world, &action)?;
    settling::settle_as_of(world, due, Vec::new());
    Ok(id)
}

/// Other hosts have a say in the fleet's clock, so a loss lasts until this host's has it over too.
fn margin(world: &World, action: &Action) -> i64 {
    if action.effect.event.is_loss() { world.lead().max(0) } else { 0 }
}

fn draft_of(world: &World, action: &Action, after: Option<Duration>) -> Draft {
    let (policy, at, event) = (world.policy(), time_of_order(world), &action.effect.event);
    let from = after.map_or(at, |delay| delay.after(at, &policy.zone));
    let until = action.effect.end(policy, from).plus(margin(world, action));
    let written = event.respelled(|user| policy.as_written(user));

    let is_lifted = |old: &Action| match event {
        Event::Named(name) => old.until_event.as_ref() == Some(name),
        _ => action.would_replace(old) && (after.is_none() || old.due <= from.plus(world.lead())),
    };
    let is_begun = |old: &Action| {
        after.is_some()
            || matches!(event, Event::Named(_))
            || !world.state.overrides.is_pending(old)
    };
    let lifted = Vec::from_iter(losses(world, event).filter(|old| is_lifted(old) && is_begun(old)));
    let ends = || lifted.iter().filter_map(|it| Some(it.span?.until.plus(-world.lead())));
    let aftermath = match until.finite() {
        Some(until) if triggers::is_awaited(policy, event) => triggers::latest_loss(policy, until),
        _ => until,
    };
    let own_end = match event {
        Event::Set(_, true) => aftermath,
        Event::Set(_, false) => aftermath.max(until.plus(ONCE_KEPT)),
        Event::Named(_) => Instant::MAX,
        _ => from.plus(ONCE_KEPT).plus(margin(world, action)),
    };
    let awaits = |it: &Action| it.until_event != action.until_event && action.until_event.is_some();
    let shortens = ends().any(|end| end > until) || lifted.iter().any(awaits);
    let Action { until_event, delegation, effect, .. } = action.clone();
    Draft {
        user: effect.by.as_str().into(),
        deed: Deed::Raise(Raising {
            event: written,
            from,
            until,
            priority: effect.priority,
            until_event,
            delegation,
        }),
        // For a host whose clock is slow.
        kept: ends().fold(own_end, Instant::max).plus(DAY),
        names: lifted.iter().filter_map(|it| it.order.clone()).collect(),
        gives: !event.is_loss() || shortens || may_fire_gain(world, event),
        counts_unsigned: !matches!(event, Event::Set(_, true)),
    }
}

/// Those that stand or are pending here, and those of known orders that may on other hosts. Unless it is
/// a named event, only those of its fact.
fn losses<'a>(world: &'a World, event: &'a Event) -> impl Iterator<Item = Action> + 'a {
    let (overrides, in_force) = (&world.state.overrides, world.state.overrides.orders());
    let gone =
        world.state.orders.orders.iter().filter(move |(digest, _)| !in_force.contains(*digest));
    let gone =
        gone.filter_map(|(digest, known)| action_of(known.order(), digest, [world.lead(); 2]));
    overrides.actions().map(|it| it.1).chain(gone).filter(move |it| {
        match (&it.effect.event, event) {
            (Event::Set(_, false), Event::Named(_)) => true,
            (Event::Set(old, false), Event::Set(new, _)) => {
                world.policy().may_be_one_fact(old, new)
            }
            _ => false,
        }
    })
}

/// Whether a trigger that can give something looks at the event's role.
pub fn may_fire_gain(world: &World, event: &Event) -> bool {
    let triggers = || world.policy().triggers.iter();
    let mut watched =
        triggers().flat_map(|it| it.conditions.iter().map(|it| &it.0).chain([&it.on]));
    watched.any(|it| it.role() == event.role())
        && triggers().flat_map(|it| &it.effects).any(|it| !it.is_loss())
}

/// Drops an override or a pending event, and returns it.
pub fn reset(
    world: &mut World,
    id: u64,
    user: &Name,
    delegation: Option<Name>,
) -> Result<Event, Refusal> {
    let found = world.state.overrides.actions().find(|(found, _)| *found == id).map(|it| it.1);
    let event = events::reset(world, id)?;
    world.dirty.is_commanded = true;
    let Some(target) = found.filter(|_| world.member.is_some()) else { return Ok(event) };
    // A pending named event may have been going to take something away.
    let gives = !matches!(event, Event::Set(_, true));
    if gives {
        require_agreement(world)?;
    } else if !target.effect.is_by_trigger() || target.order.is_some() {
        // The end of an order's gain is told as such.
        return Ok(event);
    }
    // What it had replaced here may stand beside it on other hosts.
    let in_force = world.state.overrides.orders();
    let is_replaced = |it: &Action| {
        target.would_replace(it) && it.order.as_ref().is_some_and(|it| !in_force.contains(it))
    };
    let replaced = losses(world, &event)
        .filter(|it| gives && matches!(event, Event::Set(..)) && is_replaced(it));
    let lifted = Vec::from_iter([target.clone()].into_iter().chain(replaced));
    let end =
        |it: &Action| it.span.map_or(Instant::MAX, |span| span.until).plus(DAY - world.lead());
    let mut names = Vec::from_iter(lifted.iter().filter_map(|it| it.order.clone()));
    names.dedup();
    let written = event.respelled(|user| world.policy().as_written(user));
    let draft = Draft {
        user: user.clone(),
        deed: Deed::Reset {
            id,
            event: written,
            from: target.due.plus(-world.lead()),
            delegation: delegation.clone(),
        },
        kept: lifted.iter().map(end).max().unwrap_or(Instant::MAX),
        names: names.clone(),
        gives,
        counts_unsigned: !gives,
    };
    if let Some(digest) = issue(world, draft)?.filter(|_| gives) {
        events::lift(world, &digest, &names);
        let signer = world.state.orders.orders.get(&digest).and_then(|it| it.signer.clone());
        signer.into_iter().for_each(|it| events::note_reset(world, &event, it, delegation.clone()));
    }
    Ok(event)
}
