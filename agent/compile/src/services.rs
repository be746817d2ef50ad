//! The names in `[services]`, and the ticket that each hands out.

use rbac_common::{Entry, Key, Ticket};
use rbac_engine::Engine;
use rbac_policy::{Policy, service_rank};
use rbac_terms::Name;

use crate::TooLarge;
use crate::globs::Globs;

/// What the processes of a unit with this entry get now.
pub fn service_ticket(engine: &Engine, entry: &Name, admits_logins: bool) -> Ticket {
    engine.state().sessions.standing(entry).map_or(Ticket::NONE, |(id, session)| {
        Ticket::new(id, session.slot, session.confined, true).of_service(admits_logins)
    })
}

/// Two for each entry. The second is for those of its units that let users in.
pub(crate) fn tickets(engine: &Engine) -> impl Iterator<Item = Ticket> {
    let entries = engine.policy().services.keys();
    entries.flat_map(|entry| [false, true].map(|logins| service_ticket(engine, entry, logins)))
}

/// Sets aside a word for each of the [`tickets`], and returns the first. The automaton answers
/// with such a word, so that an entry can change sessions within one image.
pub(crate) fn compile(
    policy: &Policy,
    entries: &mut Vec<Entry>,
    globs: &mut Globs,
) -> Result<usize, TooLarge> {
    let names: Vec<&Name> = policy.services.keys().collect();
    let first = globs.set_aside(2 * names.len() + 1);
    if !names.is_empty() {
        let automaton = policy.service_automaton().map_err(|_| TooLarge("services"))?;
        let start = globs.add(&automaton, |state| {
            let matching = automaton.states[state].matching.iter().copied();
            let (named, logins): (Vec<_>, Vec<_>) = matching.partition(|it| *it < names.len());
            let entry = named.into_iter().max_by_key(|it| service_rank(names[*it]));
            // A unit that lets users in takes no slice's roles, so it gets a word with no ticket.
            let unlisted = if logins.is_empty() { 0 } else { first + 2 * names.len() };
            entry.map_or(unlisted as u32, |it| {
                (first + 2 * it + usize::from(!logins.is_empty())) as u32
            })
        })?;
        entries.push(Entry { key: Key::unit_names(), value: start.into() });
    }
    Ok(first)
}
