//! Finding the overrides and pending events that come of a fleet's orders.

use std::collections::BTreeSet;

use rbac_policy::Warrant;
use rbac_terms::{Event, Name};

use super::{Action, Overrides};
use crate::rows::update_all;

impl Overrides {
    /// Each that stands or is pending, by its id.
    pub(crate) fn actions(&self) -> impl Iterator<Item = (u64, Action)> {
        let standing = self.each().map(|(fact, it)| (it.id, Action::behind(fact, it)));
        standing.chain(self.pending.clone())
    }

    /// Their digests.
    pub(crate) fn orders(&self) -> BTreeSet<Name> {
        let pending = self.pending.values().map(|it| &it.order);
        self.each().map(|(_, it)| &it.order).chain(pending).flatten().cloned().collect()
    }

    pub(crate) fn warrants(&self) -> BTreeSet<Warrant> {
        let pending = self.pending.values().map(|it| &it.warrant);
        self.each().map(|(_, it)| &it.warrant).chain(pending).flatten().cloned().collect()
    }

    pub(crate) fn has_id(&self, id: u64) -> bool {
        self.pending.contains_key(&id) || self.each().any(|(_, it)| it.id == id)
    }

    pub(crate) fn is_pending(&self, action: &Action) -> bool {
        self.pending.values().any(|it| it == action)
    }

    /// Whether its order has raised its event already.
    pub(crate) fn has(&self, action: &Action) -> bool {
        self.with_event(&action.effect.event).any(|it| it.order == action.order)
    }

    fn with_event<'a>(&'a self, event: &'a Event) -> impl Iterator<Item = Action> + 'a {
        let fact =
            if let Event::Set(fact, _) = event { self.overrides.get_key_value(fact) } else { None };
        let standing = fact
            .into_iter()
            .flat_map(|(fact, stack)| stack.iter().map(|it| Action::behind(fact, it)));
        standing
            .chain(self.pending.values().filter(move |it| it.effect.event == *event).cloned())
            .filter(move |it| it.effect.event == *event)
    }

    /// Under an id that is free.
    pub(crate) fn postpone_as(&mut self, id: u64, action: Action) {
        self.pending.insert(id, action);
    }

    /// Drops those that `goes` accepts, whatever that breaks, and returns their events. It is told which are pending.
    pub(crate) fn withdraw(&mut self, goes: impl Fn(bool, &Action) -> bool) -> Vec<Event> {
        let pending = crate::rows::remove_where(&mut self.pending, |it| goes(true, it));
        let mut events = Vec::from_iter(pending.into_iter().map(|it| it.effect.event));
        for (fact, stack) in &self.overrides.clone() {
            let (gone, left): (Vec<_>, _) =
                stack.iter().cloned().partition(|it| goes(false, &Action::behind(fact, it)));
            if !gone.is_empty() {
                events.extend(gone.iter().map(|it| Event::Set(fact.clone(), it.value)));
                self.overrides = self.with(fact, left);
            }
        }
        events
    }

    /// Says of the one with this id which order it comes of.
    pub(crate) fn mark(&mut self, id: u64, host: Name, digest: Name) {
        let marks = (Some(host).filter(|it| !it.is_empty()), Some(digest));
        let fact = self.each().find(|(_, it)| it.id == id).map(|(fact, _)| fact.clone());
        if let Some(it) = self.pending.get_mut(&id) {
            (it.host, it.order) = marks;
        } else if let Some(it) =
            fact.and_then(|it| self.overrides.get_mut(&it)?.iter_mut().find(|it| it.id == id))
        {
            (it.host, it.order) = marks;
        }
    }

    /// On leaving a fleet, they become this host's own.
    pub(crate) fn disown_orders(&mut self) {
        update_all(&mut self.pending, |it| {
            (it.order, it.warrant, it.is_hearsay) = (None, None, false)
        });
        update_all(&mut self.overrides, |stack| {
            stack
                .iter_mut()
                .for_each(|it| (it.order, it.warrant, it.is_hearsay) = (None, None, false))
        });
    }
}
