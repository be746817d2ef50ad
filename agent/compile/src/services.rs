//! The names in `[services]`, and the ticket that each hands out.

use rbac_common::table::{Entry, Key};
use rbac_common::task::Ticket;
use rbac_model::engine::Engine;
use rbac_model::policy::{Name, Policy, login_program, service_rank};

use crate::TooLarge;
use crate::globs::Globs;

/// What the entry's processes get now.
pub fn service_ticket(engine: &Engine, entry: &Name) -> Ticket {
    engine.standing_session(entry).map_or(Ticket::NONE, |(id, session)| {
        Ticket::new(id, session.slot, session.confined, true)
            .of_service(login_program(entry).is_some())
    })
}

pub(crate) fn tickets(engine: &Engine) -> impl Iterator<Item = Ticket> {
    engine.policy().services.keys().map(|entry| service_ticket(engine, entry))
}

/// Sets aside a word for each of the [`tickets`], and returns the first. The automaton answers
/// with such a word, so that an entry can change sessions within one image.
pub(crate) fn compile(
    policy: &Policy,
    entries: &mut Vec<Entry>,
    globs: &mut Globs,
) -> Result<usize, TooLarge> {
    let names: Vec<&Name> = policy.services.keys().collect();
    let first = globs.set_aside(names.len());
    if !names.is_empty() {
        let automaton = policy.service_automaton().map_err(|_| TooLarge("services"))?;
        let start = globs.add(&automaton, |state| {
            let matching = automaton.states[state].matching.iter();
            matching.max_by_key(|it| service_rank(names[**it])).map_or(0, |it| (first + it) as u32)
        })?;
        entries.push(Entry { key: Key::unit_names(), value: start.into() });
    }
    Ok(first)
}
