//! Levels are shared, so one domain's clearance can reach another's objects.

use std::collections::BTreeMap;

use crate::diagnostic::Report;
use crate::policy::{DomainId, Label, Name, Person, Policy};

/// Reading down is refused as the clearances are read. This finds writing up.
pub fn reach_no_further_at_home(policy: &Policy, report: &mut Report) {
    for (name, user) in &policy.users {
        if let Some((home, label)) =
            user.domains.keys().find_map(|home| Some((home, gained(policy, *home, name)?)))
        {
            let message = format!(
                "another domain's clearance takes {name} to level `{}`, which domain `{}` denies them; that breaks the principle of security",
                policy.label_name(label),
                policy.domains[home.0],
            );
            report.error(user.at, message, "give the user the same clearance in both domains");
        }
    }
}

pub fn warn_of_members(policy: &Policy, report: &mut Report) {
    let homes: BTreeMap<DomainId, _> = (policy.groups.iter().rev())
        .flat_map(|group @ (_, it)| it.domains.keys().map(move |home| (*home, group)))
        .collect();
    for (home, (group, entry)) in homes {
        let gain = policy.users.keys().find_map(|user| Some((user, gained(policy, home, user)?)));
        if let Some((user, label)) = gain {
            let message = format!(
                "the principle of security may be broken: user `{user}`, as a member of group `{group}`, gains this domain's objects at `{}` by another's clearance",
                policy.label_name(label),
            );
            report.warn(
                entry.at,
                message,
                "such a member is refused that level; clear them in this domain too",
            );
        }
    }
}

fn gained<'a>(policy: &'a Policy, home: DomainId, user: &Name) -> Option<&'a Label> {
    let mut clearances = policy.users[user].clearances.iter();
    clearances.find_map(|(_, it)| policy.gained_within(home, &Person::named(user), it))
}
