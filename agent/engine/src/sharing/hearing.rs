//! Taking in what the other hosts have posted.

use std::collections::BTreeSet;

use rbac_terms::{Deed, Event, Instant, Name, Person};

use super::obeying::{meet, take_event, take_reset};
use super::reading::{postdating, spelled_here};
use super::{requests, sightings, upgrade};
use crate::board::{Agreed, Board, News, People};
use crate::orders::{End, Known, ONCE_KEPT, Posted, id_of};
use crate::world::World;
use crate::{adapting, authority, events, settling};

enum Step {
    Order(News),
    /// Of a gain that has come and gone unseen.
    End(Name),
    Seen(Event, Option<Name>),
}

/// The names to look up before the signed orders can be judged.
pub fn strangers(world: &World, board: &Board, agreed: &Agreed) -> BTreeSet<Name> {
    news(world, board, agreed).iter().flat_map(|it| people_in(world, it)).collect()
}

/// Nobody, unless the key is one that this host knows.
fn people_in(world: &World, news: &News) -> Vec<Name> {
    let mut owners =
        news.signatures.iter().filter_map(|it| authority::owners(world, it)).peekable();
    let order = &news.posted.order;
    let named = match &order.deed {
        Deed::Approve { requester, .. } => Some(requester),
        Deed::Reset { event, .. } => event.user(),
        _ => order.event().and_then(Event::user),
    };
    let named = named.into_iter().chain([&order.user]).filter(|_| owners.peek().is_some());
    let mut all = Vec::from_iter(named.cloned());
    all.extend(owners.flatten());
    all.retain(|it| world.policy().service_of(it).is_none());
    all
}

pub fn news(world: &World, board: &Board, agreed: &Agreed) -> Vec<News> {
    let (orders, fleet) = (&world.state.orders, world.state.fleet());
    // What only one of the two clocks has over, the order's own end decides.
    let is_spent = orders.spent(world.fleet_now().min(world.now()));
    let unknown = board
        .changed_since(agreed, orders)
        .into_iter()
        .filter(|it| !orders.orders.contains_key(it));
    let news = unknown.filter_map(|digest| {
        let rows = board.rows(&digest).map(|(_, posted)| posted);
        let order = rows.clone().next()?.order.clone();
        let ends = rows.clone().filter_map(|it| it.end).filter(|_| order.can_end());
        let ran_until = ends.clone().filter_map(End::ran_until).min().filter(|_| order.is_gain());
        let end = ends.min_by_key(|it| *it != End::Cancelled);
        let signatures = rows.filter_map(|it| it.signature.clone()).collect();
        let is_live = Some(&order.scope.fleet) == fleet && !is_spent(&digest, &order);
        let posted = Posted { order, signature: None, end };
        is_live.then_some(News { digest, posted, ran_until, signatures, is_vouched: false })
    });
    news.collect()
}

/// Without `people`, it leaves the signed orders for later.
pub fn hear(world: &mut World, board: &Board, agreed: &Agreed, people: Option<&People>) {
    let (takes_signed, nobody) = (people.is_some(), People::new());
    let people = people.unwrap_or(&nobody);
    for (name, found) in people {
        let person = found.clone().unwrap_or_else(|| Person::named(name));
        if world.view().person(&person.name) != person {
            adapting::regroup(world, &person);
            meet(world, &person.name);
        }
    }
    let contact = world.state.contact();
    if contact.last.max(contact.joined.unwrap_or_default()).plus(ONCE_KEPT) < world.now() {
        // What may have ended them is forgotten by now.
        events::withdraw(world, "fleet", |_, it| {
            it.order.is_none() && matches!(it.effect.event, Event::Set(_, true))
        });
    }
    let news = news(world, board, agreed);
    // A gain that a signed order ends must be ended by that, or it would fire no trigger's gain.
    let signed = news.iter().filter(|it| !it.signatures.is_empty());
    let opposed: BTreeSet<Event> =
        signed.filter_map(|it| it.posted.order.event()?.opposite()).collect();
    let orders = &world.state.orders;
    let is_opposed = |digest: &Name| {
        orders
            .orders
            .get(digest)
            .and_then(|it| it.order().event())
            .is_some_and(|it| opposed.contains(it))
    };
    let (mut late, early): (Vec<Name>, _) =
        board.changed_since(agreed, orders).into_iter().partition(is_opposed);
    early.iter().for_each(|digest| follow_rows(world, board, digest));
    let end_of = |it: &News| {
        let end = it.ran_until?.max(it.posted.order.start()).plus(world.lead());
        Some((end.min(world.now()), it.digest.clone()))
    };
    let ends = Vec::from_iter(news.iter().filter_map(end_of));
    late.extend(ends.iter().map(|it| it.1.clone()));
    let news = news.into_iter().filter(|it| takes_signed || people_in(world, it).is_empty());
    let orders = Vec::from_iter(news).into_iter().chain(upgrade::hear(world, board));
    let mut steps: Vec<(Instant, Step)> =
        (orders.map(|it| (it.posted.order.start().plus(world.lead()), Step::Order(it)))).collect();
    let seen = sightings::compare(world, board, agreed).into_iter();
    steps.extend(seen.map(|(at, event, host)| (at, Step::Seen(event, host))));
    steps.extend(ends.into_iter().map(|(at, digest)| (at, Step::End(digest))));
    steps.sort_by_key(|(at, _)| *at);

    let mut waiting = Vec::new();
    for (at, step) in steps {
        settling::run_due(world, at.min(world.now()));
        match step {
            Step::Order(news) => waiting.extend(take(world, news, people).err()),
            Step::End(digest)
                if world.state.orders.orders.get(&digest).is_some_and(|it| it.is_standing) =>
            {
                follow_rows(world, board, &digest);
                settling::settle_as_of(world, at, Vec::new());
            }
            Step::End(_) => {}
            Step::Seen(event, host) => {
                world.dirty.heard.push((event, host));
                settling::settle_as_of(world, at, Vec::new());
            }
        }
    }
    // Clocks differ, so one may have come before what it rests on.
    for news in waiting {
        let _ = take(world, *news, people);
    }
    settling::run_due(world, world.now());
    late.iter().filter(|_| takes_signed).for_each(|digest| follow_rows(world, board, digest));
    settling::run_instant(world, world.now());
}

/// For an order that is known.
fn follow_rows(world: &mut World, board: &Board, digest: &Name) {
    let Some(known) = world.state.orders.orders.get(digest).cloned() else { return };
    let end = board.rows(digest).find_map(|(_, posted)| posted.end);
    end.inspect(|end| requests::end(world, digest, &known, *end));
    let is_posted = board.rows(digest).any(|(host, _)| Some(host) == world.host().as_ref());
    let is_told =
        known.order().can_end() && end.is_some() || is_posted && known.posted.end.is_none();
    if is_told && world.state.orders.orders.get(digest).is_some_and(|it| it.is_unsent) {
        world.state.orders.edit(digest, |it| it.is_unsent = false);
    }
}

/// Gives it back if it cannot be taken in yet.
fn take(world: &mut World, news: News, people: &People) -> Result<(), Box<News>> {
    let (digest, order) = (&news.digest, news.posted.order.clone());
    if world.state.orders.lifted.contains_key(digest)
        || world.state.orders.orders.contains_key(digest)
    {
        return Ok(());
    }
    let are_known = people_in(world, &news).iter().all(|it| people.contains_key(it));
    let takes_away = match &order.deed {
        Deed::Raise(_) => !order.is_gain(),
        Deed::Reset { event, .. } => matches!(event, Event::Set(_, true)),
        deed => matches!(deed, Deed::Request(_)),
    };
    if !are_known && !takes_away {
        return Err(news.into());
    }
    let user = spelled_here(world, people, &order.user);
    // A wrong date does no harm to what begins at once and has no end.
    let is_undated = matches!(order.deed, Deed::Reset { .. })
        || order.raising().is_some_and(|it| it.until == Instant::MAX) && !order.is_delayed();
    let signed =
        (news.signatures.iter().filter(|_| is_undated || postdating(world, &order).is_none()))
            .find_map(|it| Some((it.clone(), authority::signer(world, &order, &user, it)?)))
            .filter(|(_, signer)| are_known || authority::is_signers(world, &signer.key));
    let (signature, signer) = signed.unzip();
    // One that this policy does not trust, another's may.
    let signature = signature.or(news.signatures.first().cloned());
    let id = id_of(digest, |id| world.state.has_id(id));
    let mut known = Known::of(Posted { signature, ..news.posted.clone() }, id, signer.clone());
    let is_taken = match &order.deed {
        Deed::Raise(_) => take_event(world, &news, known.clone(), people),
        Deed::Reset { .. } => take_reset(world, digest, known.clone(), people),
        Deed::Request(_) => requests::take_request(world, &order, digest).map(|id| {
            known.posted.end.inspect(|end| requests::close(world, digest, id, *end));
            world.state.orders.orders.insert(digest.clone(), Known { id, ..known });
        }),
        Deed::Approve { .. } | Deed::Reject { .. } => (signer.as_ref())
            .and_then(|signer| requests::take_decision(world, &order, signer, people))
            .map(|id| {
                (known.id, known.is_standing) = (id, true);
                world.state.orders.orders.insert(digest.clone(), known);
            }),
        Deed::Activate { .. } | Deed::Confirm { .. } => None,
    };
    is_taken.ok_or_else(|| news.into())
}
