//! Proofs that cannot be given or that prove little, and delegations that give too much.

use std::collections::BTreeMap;

use rbac_policy::delegation::roles_given;
use rbac_policy::signers::can_prove;
use rbac_policy::{Policy, View, only};
use rbac_terms::{Authentication, Name, Report, RoleId};

pub fn edges_that_stop_at_a_proof(policy: &Policy, report: &mut Report) {
    for (senior, edge) in &policy.stopped_at_proof {
        let Some(method) = policy.roles[edge.junior].authenticate else { continue };
        let [senior, junior] = [*senior, edge.junior].map(|role| policy.roles.name(role));
        report.warn(
            edge.at,
            format!("`{senior}` inherits nothing from `{junior}`, which needs proof by {method}"),
            format!(
                "make the edge `kind = \"activate\"`, or give `{senior}` the same `authenticate`"
            ),
        );
    }
}

pub fn proofs_that_cannot_be_given(view: &View, report: &mut Report) {
    let policy = view.policy;
    if policy.roles.iter().all(|(_, role)| role.authenticate.is_none()) {
        return;
    }
    for (person, subject) in policy.everyone() {
        let (who, method) = (person.describe(), |role: &RoleId| policy.roles[*role].authenticate);
        for role in subject.defaults.iter().filter(|role| method(role).is_some()) {
            let message =
                format!("`{}` needs proof, so {who} starts without it", policy.roles.name(*role));
            report.warn(subject.at, message, "a role that needs proof must be asked for by name");
        }
        let is_keyless = |role: &RoleId| {
            policy.users.contains_key(&person.name) && !can_prove(view, &person, *role)
        };
        if let Some(role) =
            view.activatable_if_enabled(view.assigned_roles(&person)).into_keys().find(is_keyless)
        {
            let message = format!(
                "{who} has no key for `{}`, and cannot activate it",
                policy.roles.name(role)
            );
            report.warn(subject.at, message, "add their public key to `keys`");
        }
    }
}

/// Root can assign any role to an account that has no keys, and set its password.
pub fn approvers_who_need_no_key(policy: &Policy, report: &mut Report) {
    let needs_key = |role: RoleId| policy.roles[role].authenticate == Some(Authentication::Key);
    for (id, role) in policy.roles.iter().filter(|(id, _)| needs_key(*id)) {
        for by in role.approval.iter().flat_map(|it| &it.by).filter(|it| !needs_key(**it)) {
            let [name, approving] = [id, *by].map(|role| policy.roles.name(role));
            let message = format!(
                "root can approve `{name}` by giving `{approving}` to an account with no keys"
            );
            report.warn(
                policy.roles[*by].at,
                message,
                "give that role `authenticate = \"key\"` too",
            );
        }
    }
}

pub fn keys_that_are_shared(policy: &Policy, report: &mut Report) {
    let mut owners: BTreeMap<&Name, &Name> = BTreeMap::new();
    for (user, listed) in
        policy.users.iter().flat_map(|(name, it)| it.keys.iter().map(move |key| (name, key)))
    {
        let first = *owners.entry(&listed.key.fingerprint).or_insert(user);
        if first != user {
            let message = format!(
                "`{user}` has a key of `{first}`, so they count as one person in an approval"
            );
            report.warn(listed.at, message, "give each person a key of their own");
        }
    }
}

pub fn delegations_of_power(view: &View, report: &mut Report) {
    let policy = view.policy;
    for delegation in policy.delegations() {
        let (id, name) = (delegation.role, policy.roles.name(delegation.role));
        let given = view.reachable(roles_given(view, delegation));
        if view
            .reachable(delegation.assign.iter().copied().flat_map(only).collect())
            .contains_key(&id)
        {
            let message = format!("holders of `{name}` can pass it on to each other for ever");
            report.warn(delegation.at, message, "have another role assign it");
        }
        for admin in policy.admins.iter().filter(|it| given.contains_key(it)) {
            let message = format!(
                "`{name}` can give someone `{}`, one of `admins`, whom no delegation binds",
                policy.roles.name(*admin)
            );
            report.warn(delegation.at, message, "leave that role to the administrators");
        }
        let holders = policy.everyone().map(|(it, _)| view.authorized(&it));
        let theirs = holders.filter(|it| it.contains_key(&id)).flat_map(|it| it.into_keys());
        let picks_approvers = |role: &RoleId| {
            policy.roles[*role]
                .approval
                .iter()
                .flat_map(|it| &it.by)
                .any(|it| given.contains_key(it))
        };
        if let Some(role) = view.reachable(only(id)).into_keys().chain(theirs).find(picks_approvers)
        {
            let message = format!(
                "a holder of `{name}` can choose who approves their own requests for `{}`",
                policy.roles.name(role)
            );
            report.warn(delegation.at, message, "keep the two roles apart with an SSD");
        }
    }
}
