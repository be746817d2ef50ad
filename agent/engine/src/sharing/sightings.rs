//! Other hosts' activations, as far as triggers look at them.

use rbac_terms::{Event, Holders, Instant, Name};

use super::reading::spelled_here;
use crate::board::{Agreed, Board, People};
use crate::orders::Sighting;
use crate::world::World;

/// Takes in the board's. Returns what has happened, when, and the host that says so.
pub fn compare(
    world: &mut World,
    board: &Board,
    agreed: &Agreed,
) -> Vec<(Instant, Event, Option<Name>)> {
    let (own, known, mut events) = (world.host(), world.state.orders.sightings.clone(), Vec::new());
    if agreed.board.sightings.ptr_eq(&board.sightings)
        && agreed.orders.sightings.ptr_eq(&known)
        && (&agreed.board.present, agreed.board.is_restoring)
            == (&board.present, board.is_restoring)
    {
        return events;
    }
    let keys =
        board.sightings.keys().chain(known.keys().filter(|it| !board.sightings.contains_key(*it)));
    for key @ (host, role, user) in keys.filter(|(host, ..)| Some(host) != own.as_ref()) {
        let old = known.get(key).copied().unwrap_or(Sighting::NONE);
        let said =
            board.sightings.get(key).filter(|it| it.began >= old.began && it.ended >= old.ended);
        // After a restore, hosts have a lease's time to say it again.
        let is_running = match said {
            Some(said) if board.present.contains(host) => said.is_running,
            Some(said) => said.is_running && old.is_running && board.is_restoring,
            None => old.is_running && board.is_restoring,
        };
        let new = Sighting { is_running, ..said.copied().unwrap_or(old) };
        if new == old {
            continue;
        }
        let holders =
            Holders { role: role.clone(), user: Some(spelled_here(world, &People::new(), user)) };
        let (lead, now) = (world.lead(), world.now());
        let mut tell = |at: Instant, event: fn(Holders) -> Event, host: Option<&Name>| {
            events.push((at, event(holders.clone()), host.cloned()));
        };
        if new.began > old.began {
            tell(new.began.plus(lead), Event::Activate, Some(host));
        }
        if new.ended > old.ended {
            tell(new.ended.plus(lead), Event::Deactivate, Some(host));
        } else if !is_running && (old.is_running || new.began > old.began) {
            // Its lease has lapsed. That is not its word, so it takes back nothing.
            tell(now.max(new.began.plus(lead)), Event::Deactivate, None);
        }
        world.state.orders.sightings.insert(key.clone(), new);
    }
    events
}
