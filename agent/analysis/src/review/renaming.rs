//! Which roles and permissions of one policy another has under new names.

use std::collections::{BTreeMap, BTreeSet};

use rbac_policy::Policy;
use rbac_terms::{Name, ObjectId, Op, RoleId};

/// `formerly` has the old objects whose files each new object holds. A role has been renamed if its
/// name has gone, and a new one has grants on just the same files; one with the same users comes first.
pub fn renamed(
    old: &Policy,
    new: &Policy,
    formerly: &BTreeMap<ObjectId, Vec<ObjectId>>,
) -> BTreeMap<Name, Name> {
    let mut successors = BTreeMap::new();
    for (after, befores) in
        formerly.iter().filter(|(it, _)| old.objects.id(new.objects.name(**it)).is_none())
    {
        let gone = befores.iter().filter(|it| new.objects.id(old.objects.name(**it)).is_none());
        gone.for_each(|before| {
            successors.entry(*before).or_insert_with(BTreeSet::new).extend([*after])
        });
    }
    let successor = |before: ObjectId| match successors.get(&before) {
        Some(all) => all.first().copied().filter(|_| all.len() == 1),
        None => new.objects.id(old.objects.name(before)),
    };
    let mut names = BTreeMap::new();
    for (op, before) in old.ssd.iter().flat_map(|ssd| &ssd.permissions) {
        let after = successor(*before).map(|after| new.permission_name((*op, after)).into());
        names.extend(after.map(|after| (old.permission_name((*op, *before)).into(), after)));
    }

    let mut fresh: BTreeMap<BTreeSet<(Option<ObjectId>, Op)>, Vec<RoleId>> = BTreeMap::new();
    for (id, role) in new.roles.iter().filter(|(id, _)| old.roles.id(new.roles.name(*id)).is_none())
    {
        fresh
            .entry(role.grants.iter().map(|it| (Some(it.object), it.op)).collect())
            .or_default()
            .push(id);
    }
    let [old_users, new_users] = [old, new].map(users_by_role);
    for (id, role) in old.roles.iter().filter(|(id, _)| new.roles.id(old.roles.name(*id)).is_none())
    {
        let grants = role.grants.iter().map(|it| (successor(it.object), it.op)).collect();
        let Some(alike) = fresh.get_mut(&grants) else { continue };
        let same_users = alike.iter().position(|it| new_users.get(it) == old_users.get(&id));
        if let Some(index) =
            same_users.or((!role.grants.is_empty() && !alike.is_empty()).then_some(0))
        {
            names.insert(old.roles.name(id).clone(), new.roles.name(alike.remove(index)).clone());
        }
    }
    names
}

fn users_by_role(policy: &Policy) -> BTreeMap<RoleId, BTreeSet<String>> {
    let mut users: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for (person, subject) in policy.everyone() {
        subject
            .assignments
            .iter()
            .for_each(|it| _ = users.entry(it.role).or_default().insert(person.label()));
    }
    users
}
