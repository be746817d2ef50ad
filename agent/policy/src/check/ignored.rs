//! Keys that do less than they seem to, so that the policy gives more.

use std::collections::BTreeMap;

use rbac_terms::{Location, Report, RoleId};

use crate::{Assignment, Limit, Limits, Policy, Role, Subject};

pub(crate) fn are_absent(policy: &Policy, report: &mut Report) {
    let mut by_any_assignment: BTreeMap<RoleId, bool> = BTreeMap::new();
    let mut by_group = BTreeMap::new();
    for (person, subject) in policy.everyone() {
        let mut earlier = BTreeMap::new();
        for assignment in subject.assignments.iter().filter(|it| it.limits != Limits::default()) {
            *by_any_assignment.entry(assignment.role).or_default() |= assignment.limits.adds_up();
            period_of_assignment(policy, assignment, report);
            let first = *earlier.entry(assignment.role).or_insert(assignment);
            if contradict(first.limits, assignment.limits) {
                let message = format!(
                    "the limits at {} replace these, at all times",
                    report.position(first.at)
                );
                report.misleading(
                    assignment.at,
                    message,
                    "list both on one assignment, each with its own `when`",
                );
            } else if person.name.is_empty() {
                let first = *by_group.entry(assignment.role).or_insert(assignment);
                if contradict(first.limits, assignment.limits) {
                    let place = report.position(first.at);
                    let message = format!(
                        "a member of the group at {place} too gets only one of the two limits"
                    );
                    report.misleading(
                        assignment.at,
                        message,
                        "give such users the limits in [users]",
                    );
                }
            }
        }
        listed_limits(policy, subject, report);
        if person.name.is_empty() && !subject.terms.is_empty() && subject.assignments.is_empty() {
            let message =
                "a group's `from` and `until` bound only the group's own roles, and it has none";
            report.misleading(subject.at, message, "write them on each user");
        }
    }
    for (id, role) in policy.roles.iter() {
        let listed = role.listed.limits.iter().chain(&role.listed.user_limits).map(|it| it.amounts);
        let default = Some(role.user_limits).filter(|_| by_any_assignment.get(&id) != Some(&true));
        listed.chain([role.limits]).chain(default).for_each(|it| period(it, role.at, report));
        enabling(role, report);
    }
    for (name, user) in
        policy.users.iter().filter(|(_, it)| !it.terms.is_empty() && it.assignments.is_empty())
    {
        if let Some((owner, _)) = name.rsplit_once('.').filter(|it| policy.users.contains_key(it.0))
        {
            let message = format!("these dates bound the account `{name}`, and not `{owner}`");
            report.misleading(
                user.at,
                message,
                "write `from` and `until` beside the user's `roles`",
            );
        }
    }
}

fn listed_limits(policy: &Policy, subject: &Subject, report: &mut Report) {
    for (role, limit) in &subject.listed_limits {
        let mut assignments = subject.assignments_of(*role).iter();
        let at = assignments.next().map_or(subject.at, |it| it.at);
        period(limit.amounts, at, report);
        if limit.when.is_none() {
            renewal(&policy.roles[*role], limit.amounts, at, report);
        }
        if limit.when.is_none() && assignments.next().is_some() {
            let message =
                "a limit without `when` binds at all times, under every assignment of this role";
            report.misleading(
                at,
                message,
                "give each limit its own `when`, or write one assignment",
            );
        }
    }
}

fn contradict(first: Limits, second: Limits) -> bool {
    first.or(second) != second.or(first)
}

fn period(limits: Limits, at: Location, report: &mut Report) {
    if limits.per.is_some() && !limits.adds_up() {
        report.misleading(
            at,
            "`per` has no effect without `total_time` or `activations`",
            "remove it, or write `when` for a limit that binds only in a window",
        );
    }
}

fn period_of_assignment(policy: &Policy, assignment: &Assignment, report: &mut Report) {
    let (role, limits) = (&policy.roles[assignment.role], assignment.limits);
    if limits.per.is_some() {
        period(limits.or(role.user_limits), assignment.at, report);
    }
    renewal(role, limits, assignment.at, report);
}

fn renewal(role: &Role, limits: Limits, at: Location, report: &mut Report) {
    let renews = |it: &Limit| it.amounts.adds_up() && it.period().is_some();
    if limits.adds_up() && limits.per.is_none() && role.listed.user_limits.iter().any(renews) {
        report.misleading(
            at,
            "without `per`, this limit never renews, and replaces none of the role's",
            "give it the `per` of the one that it should replace",
        );
    }
}

fn enabling(role: &Role, report: &mut Report) {
    if role.when.is_some() && !role.enabled {
        report.misleading(
            role.at,
            "`when` does not limit a role with `enabled = false`: an event enables it at any time",
            "put the window on its grants or assignments, or remove one of the two keys",
        );
    }
    if role.enabled_for.is_some() && role.enabled && role.when.is_none() {
        report.misleading(
            role.at,
            "`enabled_for` has no effect on a role that is always enabled",
            "add `enabled = false`, or limit activations with `per_activation`",
        );
    }
}
