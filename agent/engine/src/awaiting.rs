//! Events that stand until a named event is raised.

use rbac_terms::event::Event;
use rbac_terms::limits::NAME_BYTES;
use rbac_terms::names::Name;
use rbac_terms::refusal::{Reason, Refusal};

use crate::{Engine, Note};

impl Engine {
    /// Each name that an override or a pending event waits for, and what it would drop.
    pub(super) fn awaited(&self) -> impl Iterator<Item = (&Name, Event)> + Clone {
        let standing = self.state.overrides.iter().flat_map(|(fact, stack)| {
            stack.iter().filter_map(|it| {
                Some((it.until_event.as_ref()?, Event::Set(fact.clone(), it.value)))
            })
        });
        let pending = self.state.pending.values();
        let pending =
            pending.filter_map(|it| Some((it.until_event.as_ref()?, it.effect.event.clone())));
        standing.chain(pending).collect::<Vec<_>>().into_iter()
    }

    /// What gives access always goes. What takes it away stays if its going would break a constraint.
    pub(super) fn drop_awaiting(&mut self, name: &Name) {
        let waits = |until_event: &Option<Name>| until_event.as_ref() == Some(name);
        for (id, _) in self.state.pending.clone().iter().filter(|(_, it)| waits(&it.until_event)) {
            self.state.pending.remove(id);
        }
        for value in [true, false] {
            for (fact, stack) in &self.state.overrides.clone() {
                let (dropped, left): (Vec<_>, Vec<_>) = stack
                    .iter()
                    .cloned()
                    .partition(|it| it.value == value && waits(&it.until_event));
                if dropped.is_empty() {
                    continue;
                }
                if value {
                    self.adopt_overrides(fact, self.overrides_with(fact, left));
                } else if let Err(refusal) = self.restack(fact, left) {
                    let (event, by) = (Event::Set(fact.clone(), true), format!("event {name}"));
                    self.note(Note::Blocked { event, by, refusal });
                }
            }
        }
    }
}

/// Refuses what could never be dropped by the event `name`.
pub(super) fn check_awaited(event: &Event, name: &Name) -> Result<(), Refusal> {
    if !matches!(event, Event::Set(..)) {
        let message = format!("`{event}` happens once, so it cannot last until an event");
        return Err(Refusal::new(Reason::Invalid, message, "leave out --until-event"));
    }
    if name.len() > NAME_BYTES || format!("event {name}").parse() != Ok(Event::Named(name.clone()))
    {
        let advice = format!("use one word of at most {NAME_BYTES} bytes");
        return Err(Refusal::new(Reason::Invalid, "that cannot be the name of an event", advice));
    }
    Ok(())
}
