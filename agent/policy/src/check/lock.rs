//! Locks that root could walk past, or that would shut everyone out.

use rbac_terms::{Authentication, Instant, Op, Report, Timeline};

use crate::signers::can_prove;
use crate::{BuiltIn, Circumstances, Entitlement, Policy, View};

pub(crate) fn binds_root(policy: &Policy, report: &mut Report) {
    let Some(lock) = &policy.lock else { return };
    for (id, role) in policy.roles.iter() {
        let gives_access = policy.admins.contains(&id) || !role.administers.is_empty();
        if gives_access && role.authenticate != Some(Authentication::Key) {
            let message = format!(
                "role `{}` can give access and needs no key, so root could take it as its user",
                policy.roles.name(id)
            );
            report.error(role.at, message, "add `authenticate = \"key\"`");
        }
    }
    if !policy.revalidate {
        let message = "with `revalidate = false`, root could use a file that another has opened";
        report.error(lock.at, message, "remove that setting, or the lock");
    }
}

/// Someone must be able to upgrade rbacd and the kernel.
pub(crate) fn can_be_maintained(view: &View, now: Instant, report: &mut Report) {
    let (view, policy) = (view.given(Circumstances::NONE), view.policy);
    let Some(lock) = &policy.lock else { return };
    let needed =
        [BuiltIn::Programs, BuiltIn::Kernel].into_iter().flat_map(|it| policy.built_in(it));
    for object in needed {
        let may_write = |person: rbac_terms::Person| {
            let holder = Entitlement::of(view, person);
            let mut roles = holder.activatable();
            roles.retain(|role, _| can_prove(&view, &holder.person, *role));
            let writes = |(role, held): (_, Timeline)| {
                view.allows(role, Op::Write, object).intersection(&held).first_from(now).is_some()
            };
            holder.in_force(roles).into_iter().any(writes)
        };
        let people = policy.everyone().map(|(person, _)| person);
        let mut people = people.filter(|it| !policy.services.contains_key(&it.name));
        if !people.any(may_write) {
            let name = policy.objects.name(object);
            let message =
                format!("nobody could maintain this host: no user can have `write` on `{name}`");
            let advice = "grant that to a role, assign it to a user, and list the user's `keys`";
            report.error(lock.at, message, advice);
        }
    }
}
