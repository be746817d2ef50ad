//! Grants that many people need, and all through one program.

use std::collections::{BTreeMap, BTreeSet};

use rbac_policy::Policy;
use rbac_protocol::observations::Observations;
use rbac_terms::{Name, Op};

use super::proposal::{Proposal, unused_name};
use super::spelling::{check_path, quoted};

const MANY_USERS: usize = 3;

/// Holds the proposal's grants on such an object to that program, which gets an object if it has none.
pub fn narrow(policy: &Policy, observations: &Observations, proposal: &mut Proposal) {
    // A record that was lost may have been another program's.
    if observations.thinned.is_some() || observations.missed.is_some() {
        return;
    }
    let mut seen: BTreeMap<&Name, (BTreeSet<Option<&str>>, BTreeSet<u32>)> = BTreeMap::new();
    for (it, _) in observations.seen.iter().filter(|it| it.0.obstacle.is_none()) {
        let Some(object) = &it.access.object else { continue };
        let (programs, users) = seen.entry(object).or_default();
        // What a program runs is that program no more.
        programs.insert(it.program.as_deref().filter(|_| !it.access.ops.contains(&Op::Execute)));
        users.insert(it.access.uid);
    }
    for (object, (programs, users)) in seen {
        let is_granted = proposal.grants.values().any(|it| it.contains_key(object));
        let sole = programs.first().copied().flatten().filter(|_| programs.len() == 1);
        if let Some(path) = sole.filter(|_| is_granted && users.len() >= MANY_USERS)
            && let Some(tool) = object_for(policy, path, proposal)
        {
            proposal.notes.insert(format!(
                "{} people used `{object}`, all with {}, so its grants hold only for that program. Upgrading it takes `write` on `{tool}`.",
                users.len(),
                quoted(path)
            ));
            proposal.using.insert(object.clone(), tool);
        }
    }
}

/// `None` if it would be no narrower, or take the file out of a wider object.
fn object_for(policy: &Policy, path: &str, proposal: &mut Proposal) -> Option<Name> {
    if !path.starts_with('/')
        || check_path(path).is_err()
        || rbac_analysis::lint::is_interpreter(path)
    {
        return None;
    }
    if let Some(id) = policy.object_at(path) {
        let is_its_own = policy.objects[id].paths.iter().any(|it| it.0 == path)
            && !policy.objects[id].is_public(Op::Write);
        return is_its_own.then(|| policy.objects.name(id).clone());
    }
    let known = proposal.new_programs.iter().find(|it| it.1 == path).map(|it| it.0.clone());
    let name = known.unwrap_or_else(|| {
        let stem = path
            .rsplit('/')
            .next()
            .unwrap_or_default()
            .replace(|it: char| !it.is_ascii_alphanumeric(), "-");
        let is_taken =
            |it: &str| policy.objects.id(it).is_some() || proposal.new_programs.contains_key(it);
        unused_name(&format!("program-{stem}"), is_taken)
    });
    proposal.new_programs.insert(name.clone(), path.into());
    Some(name)
}
