//! Assignments against SSD and `max_users` at any time to come, and their limits' periods.

use crate::constraints::{first_known, overcrowding, ssd_breaches};
use crate::diagnostic::Report;
use crate::policy::Period;
use crate::time::Instant;
use crate::timeline::Timeline;
use crate::view::View;

pub fn keep_separation(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    for (person, subject) in policy.everyone() {
        let who = person.describe();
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
        let (Some((at, users)), Some((most, _))) =
            (overcrowding(view, id, &Timeline::always(), now), role.max_users)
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

pub fn starting(view: &View, at: Instant, now: Instant) -> String {
    if at > now { format!(" from {}", at.display(&view.policy.zone)) } else { String::new() }
}

/// Windows that touch are one window, so a schedule without gaps would never renew a limit.
pub fn periods_renew(view: &View, report: &mut Report) {
    let policy = view.policy;
    let of_roles = policy
        .roles
        .iter()
        .flat_map(|(_, role)| [(role.at, role.limits), (role.at, role.user_limits)]);
    let assignments = policy.everyone().flat_map(|(_, subject)| &subject.assignments);
    for (at, limits) in of_roles.chain(assignments.map(|it| (it.at, it.limits))) {
        if let Some(Period::Window(schedule)) = limits.per
            && Timeline::from(view.calendar.range()).without(&view.open(Some(schedule))).is_never()
        {
            let message = format!(
                "`{}` is one unbroken window, so this limit would never renew",
                policy.schedule_label(Some(schedule))
            );
            report.error(at, message, "use hour, day, week, month or year for `per`");
        }
    }
}
