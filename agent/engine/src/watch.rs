//! Noticing that a fact has changed.

use std::collections::BTreeSet;

use imbl::OrdMap;
use rbac_policy::{OverrideStacks, View};
use rbac_terms::{Event, Fact, Instant, Name, Timeline};

use crate::rows::tables;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Watch {
    /// The value that each watched fact last had.
    seen: OrdMap<Fact, bool>,
}

tables!(Watch: seen);

/// When the fact holds, on any host.
pub fn timeline(view: &View, fact: &Fact) -> Timeline {
    let groups = match fact {
        Fact::Assigned { user, .. } => view.groups.and_then(|groups| groups.get(user)),
        _ => None,
    };
    view.everywhere().holds(fact, groups.map_or(&[], Vec::as_slice))
}

impl Watch {
    /// Has the next look compare the fact with what it is in this view, unless it is watched already.
    pub fn include(&mut self, view: &View, now: Instant, fact: &Fact) {
        if !self.seen.contains_key(fact) {
            self.seen.insert(fact.clone(), timeline(view, fact).contains(now));
        }
    }

    /// Takes each fact as it now is, because another host has fired the triggers for its changes.
    /// That host would have dropped an override that has run out, so the end of one is still news.
    pub fn forget(&mut self, standing: &OverrideStacks, now: Instant) {
        let ended = standing.iter().filter_map(|(fact, stack)| {
            Some((fact.clone(), stack.last().filter(|top| top.until <= now)?.value))
        });
        self.seen = ended.collect();
    }

    /// Returns the facts that have changed, with their values, and when the next one will. It watches
    /// those that a trigger waits for and, `for_the_log`, also those that change with time.
    pub fn look(
        &mut self,
        view: &View,
        now: Instant,
        for_the_log: bool,
    ) -> (Vec<(Fact, bool)>, Instant) {
        let (watched, before) = (watched(view, for_the_log), self.seen.clone());
        let (mut changed, mut wake) = (Vec::new(), Instant::MAX);
        for fact in watched.iter().chain(before.keys().filter(|fact| !watched.contains(fact))) {
            let timeline = timeline(view, fact);
            let value = timeline.contains(now);
            if before.get(fact) == Some(&!value) {
                changed.push((fact.clone(), value));
            }
            if !watched.contains(fact) {
                self.seen.remove(fact);
                continue;
            }
            wake = wake.min(timeline.next_edge(now).unwrap_or(Instant::MAX));
            if before.get(fact) != Some(&value) {
                self.seen.insert(fact.clone(), value);
            }
        }
        (changed, wake)
    }
}

fn watched(view: &View, for_the_log: bool) -> BTreeSet<Fact> {
    let policy = view.policy;
    let triggering = policy.triggers.iter().filter_map(|trigger| match &trigger.on {
        Event::Set(fact, _) => Some(fact.clone()),
        _ => None,
    });
    let mut facts: BTreeSet<Fact> = triggering.collect();
    if for_the_log {
        let name = |role| -> Name { policy.roles.name(role).clone() };
        let roles = policy.roles.iter().filter(|(_, role)| role.when.is_some());
        facts.extend(roles.map(|(id, _)| Fact::Enabled { role: name(id) }));
        for (user, subject) in policy.individuals() {
            for assignment in &subject.assignments {
                if assignment.when.is_some() || !subject.terms.is_empty() {
                    facts
                        .insert(Fact::Assigned { user: user.clone(), role: name(assignment.role) });
                }
            }
        }
        facts.extend(view.overrides.into_iter().flat_map(OrdMap::keys).cloned());
    }
    facts
}
