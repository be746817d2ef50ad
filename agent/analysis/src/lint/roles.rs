//! Roles, windows and constraints that cannot do what they seem to.

use std::collections::BTreeSet;

use rbac_policy::constraints::{breaches, breaches_within, first_known};
use rbac_policy::{Policy, Roles, View, only};
use rbac_terms::{Event, Fact, Instant, Report, RoleId, ScheduleId};

pub fn windows_that_never_open(view: &View, now: Instant, report: &mut Report) {
    for (index, schedule) in view.policy.schedules.iter().enumerate() {
        // Nearly all open within a month, which is much less to expand.
        let month = rbac_terms::Interval::new(now, now.plus(32 * rbac_terms::DAY));
        if schedule.rule.expand(month).first_from(now).is_none()
            && view.open(Some(ScheduleId(index))).first_from(now).is_none()
        {
            report.warn(
                schedule.at,
                format!("the window `{}` never opens again", schedule.label),
                "correct its days and dates, or remove what depends on it",
            );
        }
    }
}

pub fn that_nobody_can_activate(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    let (mut authorized, mut usable) = (BTreeSet::new(), BTreeSet::new());
    for (person, subject) in policy.everyone() {
        let assigned = view.assigned_roles(&person);
        let reachable = view.reachable(assigned.clone());
        for role in subject
            .defaults
            .iter()
            .filter(|role| !reachable.contains_key(role) && policy.groups.is_empty())
        {
            let message = format!(
                "`{}` is a default role of {}, who is not assigned it",
                policy.roles.name(*role),
                person.describe()
            );
            report.warn(subject.at, message, "add it to `roles`");
        }
        if !reachable.keys().all(|role| usable.contains(role)) {
            usable.extend(
                view.usable(assigned)
                    .into_iter()
                    .filter(|(_, it)| it.first_from(now).is_some())
                    .map(|(role, _)| role),
            );
        }
        authorized.extend(reachable.into_keys());
    }
    let by_trigger = policy.triggers.iter().flat_map(|trigger| &trigger.effects).filter_map(
        |effect| match effect {
            Event::Set(fact @ (Fact::Assigned { .. } | Fact::Enabled { .. }), true) => {
                policy.roles.id(fact.role())
            }
            _ => None,
        },
    );
    let by_delegate = policy.delegations().flat_map(|it| it.assign.iter().chain(&it.enable));
    usable.extend(
        by_trigger
            .chain(by_delegate.copied())
            .flat_map(|role| view.reachable(only(role)).into_keys()),
    );

    for (id, role) in policy.roles.iter().filter(|(_, role)| role.level.is_none()) {
        let limits = [role.shared_limits(), role.default_limits()].concat();
        let (why, advice) = if let Some(rule) = self_conflict(view, id, now) {
            (
                format!("what it inherits breaks {rule}"),
                "make one of its juniors `kind = \"activate\"`",
            )
        } else if limits.iter().any(|it| it.when.is_none() && it.amounts.is_zero()) {
            ("a limit of it is 0".into(), "raise the limit")
        } else if usable.contains(&id) {
            continue;
        } else if !authorized.contains(&id) {
            (
                "nobody is assigned it or a senior of it".into(),
                "assign it here, or with `rbacctl assign`",
            )
        } else if !role.enabled {
            (
                "it is disabled, and no trigger enables it".into(),
                "enable it here, or with `rbacctl enable`",
            )
        } else {
            (
                "its window, its assignments' and its seniors' are never open together".into(),
                "make the windows overlap",
            )
        };
        report.warn(
            role.at,
            format!("nobody can activate role `{}`: {why}", policy.roles.name(id)),
            advice,
        );
    }
}

/// A constraint that the role breaks all by itself, at all times.
fn self_conflict(view: &View, role: RoleId, now: Instant) -> Option<String> {
    let policy = view.policy;
    if policy.dsd.is_empty() && policy.ssd.is_empty() && policy.walls.is_empty() {
        return None;
    }
    let contained = view.contained(only(role));
    let mut found = breaches_within(view, &contained).into_iter().chain(breaches(
        view,
        &policy.ssd,
        &contained,
    ));
    let always =
        found.find(|it| first_known(view, &it.during.complement(), now).is_none())?.constraint;
    let kinds = [("DSD", &policy.dsd), ("SSD", &policy.ssd), ("the wall", &policy.walls)];
    let (kind, _) = kinds.iter().find(|(_, all)| all.iter().any(|it| std::ptr::eq(it, always)))?;
    Some(always.describe(kind, policy))
}

/// Default roles that a DSD keeps apart, and roles that break one by themselves in its window.
pub fn that_a_dsd_will_end(view: &View, now: Instant, report: &mut Report) {
    let policy = view.policy;
    let mut warn = |at, who: String, active: Roles, advice: &str| {
        for breach in breaches(view, &policy.dsd, &view.contained(active)) {
            if let Some(from) = first_known(view, &breach.during, now) {
                let message = format!(
                    "{who} will break {} from {}",
                    breach.constraint.describe("DSD", policy),
                    from.display(&policy.zone)
                );
                report.warn(at, message, advice);
            }
        }
    };
    for (id, role) in policy
        .roles
        .iter()
        .filter(|(id, _)| !policy.dsd.is_empty() && self_conflict(view, *id, now).is_none())
    {
        let active = Roles::from([(id, view.enabled(id))]);
        warn(
            role.at,
            format!("what `{}` inherits", policy.roles.name(id)),
            active,
            "it cannot be active then; make a junior `kind = \"activate\"`",
        );
    }
    for (person, subject) in
        policy.everyone().filter(|(_, it)| !policy.dsd.is_empty() && it.defaults.len() > 1)
    {
        let mut active = view.activatable(&person);
        active.retain(|role, _| subject.defaults.contains(role));
        warn(
            subject.at,
            format!("the default roles of {}", person.describe()),
            active,
            "the later one will give way; remove one from `default`",
        );
    }
}

pub fn under_a_pointless_dsd(policy: &Policy, report: &mut Report) {
    for dsd in &policy.dsd {
        // Any n of the DSD's roles include enough of the SSD's.
        let covering = policy.ssd.iter().find(|ssd| {
            let outside = dsd.roles.iter().filter(|role| !ssd.roles.contains(role)).count();
            let lasts_as_long = ssd.when.is_none() || ssd.when == dsd.when;
            // A user can be given one role and then another within a DSD's period.
            lasts_as_long && !ssd.on_enabling && dsd.per.is_none() && dsd.n >= ssd.n + outside
        });
        if let Some(ssd) = covering {
            let message = format!(
                "{} is pointless: {} already rules it out",
                dsd.describe("DSD", policy),
                ssd.describe("SSD", policy)
            );
            report.warn(dsd.at, message, "remove one of the two");
        }
    }
}

pub fn that_a_service_cannot_ask_for(policy: &Policy, report: &mut Report) {
    for (name, service) in &policy.services {
        for it in &service.assignments {
            let (role, rules) = (policy.roles.name(it.role), &policy.roles[it.role]);
            let needed = rules
                .approval
                .as_ref()
                .map(|_| "approval")
                .or(rules.reason.as_ref().map(|_| "a reason"));
            let Some(needed) = needed else { continue };
            let message = format!("`{role}` needs {needed}, so {name} starts without it");
            report.warn(it.at, message, "give the service a role of its own");
        }
    }
}
