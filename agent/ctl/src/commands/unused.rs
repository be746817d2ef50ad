//! `review unused`.

use std::collections::BTreeMap;

use anyhow::anyhow;
use rbac_analysis::review;
use rbac_engine::Engine;
use rbac_policy::only;
use rbac_protocol::Request;
use rbac_protocol::reports::Uses;
use rbac_terms::{Fact, Instant, Name, Op};
use serde::Serialize;

use super::Context;
use crate::failure::{Outcome, YES};
use crate::output::{or_dash, readable};

#[derive(Serialize)]
struct Row {
    /// `grant` or `assignment`.
    kind: &'static str,
    role: Name,
    user: Option<String>,
    op: Option<Op>,
    object: Option<Name>,
    /// Null if it has never been seen used.
    last_used: Option<String>,
}

pub fn unused(context: &Context, engine: &Engine, since: &str) -> Outcome {
    let (view, policy) = (engine.view(), engine.policy());
    let since = Instant::parse_past(since, engine.now(), &policy.zone).map_err(|it| anyhow!(it))?;
    let uses: Uses = context.client.call(Request::Uses)?;
    let last: BTreeMap<Fact, Instant> = uses.last.into_iter().collect();
    let name = |role| policy.roles.name(role).clone();
    let stale = |used: Option<&Instant>| {
        used.is_none_or(|at| *at < since).then(|| used.map(|at| at.rfc3339(&policy.zone)))
    };

    let mut rows = Vec::new();
    for (role, _) in policy.roles.iter().filter(|(_, role)| role.level.is_none()) {
        let granted = view
            .granted_objects(role)
            .into_iter()
            .flat_map(|object| Op::EVERY.map(|op| (object, op)));
        for (object, op) in
            granted.filter(|(object, op)| !view.granted(role, *op, *object).is_never())
        {
            let object = policy.objects.name(object);
            // A grant of `write` is also used by appending.
            let ways = Op::EVERY.into_iter().filter(|used| used.allowed_by().any(|it| it == op));
            let used = ways
                .filter_map(|op| {
                    last.get(&Fact::Granted { role: name(role), object: object.clone(), op })
                })
                .max();
            rows.extend(stale(used).map(|last_used| Row {
                kind: "grant",
                role: name(role),
                user: None,
                op: Some(op),
                object: Some(object.clone()),
                last_used,
            }));
        }
    }
    for person in review::people(engine) {
        let members = engine
            .state()
            .groups
            .iter()
            .filter(|(_, groups)| person.groups.iter().any(|group| groups.contains(group)));
        let users: Vec<&Name> = members.map(|(user, _)| user).chain([&person.name]).collect();
        for (role, _) in
            view.assigned_roles(&person).into_iter().filter(|(_, during)| !during.is_never())
        {
            let juniors = view.activatable_from(only(role));
            let activations = users.iter().flat_map(|user| {
                juniors
                    .keys()
                    .chain([&role])
                    .map(|it| Fact::Assigned { user: (*user).clone(), role: name(*it) })
            });
            let used = activations.filter_map(|fact| last.get(&fact)).max();
            rows.extend(stale(used).map(|last_used| Row {
                kind: "assignment",
                role: name(role),
                user: Some(person.label()),
                op: None,
                object: None,
                last_used,
            }));
        }
    }

    if uses.since > since {
        context
            .out
            .complain(&format!("the history only begins {}", uses.since.display(&policy.zone)));
    }
    context.out.report(&rows, |rows| {
        let cells = rows.iter().map(|it| {
            let last_used = it.last_used.as_deref().map_or("never".into(), readable);
            [
                it.kind.into(),
                it.role.to_string(),
                or_dash(it.user.as_ref()),
                or_dash(it.op),
                or_dash(it.object.as_ref()),
                last_used,
            ]
        });
        context.out.table(["KIND", "ROLE", "USER", "OP", "OBJECT", "LAST USED"], cells);
    });
    Ok(YES)
}
