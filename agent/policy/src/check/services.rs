//! Entries of `[services]` that cannot stand.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use rbac_terms::limits::PATTERN_STATES;
use rbac_terms::{DomainId, INIT, Name, Report};

use crate::glob::{Automaton, common};
use crate::{Policy, Subject, service_rank};

pub(crate) fn are_distinct(policy: &Policy, report: &mut Report) {
    for (name, user) in policy.users.iter().filter(|(name, _)| policy.service_of(name).is_some()) {
        let message = format!("`{name}` is both a user and a service");
        report.error(user.at, message, "give it its roles in [services] alone");
    }
    if let Some(init) = policy.services.get(INIT).filter(|it| it.confined) {
        report.error(init.at, "systemd itself cannot be confined", "confine its services instead");
    }
    have_no_ties(policy, report);
}

fn have_no_ties(policy: &Policy, report: &mut Report) {
    let entries: Vec<_> = policy.services.iter().collect();
    let Some((_, most_starred)) = entries.iter().max_by_key(|it| it.0.matches('*').count()) else {
        return;
    };
    let Ok(automaton) = policy.service_automaton() else {
        let message =
            format!("the names in [services] multiply beyond the limit of {PATTERN_STATES} states");
        return report.error(most_starred.at, message, "use fewer names with several `*`");
    };
    let rank = |entry: &usize| service_rank(entries[*entry].0);
    let ties = contests(policy, automaton).filter_map(|it| it.first_chunk().copied());
    for tie in ties.filter(|[first, second]| rank(first) == rank(second)).collect::<BTreeSet<_>>() {
        let [(first, _), (second, entry)] = tie.map(|entry| entries[entry]);
        let unit = common(first, second).unwrap_or_default().replace('*', "x");
        let message = format!("`{first}` and `{second}` match {unit} equally well");
        report.error(entry.at, message, "a unit has one entry; make one of them longer");
    }
}

pub(crate) fn hide_no_other_domains(policy: &Policy, report: &mut Report) {
    let entries: Vec<(&Name, &Subject)> = policy.services.iter().collect();
    let Some(automaton) =
        (policy.domains.len() > 1).then(|| policy.service_automaton().ok()).flatten()
    else {
        return;
    };
    let is_silenced = |&[winner, other]: &[usize; 2]| {
        let (winner, other) = (entries[winner].1, entries[other].1);
        let is_unheard = |domain: &DomainId| {
            *domain != DomainId::default() && !winner.domains.contains_key(domain)
        };
        (other.confined || !other.assignments.is_empty()) && other.domains.keys().any(is_unheard)
    };
    let pairs = contests(policy, automaton)
        .flat_map(|it| (1..it.len()).map(move |other| [it[0], it[other]]));
    for pair in pairs.filter(is_silenced).collect::<BTreeSet<_>>() {
        let [(winner, entry), (other, _)] = pair.map(|it| entries[it]);
        let message = format!(
            "the principle of autonomy is broken: `{winner}` would hide another domain's `{other}`, since a unit has one entry"
        );
        report.error(entry.at, message, format!("give that domain an entry `{winner}` too"));
    }
}

/// Each set of entries that match one unit, the one that has it first.
fn contests(policy: &Policy, automaton: Automaton) -> impl Iterator<Item = Vec<usize>> {
    let names: Vec<_> = policy.services.keys().collect();
    automaton.states.into_iter().map(move |mut state| {
        state.matching.retain(|entry| *entry < names.len());
        state.matching.sort_by_key(|entry| Reverse(service_rank(names[*entry])));
        state.matching
    })
}
