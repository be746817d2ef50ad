//! `connect` where it would mean nothing.

use rbac_terms::{Event, Fact, Op, Report};

use crate::Policy;

/// Whoever grants `connect` believes that others cannot connect, so this is an error.
pub(crate) fn connect_is_governed(policy: &Policy, report: &mut Report) {
    let grants = policy.roles.iter().flat_map(|(_, role)| &role.grants);
    let granted = grants.filter(|it| it.op == Op::Connect).map(|it| (it.object, it.at));
    let public = policy.objects.iter().filter(|(_, it)| it.is_public(Op::Connect));
    let triggered = policy.triggers.iter().flat_map(|trigger| {
        trigger.effects.iter().filter_map(|effect| match effect {
            Event::Set(Fact::Granted { object, op: Op::Connect, .. }, _) => {
                Some((policy.objects.id(object)?, trigger.at))
            }
            _ => None,
        })
    });
    for (object, at) in granted.chain(public.map(|(id, it)| (id, it.at))).chain(triggered) {
        if !policy.objects[object].sockets && !report.is_full() {
            let name = policy.objects.name(object);
            report.error(
                at,
                format!("object `{name}` does not govern its sockets, so anyone may connect"),
                "add `sockets = true` to the object, or remove `connect`",
            );
        }
    }
}
