//! What roles, people and sessions are allowed.

use std::collections::{BTreeMap, BTreeSet};

use rbac_engine::{Engine, Session};
use rbac_policy::constraints::{breaches_within, standing_breaches};
use rbac_policy::{
    Categories, Entitlement, Policy, Roles, View, apply_categories, only, pair_levels,
};
use rbac_terms::{Fact, ObjectId, Op, Person, RoleId, Timeline};

/// When each operation is allowed on each object. `append` and `create` are there wherever `write` is.
pub type Access = BTreeMap<(ObjectId, Op), Timeline>;

/// The users and services that the policy or an event names, then the groups. A user's groups are left out,
/// since each has its own entry.
pub fn people(engine: &Engine) -> Vec<Person> {
    let by_event = engine.state().overrides.standing().keys().filter_map(|fact| match fact {
        Fact::Assigned { user, .. } => Some(user),
        _ => None,
    });
    let users: BTreeSet<_> =
        engine.policy().individuals().map(|(name, _)| name).chain(by_event).collect();
    let groups = engine.policy().groups.keys().map(|name| Person::any_member_of(name));
    users.into_iter().map(|name| Person::named(name)).chain(groups).collect()
}

/// The grants of `roles` themselves.
pub fn granted_to(view: &View, roles: &Roles) -> Access {
    let mut access = Access::new();
    for (role, held) in roles {
        for (object, op) in view
            .granted_objects(*role)
            .into_iter()
            .flat_map(|object| Op::EVERY.map(|op| (object, op)))
            .filter(|(object, op)| view.policy.objects[*object].governs(*op))
        {
            let during = view.allows(*role, op, object).intersection(held);
            if !during.is_never() {
                let known = access.entry((object, op)).or_default();
                *known = known.union(&during);
            }
        }
    }
    access
}

/// What `roles` allow together. An object with a level and grants needs both to agree.
pub fn allowed_to(view: &View, roles: Roles, confined: bool) -> Access {
    let policy = view.policy;
    let (of_levels, ordinary): (Roles, Roles) =
        roles.into_iter().partition(|(role, _)| policy.roles[*role].level.is_some());
    let by_grant = granted_to(view, &ordinary);
    let by_level = with_connect(policy, granted_to(view, &of_levels)).into_iter().map(
        |((object, op), during)| {
            let rules = &policy.objects[object];
            let is_waived = !rules.needs_grant || (!confined && view.is_public(op, object));
            let granted = if is_waived {
                Timeline::always()
            } else {
                by_grant.get(&(object, op)).cloned().unwrap_or_default()
            };
            ((object, op), during.intersection(&granted))
        },
    );
    let mut access: Access = by_level.filter(|(_, during)| !during.is_never()).collect();
    access.extend(
        by_grant.into_iter().filter(|((object, _), _)| policy.objects[*object].level.is_none()),
    );
    access
}

/// Adds `connect` to what levels allow, where they allow both reading and writing.
fn with_connect(policy: &Policy, mut by_level: Access) -> Access {
    for (object, _) in policy.objects.iter().filter(|(_, object)| object.governs(Op::Connect)) {
        let both = Op::Connect.needs_of_level().try_fold(Timeline::always(), |all, op| {
            Some(all.intersection(by_level.get(&(object, op))?))
        });
        by_level.extend(both.map(|during| ((object, Op::Connect), during)));
    }
    by_level
}

/// When the person may activate each role, less the times when it would break a separation of
/// duty by itself, or has a limit of zero.
pub(super) fn open_to_holder(view: &View, holder: &Entitlement) -> Roles {
    let (policy, person) = (view.policy, &holder.person);
    let ssd = standing_breaches(view, holder);
    let mut roles = holder.activatable();
    for (role, during) in &mut roles {
        let limits =
            policy.roles[*role].shared_limits().into_iter().chain(policy.limits_of(person, *role));
        for limit in limits.filter(|it| it.amounts.is_zero()) {
            *during = during.without(&view.open(limit.when));
        }
        if ssd.is_empty() && policy.dsd.is_empty() && policy.walls.is_empty() {
            continue;
        }
        let contained = holder.contained(only(*role));
        let broken =
            ssd.iter().filter(|it| it.roles.iter().any(|it| contained.contains_key(it))).cloned();
        for breach in broken.chain(breaches_within(view, &contained)) {
            *during = during.without(&breach.during);
        }
    }
    pair_levels(policy, &mut roles);
    roles
}

pub(super) fn access_through(view: &View, holder: &Entitlement, active: Roles) -> Access {
    allowed_to(view, holder.in_force(active), view.policy.confines(&holder.person))
}

/// The grants that a role has or inherits while it is enabled.
pub fn granted_through(view: &View, role: RoleId) -> Access {
    let mut roles = view.in_force(Roles::from([(role, view.enabled(role))]));
    apply_categories(view.policy, &mut roles, &Categories::new());
    granted_to(view, &roles)
}

pub fn access_in(engine: &Engine, view: &View, session: &Session) -> Access {
    let mut roles = Roles::new();
    for hold in engine.holds(session) {
        let known = roles.entry(hold.role).or_default();
        *known = known.union(&hold.during.timeline.intersection(&Timeline::before(hold.expires)));
    }
    allowed_to(view, roles, session.confined)
}

/// What takes no role at all.
pub fn public_access(view: &View) -> Access {
    let unlevelled = view.policy.objects.iter().filter(|(_, object)| object.level.is_none());
    let public = unlevelled.flat_map(|(id, _)| {
        Op::EVERY.into_iter().filter(move |op| view.is_public(*op, id)).map(move |op| (id, op))
    });
    public.map(|key| (key, Timeline::always())).collect()
}

/// Leaves out `append` and `create` where they say no more than `write` does.
pub fn without_implied(access: &Access) -> impl Iterator<Item = (ObjectId, Op, &Timeline)> {
    let is_implied = |object, op: Op, during| {
        op.is_part_of_write() && access.get(&(object, Op::Write)) == Some(during)
    };
    access
        .iter()
        .filter(move |((object, op), during)| !is_implied(*object, *op, during))
        .map(|((object, op), during)| (*object, *op, during))
}
