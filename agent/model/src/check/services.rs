//! Entries of `[services]` that cannot stand.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::diagnostic::Report;
use crate::glob::common;
use crate::limits::PATTERN_STATES;
use crate::policy::{DomainId, INIT, Policy, service_rank};

pub fn are_distinct(policy: &Policy, report: &mut Report) {
    for (name, user) in policy.users.iter().filter(|(name, _)| policy.service_of(name).is_some()) {
        let message = format!("`{name}` is both a user and a service");
        report.error(user.at, message, "give it its roles in [services] alone");
    }
    if let Some(init) = policy.services.get(INIT).filter(|it| it.confined) {
        report.error(init.at, "systemd itself cannot be confined", "confine its services instead");
    }
    each_unit_has_one_entry(policy, report);
}

fn each_unit_has_one_entry(policy: &Policy, report: &mut Report) {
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
    let (mut ties, mut hidden) = (BTreeSet::new(), BTreeSet::new());
    for mut state in automaton.states {
        state.matching.retain(|entry| *entry < entries.len());
        state.matching.sort_by_key(|entry| Reverse(rank(*entry)));
        let Some((winner, others)) = state.matching.split_first() else { continue };
        ties.extend(
            others.first().filter(|it| rank(**it) == rank(*winner)).map(|it| [*winner, *it]),
        );
        let speaks_of_it = |domain| entries[*winner].1.domains.contains_key(domain);
        let silenced = others.iter().filter(|it| {
            entries[**it]
                .1
                .domains
                .keys()
                .any(|domain| *domain != DomainId::default() && !speaks_of_it(domain))
        });
        hidden.extend(silenced.map(|it| [*winner, *it]));
    }
    for [(winner, entry), (other, _)] in
        hidden.difference(&ties).map(|pair| pair.map(|it| entries[it]))
    {
        let message = format!(
            "the principle of autonomy is broken: `{winner}` would hide another domain's `{other}`, since a unit has one entry"
        );
        report.error(entry.at, message, format!("give that domain an entry `{winner}` too"));
    }
    for tie in ties {
        let [(first, _), (second, entry)] = tie.map(|entry| entries[entry]);
        let unit = common(first, second).unwrap_or_default().replace('*', "x");
        let message = format!("`{first}` and `{second}` match {unit} equally well");
        report.error(entry.at, message, "a unit has one entry; make one of them longer");
    }
}
