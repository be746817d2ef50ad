//! `learn`: from what audit mode let through to a file that the policy can include.

mod spelling;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use rbac_host::accounts::Account;
use rbac_model::engine::Engine;
use rbac_model::load::limits::NAME_BYTES;
use rbac_model::policy::{Name, Op, Person};
use rbac_model::review;
use rbac_model::view::only;
use rbac_protocol::Request;
use rbac_protocol::reports::ObservedAccess;
use serde::Serialize;

use self::spelling::{check_account, check_path, comment, mentioned, quoted};
use super::{Context, policy};
use crate::cli::Source;
use crate::failure::{Outcome, YES};

type Ops = BTreeSet<Op>;

#[derive(Default, Serialize)]
struct Proposal {
    /// Role, then object.
    grants: BTreeMap<Name, BTreeMap<Name, Ops>>,
    /// For users who had no role active: a role of their own, active by default.
    new_roles: BTreeMap<Name, Name>,
    /// For files in no object that a confined session used.
    new_objects: BTreeMap<Name, Vec<String>>,
    notes: BTreeSet<String>,
}

pub fn learn(context: &Context, since: Option<String>) -> Outcome {
    let accesses: Vec<ObservedAccess> = context.client.call(Request::Lessons { since })?;
    let engine = policy::engine(context, &Source { policy: None, at: None })?;
    let proposal =
        Proposal::from(&engine, accesses, |uid| Some(Account::by_uid(uid).ok()??.person));
    context.out.report(&proposal, |proposal| context.out.lines(&proposal.toml()));
    Ok(YES)
}

impl Proposal {
    fn from(
        engine: &Engine,
        accesses: Vec<ObservedAccess>,
        person_of: impl Fn(u32) -> Option<Person>,
    ) -> Self {
        let mut proposal = Self::default();
        let mut people = BTreeMap::new();
        let mut loose: BTreeMap<String, BTreeMap<Name, Ops>> = BTreeMap::new();
        for access in accesses {
            let known = people.entry(access.uid).or_insert_with(|| person_of(access.uid));
            let Some(person) = known else {
                proposal
                    .notes
                    .insert(format!("uid {} has no account, so it can have no role.", access.uid));
                continue;
            };
            let ops = proposal.missing(engine, person, &access);
            if ops.is_empty() {
                continue;
            }
            let path = access.path.as_deref().unwrap_or_default();
            if access.object.is_none()
                && let Err(fault) = check_path(path)
            {
                let (user, path) = (mentioned(&person.name), quoted(path));
                proposal.notes.insert(format!("{user} used {path}, which is left out: {fault}."));
                continue;
            }
            let Some(role) = proposal.grantee(engine, person, &access) else { continue };
            match access.object {
                Some(object) => {
                    proposal.grants.entry(role).or_default().entry(object).or_default().extend(ops)
                }
                None => {
                    loose.entry(path.to_owned()).or_default().entry(role).or_default().extend(ops)
                }
            }
        }

        let mut alike: BTreeMap<BTreeMap<Name, Ops>, Vec<String>> = BTreeMap::new();
        loose.into_iter().for_each(|(path, needs)| alike.entry(needs).or_default().push(path));
        for (needs, paths) in alike {
            let name = unused_name("learned-files", |name| {
                engine.policy().objects.id(name).is_some()
                    || proposal.new_objects.contains_key(name)
            });
            needs.into_iter().for_each(|(role, ops)| {
                _ = proposal.grants.entry(role).or_default().insert(name.clone(), ops)
            });
            proposal.new_objects.insert(name, paths);
        }
        for ops in proposal
            .grants
            .values_mut()
            .flat_map(BTreeMap::values_mut)
            .filter(|ops| ops.contains(&Op::Write))
        {
            ops.remove(&Op::Append);
        }
        proposal
    }

    /// What the same session would lack under the policy as it is now, where a grant would help.
    fn missing(&mut self, engine: &Engine, person: &Person, access: &ObservedAccess) -> Ops {
        let (view, policy) = (engine.view(), engine.policy());
        let found = access
            .object
            .as_ref()
            .map(|name| policy.objects.id(name))
            .or_else(|| policy.object_at(access.path.as_ref()?).map(Some));
        let object = match found {
            None => return access.ops.iter().copied().collect(),
            Some(None) => return Ops::new(),
            Some(Some(object)) => object,
        };
        let (rules, name, user) =
            (&policy.objects[object], policy.objects.name(object), mentioned(&person.name));
        let named = access.roles.iter().filter_map(|role| policy.roles.id(role));
        let active =
            if access.roles.is_empty() { policy.defaults(person) } else { named.collect() };
        let had =
            review::granted_to(&view, &view.contained(active.into_iter().flat_map(only).collect()));
        let is_public = |op: &Op| !policy.confines(person) && rules.is_public(*op);
        let lacking: Ops = access
            .ops
            .iter()
            .copied()
            .filter(|op| !is_public(op) && !had.contains_key(&(object, *op)))
            .collect();

        if rules.level.is_some() {
            self.notes.insert(format!(
                "{user} used `{name}`, which has a level; clearances are not learned."
            ));
        } else if !access.in_session {
            self.notes.insert(format!("{user} used `{name}` in no session; start that program with `rbacctl run`, or by a login."));
        } else if lacking.is_empty() && !access.roles.is_empty() {
            self.notes.insert(format!(
                "{user} used `{name}` outside a window, or before the policy allowed it."
            ));
        }
        if rules.level.is_some() || access.object.is_none() { Ops::new() } else { lacking }
    }

    /// The active role that the fewest people have, or else a new one for this user alone.
    fn grantee(
        &mut self,
        engine: &Engine,
        person: &Person,
        access: &ObservedAccess,
    ) -> Option<Name> {
        let (view, policy) = (engine.view(), engine.policy());
        let active = access
            .roles
            .iter()
            .filter_map(|name| policy.roles.id(name))
            .filter(|role| policy.roles[*role].level.is_none());
        let breadth = |role: &_| {
            policy
                .everyone()
                .filter(|(other, _)| view.authorized(other).contains_key(role))
                .map(|(it, _)| if it.name.is_empty() { 1000 } else { 1 })
                .sum::<u64>()
        };
        if let Some(role) = active.min_by_key(breadth) {
            return Some(policy.roles.name(role).clone());
        }
        if let Err(fault) = check_account(&person.name) {
            self.notes.insert(format!("{} gets no role: {fault}.", quoted(&person.name)));
            return None;
        }
        let plain: String =
            person.name.chars().map(|c| if c.is_alphanumeric() { c } else { '-' }).collect();
        let stem = format!("learned-{plain}");
        // Leaves room for a number.
        let stem = &stem[..stem.floor_char_boundary(NAME_BYTES - 8)];
        let fresh = unused_name(stem, |name| {
            policy.roles.id(name).is_some() || self.new_roles.values().any(|it| &**it == name)
        });
        Some(self.new_roles.entry(person.name.clone()).or_insert(fresh).clone())
    }

    fn toml(&self) -> String {
        let list = |items: Vec<&str>| {
            format!("[{}]", items.into_iter().map(quoted).collect::<Vec<_>>().join(", "))
        };
        let mut text =
            "# What audit mode let through. Review it, then include it from the policy.\n"
                .to_owned();
        text.extend(self.notes.iter().map(|note| comment(note)));
        if self.grants.is_empty() {
            text.push_str("# No grant is missing.\n");
        }
        for (name, paths) in &self.new_objects {
            let paths: String = paths.iter().map(|path| format!("  {},\n", quoted(path))).collect();
            // Public, so that making an object of them takes nothing from anyone else.
            let _ = write!(
                text,
                "\n[objects.{name}]\npublic = [\"read\", \"write\", \"execute\"]\npaths = [\n{paths}]\n"
            );
        }
        for (user, role) in &self.new_roles {
            let _ = write!(
                text,
                "\n[roles.{0}]\n\n[users.{1}]\nroles = [{0}]\ndefault = [{0}]\n",
                quoted(role),
                quoted(user)
            );
        }
        for (role, objects) in &self.grants {
            for (object, ops) in objects {
                let ops = list(ops.iter().map(|op| op.name()).collect());
                let _ = write!(
                    text,
                    "\n[[grants]]\nrole = {}\nobject = {}\nops = {ops}\n",
                    quoted(role),
                    quoted(object)
                );
            }
        }
        text.trim_end().to_owned()
    }
}

fn unused_name(stem: &str, is_taken: impl Fn(&str) -> bool) -> Name {
    let mut names =
        std::iter::once(stem.to_owned()).chain((2..).map(|number| format!("{stem}-{number}")));
    names.find(|name| !is_taken(name)).unwrap_or_default().into()
}
