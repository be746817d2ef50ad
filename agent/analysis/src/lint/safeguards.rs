//! Approvals and limits that can be got around, or never met.

use std::collections::BTreeSet;

use rbac_policy::approvers::Approvers;
use rbac_policy::safeguards::{lost, on_activation};
use rbac_policy::{Assignment, View, only};
use rbac_terms::{Instant, Report, RoleId};

/// The limits of an assignment, where a senior role of the same holder inherits past them.
pub fn of_assignments_that_are_inherited_past(view: &View, report: &mut Report) {
    let policy = view.policy;
    for (person, subject) in policy.everyone() {
        let is_limited = |it: &&Assignment| {
            !it.limits.is_empty() || subject.listed_limits.iter().any(|(role, _)| *role == it.role)
        };
        for assignment in subject.assignments.iter().filter(is_limited) {
            let wanted = on_activation(view, &person, assignment.role);
            let gets_around = |senior: &RoleId| {
                view.contained(only(*senior)).contains_key(&assignment.role)
                    && !lost(&wanted, &on_activation(view, &person, *senior)).is_empty()
            };
            if let Some(senior) = view
                .activatable_if_enabled(view.assigned_roles(&person))
                .into_keys()
                .find(gets_around)
            {
                let message = format!(
                    "{} also has `{}`, which inherits the permissions of `{}` without its limits",
                    person.describe(),
                    policy.roles.name(senior),
                    policy.roles.name(assignment.role),
                );
                report.warn(
                    assignment.at,
                    message,
                    "limit that role too, or make the edge `kind = \"activate\"`",
                );
            }
        }
    }
}

pub fn that_too_few_can_approve(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    if policy.roles.iter().all(|(_, role)| role.approval.is_none()) {
        return;
    }
    let approvers = Approvers::of(view, now, |_, _| false);
    let mut reported = BTreeSet::new();
    for (person, _) in policy.everyone().filter(|(it, _)| !policy.services.contains_key(&it.name)) {
        for role in view.activatable_if_enabled(view.assigned_roles(&person)).into_keys() {
            if let Some(message) =
                approvers.shortage(role, &person.name).filter(|_| reported.insert(role))
            {
                report.warn(policy.roles[role].at, message, Approvers::REMEDY);
            }
        }
    }
}
