//! Domains that are at odds without breaking a principle outright.

use std::collections::{BTreeMap, BTreeSet};

use rbac_policy::{View, only};
use rbac_terms::{Op, Report, RoleId};

fn local(name: &str) -> &str {
    name.split_once('/').map_or(name, |(_, local)| local)
}

/// Domains have no files in common, so rights are compared by their objects' names.
type Rights<'a> = BTreeSet<(&'a str, Op)>;

pub fn compare_names_and_rights(view: &View, report: &mut Report) {
    let policy = view.policy;
    let alone = view.alone();
    let mut by_name: BTreeMap<&str, (RoleId, Rights)> = BTreeMap::new();
    let mut by_rights: BTreeMap<Rights, RoleId> = BTreeMap::new();
    for (id, role) in
        policy.roles.iter().filter(|(_, role)| policy.domains.len() > 1 && role.level.is_none())
    {
        let grants = alone.contained(only(id)).into_keys().flat_map(|it| &policy.roles[it].grants);
        let rights: BTreeSet<_> =
            grants.map(|grant| (local(policy.objects.name(grant.object)), grant.op)).collect();
        let name = policy.roles.name(id);

        let (namesake, theirs) = by_name.entry(local(name)).or_insert((id, rights.clone()));
        if *theirs != rights {
            let message = format!(
                "`{name}` and `{}` have the same name but different rights",
                policy.roles.name(*namesake)
            );
            report.warn(
                role.at,
                message,
                "rename one, so that nobody takes them for the same role",
            );
        }
        let has_rights = !rights.is_empty();
        let twin = *by_rights.entry(rights).or_insert(id);
        if has_rights
            && policy.roles[twin].domain != role.domain
            && local(policy.roles.name(twin)) != local(name)
        {
            let message = format!(
                "`{name}` and `{}` have the same rights but different names",
                policy.roles.name(twin)
            );
            report.warn(
                role.at,
                message,
                "if they are the same job, give them one name or a mapping",
            );
        }
    }
}

pub fn whose_limits_others_can_use_up(view: &View, report: &mut Report) {
    let policy = view.policy;
    let edges = policy.roles.iter().flat_map(|(_, role)| &role.juniors);
    for edge in edges.filter(|edge| edge.mapping.is_some() && edge.activates) {
        let is_shared = |role: &RoleId| {
            policy.roles[*role]
                .shared_limits()
                .iter()
                .any(|it| it.amounts.adds_up() || it.amounts.concurrent.is_some())
        };
        if let Some(role) =
            view.alone().activatable_if_enabled(only(edge.junior)).into_keys().find(is_shared)
        {
            let message = format!(
                "the principle of autonomy may be broken: users of another domain can use up the `limits` of `{}`",
                policy.roles.name(role),
            );
            report.warn(edge.at, message, "use `user_limits`, or map to a role of their own");
        }
    }
}
