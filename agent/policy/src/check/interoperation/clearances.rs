//! Levels are shared, so a clearance can reach objects that their own domain would not let it.

use rbac_terms::{Name, Person, Report};

use super::PAIRS;
use crate::entitlement::Entitlement;
use crate::view::View;

const ADVICE: &str = "give the user the same clearance in both domains";

/// Reading down is refused as the clearances are read. This finds writing up.
pub(crate) fn reach_no_further_at_home(view: &View, report: &mut Report) {
    for (name, user) in &view.policy.users {
        if let Some(gain) = gain(view, &Person::named(name)) {
            report.error(user.at, format!("{gain}; that breaks the principle of security"), ADVICE);
        }
    }
}

pub fn warn_of_members(view: &View, report: &mut Report) {
    let policy = view.policy;
    let cleared =
        policy.users.iter().filter(|(_, it)| !it.clearances.is_empty()).map(|(name, _)| name);
    let cleared: Vec<&Name> = cleared.take(PAIRS.div_ceil(policy.groups.len().max(1))).collect();
    for (group, entry) in &policy.groups {
        let as_member = |name: &&Name| {
            Some((
                name.to_string(),
                gain(view, &Person { name: (*name).clone(), groups: vec![group.clone()] })?,
            ))
        };
        if let Some((user, gain)) = cleared.iter().find_map(as_member) {
            let message = format!(
                "the principle of security may be broken: for user `{user}`, as a member of group `{group}`, {gain}"
            );
            report.warn(
                entry.at,
                message,
                format!("such a member is refused that level; {ADVICE}"),
            );
        }
    }
}

pub(crate) fn gain(view: &View, person: &Person) -> Option<String> {
    let holder = Entitlement::of(*view, person.clone());
    let (home, label) = holder.gained_by_clearance()?;
    Some(format!(
        "a clearance takes {} to level `{}`, which domain `{}` denies them",
        person.name,
        view.policy.label_name(label),
        view.policy.domains[home.0],
    ))
}
