//! Assignments against SSD and `max_users`, now and at any time to come.

use crate::constraints::{first_known, overcrowding, ssd_breaches};
use crate::load::Report;
use crate::policy::{Name, Person};
use crate::time::Instant;
use crate::view::View;

pub fn keep_separation(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    let users = policy
        .users
        .iter()
        .map(|(name, user)| (format!("user `{name}`"), Person::named(name), user));
    let groups = policy.groups.iter().map(|(name, group)| {
        (
            format!("group `{name}`"),
            Person { name: Name::default(), groups: vec![name.clone()] },
            group,
        )
    });
    for (who, person, subject) in users.chain(groups) {
        for breach in ssd_breaches(view, &person) {
            let Some(at) = first_known(view, &breach.during, now) else { continue };
            let message = format!(
                "{who} is authorized for {}{}, which breaks {}",
                policy.role_names(breach.roles),
                starting(view, at, now),
                breach.constraint.describe("SSD", policy),
            );
            report.error(
                subject.at,
                message,
                "remove one of the assignments, or give them windows that never overlap",
            );
        }
    }
}

pub fn keep_cardinality(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    for (id, role) in policy.roles.iter() {
        let (Some((at, users)), Some((most, _))) = (overcrowding(view, id, now), role.max_users)
        else {
            continue;
        };
        let message = format!(
            "role `{}` has {} users{} ({}), but max_users is {most}",
            policy.roles.name(id),
            users.len(),
            starting(view, at, now),
            users.join(", "),
        );
        report.error(
            role.at,
            message,
            "remove an assignment, narrow its window, or raise max_users",
        );
    }
    let by_group = policy.groups.values().flat_map(|group| &group.assignments);
    for assignment in by_group.filter(|it| policy.roles[it.role].max_users.is_some()) {
        let message = format!(
            "role `{}` has max_users, and a group's members cannot be counted",
            policy.roles.name(assignment.role)
        );
        report.error(
            assignment.at,
            message,
            "assign the role to users by name, or limit `concurrent` activations instead",
        );
    }
}

fn starting(view: &View, at: Instant, now: Instant) -> String {
    if at > now { format!(" from {}", at.display(&view.policy.zone)) } else { String::new() }
}
