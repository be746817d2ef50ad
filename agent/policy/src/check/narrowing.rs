//! Narrower grants that would give more than they seem to.

use std::collections::BTreeSet;

use rbac_terms::{Mode, Op, Report};

use crate::{Grant, Policy};

pub(crate) fn holds(policy: &Policy, report: &mut Report) {
    let granted = policy.roles.iter().flat_map(|(_, role)| &role.grants);
    let public = policy.objects.iter().flat_map(|(_, object)| &object.partly_public);
    let mut told = BTreeSet::new();
    for grant in granted.chain(public) {
        if let Some((message, advice)) =
            fault_in(policy, grant).filter(|it| told.insert(it.0.clone()))
        {
            report.error(grant.at, message, advice);
        }
    }
}

fn fault_in(
    policy: &Policy,
    Grant { object, only, op, .. }: &Grant,
) -> Option<(String, &'static str)> {
    let (name, governed) = (policy.objects.name(*object), &policy.objects[*object]);
    if only.is_owner && *op == Op::Connect && !governed.sockets {
        return Some((format!("the ports of `{name}` have no owner"), "remove `owner`"));
    }
    let (tools, binaries) =
        only.program.map(|it| (policy.objects.name(it), &policy.objects[it]))?;
    // Anyone could put a program of their own there.
    let changes = |op: Op| op == Op::Write || op.is_part_of_write();
    let is_open = binaries.public.iter().copied().any(changes)
        || binaries.partly_public.iter().any(|it| changes(it.op) && it.only.program.is_none());
    if is_open {
        Some((
            format!("`using` names `{tools}`, which anyone may write"),
            "leave only `read` and `execute` public there",
        ))
    } else if binaries.mode == Mode::Audit && governed.mode == Mode::Enforce {
        let message =
            format!("`{name}` is enforced and `{tools}` is not, so anyone may put a program there");
        Some((message, "enforce both, or neither"))
    } else {
        None
    }
}
