//! Objects and grants that add nothing.

use std::collections::BTreeSet;

use rbac_policy::{Grant, Policy, View};
use rbac_terms::{Event, Fact, Instant, Op, Report, Timeline};

pub fn on_no_object(policy: &Policy, report: &mut Report) {
    let by_trigger = policy.triggers.iter().flat_map(|trigger| &trigger.effects).filter_map(
        |effect| match effect {
            Event::Set(Fact::Granted { object, .. }, true) => policy.objects.id(object),
            _ => None,
        },
    );
    let granted: BTreeSet<_> = policy
        .roles
        .iter()
        .flat_map(|(_, role)| &role.grants)
        .map(|grant| grant.object)
        .chain(by_trigger)
        .collect();
    for (id, object) in policy
        .objects
        .iter()
        .filter(|(id, object)| !granted.contains(id) && object.public_ops().count() == 0)
    {
        let message = format!(
            "object `{}` is unused: no role is granted anything on it, so it is closed to everyone",
            policy.objects.name(id)
        );
        report.warn(object.at, message, "grant it to a role, or remove it");
    }
}

pub fn that_are_redundant(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    let anyone_is_confined = policy.everyone().any(|(_, subject)| subject.confined);
    for (id, role) in
        policy.roles.iter().filter(|(_, role)| role.level.is_none() && !role.grants.is_empty())
    {
        let (mut juniors, enabled) = (view.inherited(id), view.enabled(id));
        juniors.remove(&id);
        for (index, grant) in role.grants.iter().enumerate() {
            let is_covered_by = |other: &Timeline| {
                let needed = view.open(grant.when).intersection(&enabled);
                needed.first_from(now).is_some() && needed.without(other).first_from(now).is_none()
            };
            let gives_it = |other: &&Grant| {
                other.object == grant.object
                    && other.holds_in(Some(grant.only))
                    && grant.op.allowed_by().any(|op| op == other.op)
            };
            let earlier =
                role.grants[..index].iter().rev().take_while(|it| it.object == grant.object);
            let wider = role.grants_on(grant.object).iter().filter(|it| it.op != grant.op);
            let source = if !anyone_is_confined
                && view.given(grant.only).is_public(grant.op, grant.object)
            {
                "the object lists it as public".to_owned()
            } else if let Some(other) =
                earlier.chain(wider).filter(gives_it).find(|it| is_covered_by(&view.open(it.when)))
            {
                format!("the role's other grant of {} gives it", other.op)
            } else if let Some((junior, _)) = juniors.iter().find(|(junior, inherited)| {
                is_covered_by(&inherited.intersection(&view.given(grant.only).allows(
                    **junior,
                    grant.op,
                    grant.object,
                )))
            }) {
                format!("it inherits that from `{}`", policy.roles.name(*junior))
            } else {
                continue;
            };
            let message = format!(
                "the grant of {} on `{}` to `{}` is redundant: {source}",
                grant.op,
                policy.objects.name(grant.object),
                policy.roles.name(id)
            );
            report.warn(grant.at, message, "remove it");
        }
    }
}

pub fn to_append_without_revalidation(policy: &Policy, report: &mut Report) {
    let grants = policy.roles.iter().flat_map(|(_, role)| &role.grants);
    for grant in grants.filter(|grant| !policy.revalidate && grant.op == Op::Append).take(1) {
        report.warn(
            grant.at,
            "with `revalidate = false`, `append` cannot stop every way of overwriting",
            "remove `revalidate = false`",
        );
    }
}
