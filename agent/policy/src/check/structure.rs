//! Paths, zones and the hierarchy.

use std::collections::HashMap;

use rbac_terms::{Report, RoleId};

use crate::{PathIndex, Policy};

pub(crate) fn paths_are_claimed_once(policy: &Policy, report: &mut Report) {
    let mut claimed = HashMap::new();
    for (id, object) in policy.objects.iter() {
        for (path, at) in &object.paths {
            let (owner, first) = *claimed.entry(path).or_insert((id, *at));
            if owner != id && !report.is_full() {
                let (ours, theirs) = (policy.objects.name(id), policy.objects.name(owner));
                let message = format!("objects `{theirs}` and `{ours}` both claim {path}");
                let advice = format!(
                    "a file is in one object; remove the path here or at {}",
                    report.position(first)
                );
                report.error(*at, message, advice);
            }
        }
    }
}

/// Refuses a path inside another domain's object, because the deeper path would silently take those
/// files from that domain.
pub(crate) fn domains_do_not_overlap(policy: &Policy, report: &mut Report) {
    let claims = PathIndex::of(policy);
    for (id, object) in policy.objects.iter().filter(|_| policy.domains.len() > 1) {
        for (path, at) in &object.paths {
            let above = std::path::Path::new(path)
                .parent()
                .and_then(|parent| claims.object_at(parent.to_str()?));
            if let Some(outer) =
                above.filter(|outer| policy.objects[*outer].domain != object.domain)
            {
                let (ours, theirs) = (policy.objects.name(id), policy.objects.name(outer));
                let message = format!(
                    "domains claim overlapping paths: {path} of `{ours}` lies within `{theirs}`, which breaks the principle of autonomy"
                );
                report.error(*at, message, "give each domain its own directories");
            }
        }
    }
}

/// A depth-first search with its own stack, since a hierarchy may be very deep.
pub(crate) fn hierarchy_has_no_cycle(policy: &Policy, report: &mut Report) {
    #[derive(Clone, Copy, PartialEq)]
    enum Mark {
        Unseen,
        OnPath,
        Done,
    }
    let mut marks = vec![Mark::Unseen; policy.roles.len()];
    for (root, _) in policy.roles.iter() {
        let mut path: Vec<(RoleId, usize)> = Vec::new();
        if marks[root.0] == Mark::Unseen {
            path.push((root, 0));
        }
        while let Some((role, next)) = path.last_mut() {
            marks[role.0] = Mark::OnPath;
            let Some(edge) = policy.roles[*role].juniors.get(*next) else {
                marks[role.0] = Mark::Done;
                path.pop();
                continue;
            };
            *next += 1;
            match marks[edge.junior.0] {
                // Two domains may declare their roles equal.
                _ if edge.mapping.is_some() => {}
                Mark::Unseen => path.push((edge.junior, 0)),
                Mark::OnPath if !report.is_full() => {
                    let cycle =
                        path.iter().map(|(role, _)| *role).skip_while(|role| *role != edge.junior);
                    let names: Vec<&str> =
                        cycle.chain([edge.junior]).map(|role| &**policy.roles.name(role)).collect();
                    let message = format!("the role hierarchy has a cycle: {}", names.join(" -> "));
                    report.error(edge.at, message, "remove one of these juniors");
                }
                Mark::OnPath | Mark::Done => {}
            }
        }
    }
}

/// Read in UTC instead, a window would open at the wrong time.
pub(crate) fn schedules_have_a_zone(policy: &Policy, report: &mut Report) {
    let local = &policy.used_zones.local;
    if local.is_unknown()
        && let Some(schedule) = policy.schedules.iter().find(|one| one.rule.uses_zone(local))
    {
        let message = "this schedule is in the host's time zone, which cannot be read";
        report.error(schedule.at, message, "repair /etc/localtime, or set `timezone`");
    }
}
