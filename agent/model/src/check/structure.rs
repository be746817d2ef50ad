//! Paths and the hierarchy.

use std::collections::HashMap;

use crate::load::Report;
use crate::policy::{Policy, RoleId};

pub fn paths_are_claimed_once(policy: &Policy, report: &mut Report) {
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

/// A depth-first search with its own stack, since a hierarchy may be very deep.
pub fn hierarchy_has_no_cycle(policy: &Policy, report: &mut Report) {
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
