//! What one policy records, keeps and tells, and another does not.

use std::collections::BTreeMap;

use rbac_policy::Policy;
use rbac_terms::{Instant, Name, ObjectId, RoleId};

use super::LostSafeguard;

/// `formerly` has the old objects of each new one's files, and `renamed` the new name of an old role.
pub(super) fn lost(
    [old, new]: [&Policy; 2],
    formerly: &BTreeMap<ObjectId, Vec<ObjectId>>,
    renamed: impl Fn(RoleId) -> Name,
    now: Instant,
) -> Vec<LostSafeguard> {
    let (had, has) = (&old.evidence, &new.evidence);
    let unrecorded = formerly.iter().filter(|(object, before)| {
        !new.objects[**object].log_allowed && before.iter().any(|it| old.objects[*it].log_allowed)
    });
    let mut lost: Vec<String> = unrecorded
        .map(|(object, _)| format!("audit = \"all\" on {}", new.objects.name(*object)))
        .collect();
    if has.history.after(now, &new.zone) < had.history.after(now, &new.zone) {
        lost.push(format!("history of {}", had.history));
    }
    if !had.notify.is_empty() && had.notify != has.notify {
        lost.push(format!("notify by {}", had.notify.join(" ")));
    }
    let mut all: Vec<_> = lost
        .into_iter()
        .map(|safeguard| LostSafeguard { who: None, role: None, safeguard })
        .collect();
    let auditors = has.auditors.iter().map(|role| new.roles.name(*role).clone());
    all.extend(auditors.filter(|it| !had.auditors.iter().any(|role| renamed(*role) == *it)).map(
        |role| LostSafeguard {
            who: None,
            role: Some(role),
            safeguard: "not being one of `auditors`".into(),
        },
    ));
    all
}
