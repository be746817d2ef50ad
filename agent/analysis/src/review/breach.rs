//! What someone who controls one domain can reach in the others.

use std::collections::BTreeMap;

use rbac_policy::delegation::roles_given;
use rbac_policy::{Entitlement, Label, Override, Policy, Roles, View, add_carriers, only};
use rbac_terms::{DomainId, Fact, Instant, ObjectId, Op, RoleId, Timeline};

use super::access::{Access, allowed_to, granted_to};

pub struct Reach {
    pub access: Access,
    /// The roles whose own grants give each part of it.
    pub through: BTreeMap<(ObjectId, Op), Vec<RoleId>>,
}

/// They can enable any of the domain's roles, and give anyone those and any label that it holds. No
/// separation of duty stops them, since they can spread roles over several accounts.
pub fn reach_from(view: &View, domain: DomainId) -> Reach {
    let policy = view.policy;
    let mut assigned = controlled_from(view, domain);
    let mut overrides = view.overrides.cloned().unwrap_or_default();
    for role in assigned.keys() {
        let (since, until) = (Instant::MIN, Instant::MAX);
        let enabling =
            Override { value: true, priority: i64::MAX, since, until, ..Override::default() };
        overrides.insert(Fact::Enabled { role: policy.roles.name(*role).clone() }, vec![enabling]);
    }
    let held = &policy.ratings[domain.0].holds;
    for level in held.iter().flat_map(|it| &policy.levels[it.level].dominates) {
        assigned.extend(
            [policy.levels[*level].read, policy.levels[*level].write].into_iter().flat_map(only),
        );
    }

    let view = View { overrides: Some(&overrides), ..*view };
    let holder = Entitlement::of_roles(view, assigned);
    let mut roles = holder.in_force(holder.activatable());
    let is_cleared = |label: &Label| held.iter().any(|it| policy.dominates(it, label));
    add_carriers(policy, &mut roles, |label| [is_cleared(label); 2]);

    if let Some(admin) =
        policy.admins.iter().find(|it| roles.get(it).is_some_and(|it| !it.is_never()))
    {
        return everything_outside(policy, domain, *admin);
    }

    let mut access = allowed_to(&view, roles.clone(), false);
    access.retain(|(object, _), _| policy.objects[*object].domain != domain);
    let mut through: BTreeMap<_, Vec<RoleId>> = BTreeMap::new();
    for (role, during) in roles {
        let granted = granted_to(&view, &Roles::from([(role, during)])).into_keys();
        granted
            .filter(|key| access.contains_key(key))
            .for_each(|key| through.entry(key).or_default().push(role));
    }
    Reach { access, through }
}

/// The domain's own roles, and all that a delegation which they lead to can give.
fn controlled_from(view: &View, domain: DomainId) -> Roles {
    let policy = view.policy;
    let own = policy.roles.iter().filter(|(_, it)| it.domain == domain && it.level.is_none());
    let mut roles: Roles = own.map(|(id, _)| (id, Timeline::always())).collect();
    let mut unused: Vec<_> = policy.delegations().collect();
    while !unused.is_empty() {
        let reached = view.reachable(roles.clone());
        let used: Vec<_> = unused.extract_if(.., |it| reached.contains_key(&it.role)).collect();
        if used.is_empty() {
            break;
        }
        roles.extend(used.into_iter().flat_map(|it| roles_given(view, it)));
    }
    roles
}

/// An administrator can grant anything.
fn everything_outside(policy: &Policy, domain: DomainId, admin: RoleId) -> Reach {
    let others = policy.objects.iter().filter(|(_, object)| object.domain != domain);
    let keys = others.flat_map(|(id, object)| {
        Op::EVERY.into_iter().filter(|op| object.governs(*op)).map(move |op| (id, op))
    });
    let (access, through) = keys.map(|key| ((key, Timeline::always()), (key, vec![admin]))).unzip();
    Reach { access, through }
}
