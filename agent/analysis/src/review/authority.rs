//! The keys, the approvers and the delegations that one policy adds to another.

use rbac_policy::{Delegation, Entitlement, Policy, View};
use rbac_terms::{Instant, Name, Person, RoleId, Timeline};

use super::LostSafeguard;
use super::diff::everyone_in;

/// A new key lets its holder be that user, and with the last one goes the need to sign approvals.
pub(super) fn of_keys(old: &Policy, new: &Policy) -> Vec<LostSafeguard> {
    let mut all = Vec::new();
    for user in old.users.keys() {
        let (had, has) = (old.keys_of(user), new.keys_of(user));
        let is_known = |key| had.iter().any(|it| it.key.is_as_lax_as(key));
        let added = has.iter().map(|it| &it.key).filter(|key| !is_known(key));
        let added = added.map(|key| format!("not accepting the key {}", key.fingerprint));
        let unsigned = !had.is_empty() && has.is_empty() && new.users.contains_key(user);
        all.extend(added.chain(unsigned.then(|| "signing approvals".into())).map(|safeguard| {
            LostSafeguard { who: Some(Person::named(user)), role: None, safeguard }
        }));
    }
    all
}

/// `renamed` gives the new name of an old role.
pub(super) fn of_delegations(
    [old, new]: [&Policy; 2],
    renamed: impl Fn(RoleId) -> Name,
    now: Instant,
) -> Vec<LostSafeguard> {
    let includes = |had: &Delegation, has: &Delegation| {
        let has_roles = |had: &[RoleId], has: &[RoleId]| {
            has.iter().all(|role| had.iter().any(|it| renamed(*it) == *new.roles.name(*role)))
        };
        let end = |it: &Delegation| it.longest.map_or(Instant::MAX, |it| it.after(now, &new.zone));
        let (named, names) = (had.subjects(), has.subjects());
        let has_subjects = (named.is_empty() && has.users.is_empty())
            || (!names.is_empty() && names.iter().all(|it| named.contains(it)));
        has_roles(&had.assign, &has.assign)
            && has_roles(&had.enable, &has.enable)
            && has_roles(&had.gain, &has.gain)
            && has.events.iter().all(|it| had.raises(old, it))
            && has_subjects
            && end(had) >= end(has)
    };
    let is_wider = |has: &&Delegation| {
        let mut before =
            old.delegations().filter(|it| renamed(it.role) == *new.roles.name(has.role));
        !before.any(|had| includes(had, has))
    };
    let row = |has: &Delegation| LostSafeguard {
        who: None,
        role: Some(new.roles.name(has.role).clone()),
        safeguard: format!("not being able to {}", has.describe(new)),
    };
    new.delegations().filter(is_wider).map(row).collect()
}

/// Each person who can now approve a role, or is spared its approval, at a time when they were not.
pub(super) fn of_approvers(
    [old, new]: [&View; 2],
    renamed: impl Fn(RoleId) -> Name,
) -> Vec<LostSafeguard> {
    let needs_approval = |view: &View, role: RoleId| view.policy.roles[role].approval.is_some();
    let pairs = old
        .policy
        .roles
        .iter()
        .filter_map(|(had, _)| Some((had, new.policy.roles.id(&renamed(had))?)));
    let pairs: Vec<_> =
        pairs.filter(|(had, has)| needs_approval(old, *had) && needs_approval(new, *has)).collect();
    let mut all = Vec::new();
    for person in if pairs.is_empty() { Vec::new() } else { everyone_in([old, new]).collect() } {
        let [before, after] = [old, new].map(|view| {
            let holder = Entitlement::of(*view, person.clone());
            (view, holder.in_force(holder.activatable()))
        });
        let powers = |(view, usable): &(&View, rbac_policy::Roles), role: RoleId| {
            let by = view.policy.roles[role].approval.iter().flat_map(|it| &it.by);
            let approves =
                by.filter_map(|it| usable.get(it)).fold(Timeline::never(), |all, it| all.union(it));
            [
                approves,
                view.spared(&person, role)
                    .intersection(&usable.get(&role).cloned().unwrap_or_default()),
            ]
        };
        for (had, has) in &pairs {
            let gains = powers(&before, *had).into_iter().zip(powers(&after, *has));
            for ((then, now), words) in
                gains.zip(["not being able to approve it", "not being spared its approval"])
            {
                if !now.without(&then).intersection(&new.calendar.range().into()).is_never() {
                    let role = Some(new.policy.roles.name(*has).clone());
                    all.push(LostSafeguard {
                        who: Some(person.clone()),
                        role,
                        safeguard: words.into(),
                    });
                }
            }
        }
    }
    all
}
