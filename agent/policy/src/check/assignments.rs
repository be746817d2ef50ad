//! Assignments against SSD and `max_users` at any time to come, and their limits' periods.

use rbac_terms::{Instant, Person, Report, Timeline};

use crate::constraints::{
    Crowd, breaches_in_role, enabling_breaches, first_crowd, first_known, ssd_breaches,
};
use crate::view::View;
use crate::{Limit, Period};

pub(crate) fn keep_separation(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    let mut reported = Vec::new();
    for (person, subject) in policy.everyone() {
        for breach in ssd_breaches(view, &person) {
            let Some(at) = first_known(view, &breach.during, now) else { continue };
            let ssd = breach.constraint;
            let cause = if !ssd.users.contains(&person.name) {
                let roles = policy.role_names(breach.roles.iter().copied());
                format!("{} is authorized for {roles}", person.describe())
            } else if reported.contains(&ssd.at) {
                continue;
            } else {
                reported.push(ssd.at);
                breach.cause(policy, &person, "is")
            };
            report.error(
                subject.at,
                format!(
                    "{cause}{}, which breaks {}",
                    starting(view, at, now),
                    ssd.describe("SSD", policy)
                ),
                "remove one of the assignments, or give them windows that never overlap",
            );
        }
    }
}

/// The SSDs that roles can break with no user.
pub(crate) fn keep_roles_apart(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    for breach in enabling_breaches(view) {
        let Some(at) = first_known(view, &breach.during, now) else { continue };
        let (cause, ssd) = (breach.cause(policy, &Person::default(), "is"), breach.constraint);
        report.error(
            ssd.at,
            format!(
                "{cause}{}, which breaks {}",
                starting(view, at, now),
                ssd.describe("SSD", policy)
            ),
            "give them windows that never overlap, or `enabled = false`",
        );
    }
    for (id, role) in policy.roles.iter() {
        for breach in breaches_in_role(view, id) {
            let Some(at) = first_known(view, &breach.during, now) else { continue };
            let message = format!(
                "the permissions of role `{}` break {}{}",
                policy.roles.name(id),
                breach.constraint.describe("SSD", policy),
                starting(view, at, now),
            );
            let advice = match &breach.roles[..] {
                [] => "remove one of them from `public`".into(),
                roles => format!(
                    "remove a grant from {}, or do not inherit it",
                    policy.role_names(roles.iter().copied())
                ),
            };
            report.error(role.at, message, advice);
        }
    }
}

pub(crate) fn keep_cardinality(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    for (id, role) in policy.roles.iter() {
        let Some(Crowd { at, users, most }) = first_crowd(view, id, &Timeline::always(), now)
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
pub(crate) fn periods_renew(view: &View, report: &mut Report) {
    let policy = view.policy;
    let per =
        |limit: Limit| if limit.amounts.adds_up() { limit.period() } else { limit.amounts.per };
    let of_roles = policy.roles.iter().flat_map(|(_, role)| {
        let listed = role.listed.limits.iter().chain(&role.listed.user_limits).copied().map(per);
        listed.chain([role.limits.per, role.user_limits.per]).map(|per| (role.at, per))
    });
    let of_subjects = policy.everyone().flat_map(|(_, subject)| {
        let listed = subject.listed_limits.iter().map(move |(_, limit)| (subject.at, per(*limit)));
        subject.assignments.iter().map(|it| (it.at, it.limits.per)).chain(listed)
    });
    for (at, per) in of_roles.chain(of_subjects).chain(policy.dsd.iter().map(|it| (it.at, it.per)))
    {
        if let Some(Period::Window(schedule)) = per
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
