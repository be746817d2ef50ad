//! `review expiring`.

use rbac_analysis::review;
use rbac_analysis::review::Expiring;
use rbac_engine::Engine;
use rbac_terms::{Duration, Name, Op};
use serde::Serialize;

use crate::failure::{Outcome, YES};
use crate::output::{Output, or_dash, readable};

#[derive(Serialize)]
struct Row {
    /// `user`, `assignment`, `role`, `junior` or `grant`.
    kind: &'static str,
    user: Option<String>,
    role: Option<Name>,
    junior: Option<Name>,
    op: Option<Op>,
    object: Option<Name>,
    until: String,
}

pub fn expiring(out: &Output, engine: &Engine, within: Duration) -> Outcome {
    let policy = engine.policy();
    let found = review::expiring(engine, within.after(engine.now(), &policy.zone));
    let rows = found.into_iter().map(|(until, what)| {
        let mut junior = None;
        let (kind, who, role, permission) = match what {
            Expiring::User(who) => ("user", Some(who), None, None),
            Expiring::Assignment(who, role) => ("assignment", Some(who), Some(role), None),
            Expiring::Role(role) => ("role", None, Some(role), None),
            Expiring::Edge(role, below) => {
                junior = Some(policy.roles.name(below).clone());
                ("junior", None, Some(role), None)
            }
            Expiring::Grant(role, op, object) => ("grant", None, Some(role), Some((op, object))),
        };
        Row {
            kind,
            user: who.map(|person| person.label()),
            role: role.map(|role| policy.roles.name(role).clone()),
            junior,
            op: permission.map(|(op, _)| op),
            object: permission.map(|(_, object)| policy.objects.name(object).clone()),
            until: until.rfc3339(&policy.zone),
        }
    });
    out.report(&rows.collect::<Vec<_>>(), |rows| {
        if rows.is_empty() {
            return out.line("none");
        }
        let cells = rows.iter().map(|it| {
            let [role, object] = [&it.role, &it.object].map(|name| or_dash(name.as_ref()));
            [
                readable(&it.until),
                it.kind.into(),
                or_dash(it.user.as_ref()),
                role,
                it.junior.as_deref().unwrap_or_default().into(),
                or_dash(it.op),
                object,
            ]
        });
        out.table(["ENDS", "KIND", "USER", "ROLE", "JUNIOR", "OP", "OBJECT"], cells);
    });
    Ok(YES)
}
