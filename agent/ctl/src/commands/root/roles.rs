//! Roles and grants that root gets by becoming someone.

use std::collections::BTreeSet;

use rbac_analysis::review::{granted_to, people};
use rbac_policy::{Roles, View, only};
use rbac_terms::{Authentication, Event, Fact, ObjectId, Op, RoleId};

use super::{Ground, Prize, Route};

pub(super) fn routes(ground: &Ground) -> Vec<Route> {
    let (policy, view) = (ground.policy, ground.engine.view());
    let people =
        people(ground.engine).into_iter().filter(|it| !policy.services.contains_key(&it.name));
    let assigned = people.flat_map(|person| view.assigned_roles(&person).into_keys());
    let triggered =
        policy.triggers.iter().flat_map(|it| &it.effects).filter_map(|effect| match effect {
            Event::Set(Fact::Assigned { user, role }, true)
                if !policy.services.contains_key(user) =>
            {
                policy.roles.id(role)
            }
            _ => None,
        });
    let offered = view.activatable_if_enabled(assigned.chain(triggered).flat_map(only).collect());
    let mut routes = Vec::new();
    for role in
        offered.into_keys().filter(|it| policy.roles[*it].authenticate != Some(Authentication::Key))
    {
        let name = policy.roles.name(role);
        routes.push(Route {
            way: format!("role `{name}` needs no key, and root can become one of its users"),
            fix: format!("[roles.{name:?}]\nauthenticate = \"key\""),
            prize: ground.prize_in(given_by(&view, only(role))),
        });
    }
    for (id, role) in policy.roles.iter() {
        let approving = role.approval.iter().flat_map(|it| &it.by);
        for by in
            approving.filter(|it| policy.roles[**it].authenticate != Some(Authentication::Key))
        {
            let (name, by) = (policy.roles.name(id), policy.roles.name(*by));
            let gives_access = policy.admins.contains(&id) || !role.administers.is_empty();
            routes.push(Route {
                way: format!("role `{by}` needs no key, so a user of `{name}` who has sudo can approve their own request"),
                fix: format!("[roles.{by:?}]\nauthenticate = \"key\""),
                prize: if gives_access { Prize::Everything } else { ground.prize_in(given_by(&view, only(id))) },
            });
        }
    }
    for (object, rules) in policy.objects.iter() {
        let is_roots =
            |program: Option<ObjectId>| program.is_none_or(|it| ground.has(it, Op::Write));
        let grants = rules.partly_public.iter().filter(|it| is_roots(it.only.program));
        routes.push(Route {
            way: "it is public for an owner, whom root can become, or for a program that root can change".into(),
            fix: format!("move that from `public` of `{}` to a role that needs a key", policy.objects.name(object)),
            prize: ground.prize_in(grants.map(|it| (object, it.op))),
        });
    }
    routes
}

/// All that these roles allow at any time, or that a trigger may let them.
pub(super) fn given_by(view: &View, roles: Roles) -> BTreeSet<(ObjectId, Op)> {
    let policy = view.policy;
    let mut held: BTreeSet<RoleId> = roles.into_keys().collect();
    let mut pending = Vec::from_iter(held.iter().copied());
    while let Some(role) = pending.pop() {
        let juniors =
            policy.roles[role].juniors.iter().filter(|it| it.inherits).map(|it| it.junior);
        pending.extend(juniors.filter(|it| held.insert(*it)));
    }
    let triggered =
        policy.triggers.iter().flat_map(|it| &it.effects).filter_map(|effect| match effect {
            Event::Set(Fact::Granted { role, object, op }, true)
                if held.contains(&policy.roles.id(role)?) =>
            {
                Some((policy.objects.id(object)?, *op))
            }
            _ => None,
        });
    let standing = granted_to(view, &held.iter().copied().flat_map(only).collect());
    standing.into_keys().chain(triggered).collect()
}
