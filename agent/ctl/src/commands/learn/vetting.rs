//! Loads a proposal together with the policy, and leaves out what the loader refuses. So there is no
//! second copy here of the loader's rules.

use rbac_host::zones::HostZones;
use rbac_terms::{Diagnostic, Instant, Name, Severity, Snapshot};

use super::earlier::Earlier;
use super::proposal::{Ops, Proposal, listed};
use super::spelling::{mentioned, quoted};

const NEW_FILE: &str = "(learned)";
/// Each trial loads the whole policy. What is still undecided after this many is left out.
const TRIALS: usize = 200;

#[derive(Clone)]
enum Item {
    File { object: Name, path: String },
    Path { object: Name, path: String },
    Program { object: Name, path: String },
    Role { user: Name, role: Name },
    Service { unit: Name, role: Name },
    Grant { role: Name, object: Name, ops: Ops },
}

struct Vetting<'a> {
    policy: &'a Snapshot,
    earlier: &'a Earlier,
    now: Instant,
    /// What is wrong with the policy alone, as it can be after time has passed.
    known: Vec<String>,
    trials: usize,
    accepted: Proposal,
}

pub fn keep_what_loads(
    proposal: Proposal,
    policy: &Snapshot,
    earlier: &Earlier,
    now: Instant,
) -> Proposal {
    let items = items_of(&proposal);
    let accepted = Proposal {
        using: proposal.using,
        notes: proposal.notes,
        unsolved: proposal.unsolved,
        ..Proposal::default()
    };
    let mut vetting = Vetting { policy, earlier, now, known: Vec::new(), trials: 0, accepted };
    if !items.is_empty() {
        vetting.known = vetting.errors(&Proposal::default());
        vetting.admit(&items);
    }
    vetting.accepted
}

impl Vetting<'_> {
    fn admit(&mut self, items: &[Item]) {
        let mut trial = self.accepted.clone();
        items.iter().cloned().for_each(|item| item.add_to(&mut trial));
        self.trials += 1;
        let Some(fault) = self.errors(&trial).into_iter().find(|it| !self.known.contains(it))
        else {
            self.accepted = trial;
            return;
        };
        if items.len() > 1 && self.trials < TRIALS {
            let (first, second) = items.split_at(items.len() / 2);
            self.admit(first);
            return self.admit(second);
        }
        for item in items {
            let note = format!(
                "Left out, since the policy would not load: {} ({fault}).",
                item.describe()
            );
            self.accepted.give_up(note);
        }
    }

    fn errors(&self, proposal: &Proposal) -> Vec<String> {
        let path = self.earlier.path.as_deref().unwrap_or(NEW_FILE);
        let files = self.policy.clone().with_file(path, &proposal.toml(self.earlier));
        let also = self.earlier.path.is_none().then_some(NEW_FILE);
        let loaded = rbac_policy::load::restore(&files, also, &HostZones::default(), self.now);
        let found: Vec<Diagnostic> =
            loaded.map_or_else(|faults| faults, |it| it.report.diagnostics());
        found.into_iter().filter(|it| it.severity == Severity::Error).map(|it| it.message).collect()
    }
}

/// Each comes after those that it names.
fn items_of(proposal: &Proposal) -> Vec<Item> {
    let Proposal { grants, new_roles, new_services, new_objects, new_paths, new_programs, .. } =
        proposal.clone();
    let mut items = Vec::new();
    for (object, paths) in new_paths {
        items.extend(paths.into_iter().map(|path| Item::Path { object: object.clone(), path }));
    }
    for (object, paths) in new_objects {
        items.extend(paths.into_iter().map(|path| Item::File { object: object.clone(), path }));
    }
    items.extend(new_programs.into_iter().map(|(object, path)| Item::Program { object, path }));
    items.extend(new_roles.into_iter().map(|(user, role)| Item::Role { user, role }));
    items.extend(new_services.into_iter().map(|(unit, role)| Item::Service { unit, role }));
    for (role, objects) in grants {
        let grant = |(object, ops)| Item::Grant { role: role.clone(), object, ops };
        items.extend(objects.into_iter().map(grant));
    }
    items
}

impl Item {
    fn add_to(self, proposal: &mut Proposal) {
        match self {
            Self::File { object, path } => {
                proposal.new_objects.entry(object).or_default().push(path)
            }
            Self::Path { object, path } => {
                _ = proposal.new_paths.entry(object).or_default().insert(path)
            }
            Self::Program { object, path } => _ = proposal.new_programs.insert(object, path),
            Self::Role { user, role } => _ = proposal.new_roles.insert(user, role),
            Self::Service { unit, role } => _ = proposal.new_services.insert(unit, role),
            Self::Grant { role, object, ops } => proposal.grant(role, object, ops),
        }
    }

    fn describe(&self) -> String {
        match self {
            Self::File { object, path }
            | Self::Path { object, path }
            | Self::Program { object, path } => {
                format!("the path {} of `{object}`", quoted(path))
            }
            Self::Role { user: name, .. } | Self::Service { unit: name, .. } => {
                format!("a role for {}", mentioned(name))
            }
            Self::Grant { role, object, ops } => {
                format!("{} on `{object}` for `{role}`", listed(ops))
            }
        }
    }
}
