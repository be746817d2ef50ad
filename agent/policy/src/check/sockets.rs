//! `connect` where it would mean nothing, and ports that two objects claim.

use std::collections::BTreeMap;

use rbac_terms::{Event, Fact, Op, Report, limits};

use crate::Policy;

/// Whoever grants `connect` believes that others cannot connect, so this is an error.
pub(crate) fn connect_is_governed(policy: &Policy, report: &mut Report) {
    let grants = policy.roles.iter().flat_map(|(_, role)| &role.grants);
    let granted = grants.filter(|it| it.op == Op::Connect).map(|it| (it.object, it.at));
    let public = policy.objects.iter().filter(|(_, it)| it.is_public_in(Op::Connect, None));
    let triggered = policy.triggers.iter().flat_map(|trigger| {
        trigger.effects.iter().filter_map(|effect| match effect {
            Event::Set(Fact::Granted { object, op: Op::Connect, .. }, _) => {
                Some((policy.objects.id(object)?, trigger.at))
            }
            _ => None,
        })
    });
    for (object, at) in granted.chain(public.map(|(id, it)| (id, it.at))).chain(triggered) {
        if !policy.objects[object].governs(Op::Connect) && !report.is_full() {
            let name = policy.objects.name(object);
            report.error(
                at,
                format!("object `{name}` does not govern its sockets, so anyone may connect"),
                "add `sockets = true` or `tcp` to the object, or remove `connect`",
            );
        }
    }
}

/// Of two domains, neither may take a part of the other's.
pub(crate) fn ports_are_claimed_once(policy: &Policy, report: &mut Report) {
    let (mut claimed, mut domains) = (BTreeMap::new(), BTreeMap::new());
    for (id, object) in policy.objects.iter() {
        for (port, at) in &object.ports {
            let (ours, owner) = (policy.objects.name(id), *claimed.entry(*port).or_insert(id));
            let first = *domains.entry(port.number).or_insert(id);
            if claimed.len() > limits::PORTS {
                let message = format!("a policy has at most {} entries of `tcp`", limits::PORTS);
                return report.error(*at, message, "write networks in place of their hosts");
            } else if owner != id {
                let message = format!(
                    "objects `{}` and `{ours}` both claim {port}",
                    policy.objects.name(owner)
                );
                report.error(*at, message, "a port is in one object; remove one of them");
            } else if policy.objects[first].domain != object.domain {
                let message = format!(
                    "`{}` of another domain has port {} too",
                    policy.objects.name(first),
                    port.number
                );
                report.error(*at, message, "keep each port's number to one domain");
            }
        }
    }
}
