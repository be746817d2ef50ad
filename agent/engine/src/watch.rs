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
    /// For those that another host's word holds down, the value that they would have had without it.
    unheard: OrdMap<Fact, bool>,
}

tables!(Watch: seen, unheard);

pub struct Looked {
    pub changed: Vec<(Fact, bool)>,
    /// Those that would have changed but for another host's word.
    pub hidden: Vec<(Fact, bool)>,
    /// When the next one will.
    pub wake: Instant,
}

/// When the fact holds, on any host.
pub fn timeline(view: &View, fact: &Fact) -> Timeline {
    let groups = match fact {
        Fact::Assigned { user, .. } => view.groups.and_then(|groups| groups.get(user)),
        _ => None,
    };
    view.everywhere().holds(fact, groups.map_or(&[], Vec::as_slice))
}

/// [`timeline`] without what rests on another host's word.
pub fn own_timeline(view: &View, fact: &Fact) -> Timeline {
    let stack = view.overrides.and_then(|all| all.get(fact)).into_iter().flatten();
    let own =
        OverrideStacks::unit(fact.clone(), stack.filter(|it| !it.is_hearsay).cloned().collect());
    timeline(&View { overrides: Some(&own), ..*view }, fact)
}

impl Watch {
    /// Has the next look compare the fact with what it is in this view, unless it is watched already.
    pub fn include(&mut self, view: &View, now: Instant, fact: &Fact) {
        if !self.seen.contains_key(fact) {
            self.seen.insert(fact.clone(), timeline(view, fact).contains(now));
        }
    }

    /// It watches the facts that a trigger waits for and, `for_the_log`, also those that change with time.
    pub fn look(&mut self, view: &View, now: Instant, for_the_log: bool) -> Looked {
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
        let (unheard, mut hidden) = (std::mem::take(&mut self.unheard), Vec::new());
        let has_hearsay = |fact: &Fact| {
            view.overrides
                .and_then(|all| all.get(fact))
                .is_some_and(|it| it.iter().any(|it| it.is_hearsay))
        };
        for fact in
            triggering(view).filter(|it| has_hearsay(it) && self.seen.get(it) == Some(&false))
        {
            let timeline = own_timeline(view, &fact);
            let value = timeline.contains(now);
            wake = wake.min(timeline.next_edge(now).unwrap_or(Instant::MAX));
            if unheard.get(&fact) == Some(&!value) && !self.unheard.contains_key(&fact) {
                hidden.push((fact.clone(), value));
            }
            self.unheard.insert(fact, value);
        }
        Looked { changed, hidden, wake }
    }
}

fn triggering<'a>(view: &View<'a>) -> impl Iterator<Item = Fact> + use<'a> {
    view.policy.triggers.iter().filter_map(|trigger| match &trigger.on {
        Event::Set(fact, _) => Some(fact.clone()),
        _ => None,
    })
}

fn watched(view: &View, for_the_log: bool) -> BTreeSet<Fact> {
    let (policy, mut facts) = (view.policy, BTreeSet::from_iter(triggering(view)));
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
