//! What ends for good before some time.

use std::collections::BTreeSet;

use rbac_engine::Engine;
use rbac_policy::{Calendar, View};
use rbac_terms::{DAY, Event, Fact, Instant, Interval, ObjectId, Op, Person, RoleId, Timeline};

use super::access::people;

/// A question reaches no further. What recurs is expanded for a full cycle beyond that.
const FURTHEST: i64 = 50 * 366 * DAY;

#[derive(Debug, PartialEq)]
pub enum Expiring {
    /// Their own `until`, or a group's.
    User(Person),
    Assignment(Person, RoleId),
    /// Its last window.
    Role(RoleId),
    Grant(RoleId, Op, ObjectId),
    /// A senior and its junior, or a mapping.
    Edge(RoleId, RoleId),
}

/// Each with its end, the soonest first.
pub fn expiring(engine: &Engine, before: Instant) -> Vec<(Instant, Expiring)> {
    let (policy, now) = (engine.policy(), engine.now());
    let before = before.min(now.plus(FURTHEST));
    let range = Interval::new(now, Calendar::exhaustive(policy, before).range().until);
    let calendar = Calendar::over(policy, range);
    let mut cuts = engine.foreseen_cuts().clone();
    let comes_back = |fact: &Fact| {
        let pending = engine.state().overrides.pending().values().map(|it| &it.effect.event);
        let mut events = policy.triggers.iter().flat_map(|it| &it.effects).chain(pending);
        events.any(|event| matches!(event, Event::Set(it, true) if it == fact))
    };
    cuts.retain(|fact, _| !comes_back(fact));
    let view = View { calendar: &calendar, cuts: Some(&cuts), ..engine.view() };

    let mut found = Vec::new();
    let mut note = |during: Timeline, what: Expiring| {
        let end = during.intervals().last().map(|it| it.until);
        found.extend(end.filter(|end| *end > now && *end <= before).map(|end| (end, what)));
    };
    for person in people(engine) {
        let own = policy.subjects(&person).flat_map(|subject| &subject.terms);
        own.for_each(|(_, term)| note(view.open(Some(*term)), Expiring::User(person.clone())));
        for (role, during) in view.assigned_roles(&person) {
            note(during, Expiring::Assignment(person.clone(), role));
        }
    }
    for (role, _) in policy.roles.iter() {
        note(view.enabled(role), Expiring::Role(role));
        for edge in &policy.roles[role].juniors {
            note(view.open(edge.when), Expiring::Edge(role, edge.junior));
        }
        for (object, op) in view.grants(role).collect::<BTreeSet<_>>() {
            note(view.granted(role, op, object), Expiring::Grant(role, op, object));
        }
    }
    found.sort_by_key(|(end, _)| *end);
    found
}
