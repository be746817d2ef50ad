//! What this host knows and the board lacks. So no deletion there, and no restore, is for long.

use std::cell::LazyCell;
use std::collections::BTreeSet;

use rbac_terms::Name;

use super::{hearing, upgrade};
use crate::authority::{self, Office};
use crate::board::{Agreed, Board, Posts};
use crate::orders::{Known, ONCE_KEPT, Order, Sightings};
use crate::triggers;
use crate::world::World;

const MOST_AT_ONCE: usize = 128;

pub fn posts(world: &World, board: &Board, agreed: &Agreed, may_be_behind: bool) -> Posts {
    let (host, orders) = (world.host().unwrap_or_default(), &world.state.orders);
    let (is_spent, mut own, mut common) =
        (orders.spent(world.fleet_now().min(world.now())), Vec::new(), Vec::new());
    let lifted = LazyCell::new(|| verifiably_lifted(world));
    for digest in board.changed_since(agreed, orders) {
        let mut rows = board.rows(&digest);
        let posted_here = rows.clone().find(|(writer, _)| **writer == host).map(|it| it.1);
        let Some(known) = orders.orders.get(&digest).filter(|it| !is_spent(&digest, it.order()))
        else {
            if posted_here.is_some_and(|it| {
                is_spent(&digest, &it.order)
                    && !(may_be_missed(world, &it.order) && lifted.contains(&digest))
            }) {
                drop(rows);
                common.push((digest, None));
            }
            continue;
        };
        let Known { posted, signer, .. } = known;
        // Others would make nothing of it.
        if known.order().nonce.is_empty() && known.order().can_end() && posted.end.is_none() {
            continue;
        }
        let lacks_end =
            posted.end.is_some_and(|end| !rows.clone().any(|(_, it)| end.is_told_by(it)));
        let lacks_order = !rows.any(|(_, it)| signer.is_none() || it.signature == posted.signature);
        drop(rows);
        if known.is_unsent && (posted_here.is_none() || lacks_end) {
            own.push((digest, Some(posted.clone())));
        } else if lacks_order || lacks_end {
            common.push((digest, Some(posted.clone())));
        }
    }
    let (ours, theirs) = (of_host(&orders.sightings, &host), of_host(&board.sightings, &host));
    let sightings = crate::rows::differences(&theirs, &ours);
    let sightings: Vec<_> = sightings
        .map(|((_, role, user), _, new)| ((role.clone(), user.clone()), new.copied()))
        .collect();
    let has_fired = world.member.as_ref().is_some_and(|it| !it.for_old_hosts.is_empty())
        && !board.old.is_empty();
    let is_common = own.is_empty() && sightings.is_empty() && !has_fired;
    let mut orders = if is_common { common } else { own };
    orders.truncate(MOST_AT_ONCE);
    Posts {
        old: upgrade::for_old_hosts(world, board, &orders, may_be_behind),
        orders,
        sightings,
        is_common,
    }
}

/// A loss that has been lifted has had effects, which a host that was away has yet to work out.
fn may_be_missed(world: &World, order: &Order) -> bool {
    let now = world.fleet_now().min(world.now());
    let is_awaited = |event| triggers::is_awaited(world.policy(), event);
    now < order.scope.kept
        && (now < order.start().plus(ONCE_KEPT) || order.event().is_some_and(is_awaited))
}

/// The losses that a host which hears of them now would lift too.
fn verifiably_lifted(world: &World) -> BTreeSet<&Name> {
    let orders = &world.state.orders;
    let is_trusted = |known: &&Known| {
        let is_upheld = |it| authority::is_upheld(world, &Office::of(world, known.order()), it);
        !known.order().scope.names.is_empty() && known.signer.as_ref().is_some_and(is_upheld)
    };
    let named = orders.orders.values().filter(is_trusted).flat_map(|it| &it.order().scope.names);
    named.filter(|it| orders.lifted.contains_key(*it)).collect()
}

pub fn of_host(sightings: &Sightings, host: &Name) -> Sightings {
    let from = sightings.range((host.clone(), Name::default(), Name::default())..);
    from.take_while(|(key, _)| key.0 == *host).map(|(key, it)| (key.clone(), *it)).collect()
}

/// For a host that has just heard the board. `None` while it has something to post.
pub fn agree(world: &World, board: &Board, earlier: &Agreed) -> Option<Agreed> {
    let orders = &world.state.orders;
    let waiting = || hearing::news(world, board, earlier).into_iter().map(|it| it.digest).collect();
    posts(world, board, earlier, false).is_empty().then(|| Agreed {
        board: board.clone(),
        orders: orders.clone(),
        waiting: waiting(),
    })
}
