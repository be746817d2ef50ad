//! Triggers whose outcome would depend on their order, or that would never settle.

use std::collections::{BTreeSet, VecDeque};

use rbac_terms::{Event, Fact, Holders, Report, Timeline};

use crate::view::{Roles, View};
use crate::{Policy, Trigger};

/// What a trigger can raise: at the instant it fires, and at any time.
struct Reach {
    at_once: Vec<Event>,
    /// The events of `at_once`, followed by those that come later.
    ever: Vec<Event>,
}

fn raises(events: &[Event], wanted: &Event) -> bool {
    events.iter().any(|event| wanted.matches(event))
}

pub(crate) fn are_safe(view: &View, report: &mut Report) {
    let triggers = &view.policy.triggers;
    let reach: Vec<Reach> = triggers.iter().map(|trigger| reach_of(view, trigger)).collect();
    let mut refuse = |cycle: Vec<usize>, fault: &str, advice: &str| {
        let steps = cycle.iter().map(|&index| {
            let effects: Vec<String> =
                triggers[index].effects.iter().map(Event::to_string).collect();
            format!("on `{}` do `{}`", triggers[index].on, effects.join("`, `"))
        });
        let message =
            format!("{fault}: {} -> back to the first", steps.collect::<Vec<_>>().join(" -> "));
        report.error(triggers[cycle[0]].at, message, advice);
    };
    if let Some(cycle) = conflicting_cycle(triggers, &reach) {
        let advice = "these triggers undo what fires them; remove one, or delay it with `after`";
        refuse(cycle, "unsafe triggers, a cycle through conflicting events", advice);
    } else if let Some(cycle) = endless_cycle(triggers, &reach) {
        refuse(
            cycle,
            "these triggers would never settle",
            "remove one; for something that recurs, use a schedule",
        );
    }
}

fn reach_of(view: &View, trigger: &Trigger) -> Reach {
    let direct: Vec<Event> =
        trigger.effects.iter().flat_map(|effect| implied_by(view, effect)).collect();
    let ending = trigger
        .effects
        .iter()
        .filter(|effect| trigger.lasting.is_some() || is_capped(view.policy, effect));
    let undone = ending.filter_map(Event::opposite).flat_map(|undo| implied_by(view, &undo));
    let ever = direct.iter().cloned().chain(undone).collect();
    Reach { at_once: if trigger.after.is_none() { direct } else { Vec::new() }, ever }
}

fn is_capped(policy: &Policy, effect: &Event) -> bool {
    matches!(effect, Event::Set(fact, true) if policy.longest(fact).is_some())
}

/// The event, and the activations that it can end or bring back.
fn implied_by(view: &View, event: &Event) -> Vec<Event> {
    let (fact, user, value) = match event {
        Event::Set(fact @ Fact::Enabled { .. }, value) => (fact, None, *value),
        Event::Set(fact @ Fact::Assigned { user, .. }, value) => (fact, Some(user), *value),
        _ => return vec![event.clone()],
    };
    let start: Roles = view
        .policy
        .roles
        .id(fact.role())
        .map(|role| (role, Timeline::always()))
        .into_iter()
        .collect();
    let affected = view.descend(start, |_, edge| {
        (edge.activates && (edge.strong || user.is_some())).then(Timeline::always)
    });
    let changes = affected.into_keys().map(|role| {
        let holders = Holders { role: view.policy.roles.name(role).clone(), user: user.cloned() };
        if value { Event::Activate(holders) } else { Event::Deactivate(holders) }
    });
    changes.chain([event.clone()]).collect()
}

/// Within one instant, a trigger that leads to the opposite of the event that fired it.
fn conflicting_cycle(triggers: &[Trigger], reach: &[Reach]) -> Option<Vec<usize>> {
    // An activation is its user's act. A trigger may end it, and that conflicts with nothing.
    let blocks = |from: usize, to: usize| {
        let on = &triggers[to].on;
        matches!(on, Event::Set(..))
            && on.opposite().is_some_and(|opposite| raises(&reach[from].at_once, &opposite))
    };
    let feeds = |from: usize, to: usize| raises(&reach[from].at_once, &triggers[to].on);
    let successors = graph(triggers.len(), |from, to| feeds(from, to) || blocks(from, to));
    (0..triggers.len())
        .find_map(|start| shortest_path(&successors, start, |last| blocks(last, start)))
}

/// Triggers that keep firing each other. A fact's event is raised only when the fact changes, so
/// to fire again a trigger needs both its event and the opposite one.
fn endless_cycle(triggers: &[Trigger], reach: &[Reach]) -> Option<Vec<usize>> {
    let mut alive: BTreeSet<usize> = (0..triggers.len()).collect();
    // What a trigger brings about at the instant it fires has only just happened, or it would not
    // have fired. A named event is raised regardless.
    let can_fire = |from: usize, to: usize, event: &Event| {
        let is_echo = from == to && !matches!(event, Event::Named(_));
        raises(&reach[from].ever[if is_echo { reach[from].at_once.len() } else { 0 }..], event)
    };
    let needs: Vec<Vec<Vec<usize>>> = (triggers.iter().enumerate())
        .map(|(to, trigger)| {
            let again =
                (0..triggers.len()).filter(|from| can_fire(*from, to, &trigger.on)).collect();
            let undone = trigger.on.opposite().map(|undo| {
                (0..triggers.len()).filter(|from| raises(&reach[*from].ever, &undo)).collect()
            });
            undone.into_iter().chain([again]).collect()
        })
        .collect();
    loop {
        let is_fed = |index: &usize| {
            needs[*index].iter().all(|sources| sources.iter().any(|it| alive.contains(it)))
        };
        let fed: BTreeSet<usize> = alive.iter().copied().filter(is_fed).collect();
        if fed.len() == alive.len() {
            break;
        }
        alive = fed;
    }
    let feeds = |from: usize, to: usize| {
        alive.contains(&from) && alive.contains(&to) && can_fire(from, to, &triggers[to].on)
    };
    let successors = graph(triggers.len(), feeds);
    alive.iter().find_map(|&start| shortest_path(&successors, start, |last| feeds(last, start)))
}

fn graph(size: usize, has_edge: impl Fn(usize, usize) -> bool) -> Vec<Vec<usize>> {
    (0..size).map(|from| (0..size).filter(|&to| has_edge(from, to)).collect()).collect()
}

fn shortest_path(
    successors: &[Vec<usize>],
    start: usize,
    is_goal: impl Fn(usize) -> bool,
) -> Option<Vec<usize>> {
    let mut came_from = vec![None; successors.len()];
    let mut queue = VecDeque::from([start]);
    while let Some(node) = queue.pop_front() {
        if is_goal(node) {
            let mut path: Vec<usize> =
                std::iter::successors(Some(node), |&node| came_from[node]).collect();
            path.reverse();
            return Some(path);
        }
        for &next in &successors[node] {
            if next != start && came_from[next].is_none() {
                came_from[next] = Some(node);
                queue.push_back(next);
            }
        }
    }
    None
}
