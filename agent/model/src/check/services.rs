//! Entries of `[services]` that cannot stand.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::diagnostic::Report;
use crate::glob::common;
use crate::limits::PATTERN_STATES;
use crate::policy::{INIT, Policy, service_rank};

pub fn are_distinct(policy: &Policy, report: &mut Report) {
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
    let rank = |entry: usize| service_rank(entries[entry].0);
    let ties = automaton.states.into_iter().filter_map(|mut state| {
        state.matching.retain(|entry| *entry < entries.len());
        state.matching.sort_by_key(|entry| Reverse(rank(*entry)));
        state
            .matching
            .first_chunk()
            .copied()
            .filter(|[first, second]| rank(*first) == rank(*second))
    });
    for tie in ties.collect::<BTreeSet<[usize; 2]>>() {
        let [(first, _), (second, entry)] = tie.map(|entry| entries[entry]);
        let unit = common(first, second).unwrap_or_default().replace('*', "x");
        let message = format!("`{first}` and `{second}` match {unit} equally well");
        report.error(entry.at, message, "a unit has one entry; make one of them longer");
    }
}
