//! Who made an access, what they have, and which role should get what they lack.

use std::collections::BTreeSet;

use rbac_analysis::review;
use rbac_analysis::review::Access;
use rbac_engine::Engine;
use rbac_policy::{Roles, only};
use rbac_protocol::observations::Observation;
use rbac_terms::limits::NAME_BYTES;
use rbac_terms::{DomainId, Instant, Name, ObjectId, Person, RoleId, SERVICE_SUFFIX};

use super::proposal::{Ops, Proposal, unused_name};
use super::spelling::{check_account, mentioned, quoted};

const LEARNED: &str = "learned-";

/// A user or a service, with the roles that were active.
pub struct Actor {
    pub person: Person,
    /// As a note names them.
    pub shown: String,
    pub is_service: bool,
    is_root: bool,
    /// Those that the policy still has. For a service, also those that it has been given since.
    active: Vec<RoleId>,
    /// What those roles are granted now; with none, the default roles.
    pub granted: Access,
    /// When that was in force, by the policy's windows.
    pub in_force: Access,
    /// What all the roles are granted that the actor may ever activate.
    within_reach: Access,
    open: Roles,
}

impl Actor {
    /// `past` stands before any of the observations.
    pub fn new(person: Person, seen: &Observation, engine: &Engine, past: &Engine) -> Self {
        let (policy, view, past) = (engine.policy(), engine.view(), past.view());
        let is_service = seen.service.is_some();
        let named = seen.access.roles.iter().filter_map(|role| policy.roles.id(role));
        let active: Vec<RoleId> =
            if is_service { policy.defaults(&person) } else { named.collect() };
        let had = if active.is_empty() { policy.defaults(&person) } else { active.clone() };
        let open = past.activatable(&person);
        // One that was active although the policy does not assign it came from a run-time event.
        let during = |role: &RoleId| {
            open.get(role).map_or_else(|| only(*role), |it| [(*role, it.clone())].into())
        };
        Self {
            granted: review::granted_to(
                &view,
                &view.contained(had.iter().copied().flat_map(only).collect()),
            ),
            in_force: review::granted_to(
                &past,
                &past.in_force(had.iter().flat_map(during).collect()),
            ),
            within_reach: review::granted_to(&view, &view.authorized(&person)),
            open,
            shown: mentioned(&person.name),
            is_root: seen.access.uid == 0 && !is_service,
            person,
            is_service,
            active,
        }
    }

    /// Takes from `lacking` what a role has that was not active, and says whether there was any.
    /// A grant to another role would undo that one's window or approval.
    pub fn leaves_to_own_roles(&self, object: ObjectId, lacking: &mut Ops) -> bool {
        lacking.extract_if(.., |op| self.within_reach.contains_key(&(object, *op))).count() > 0
    }

    /// A service's roles count as active at all times, though a window may have shut one.
    pub fn had_a_role_shut(&self, time: Instant) -> bool {
        let is_shut = |role| self.open.get(role).is_some_and(|during| !during.contains(time));
        self.is_service && self.active.iter().any(is_shut)
    }

    /// The active role of `domain` that the fewest have, or else a new one for this actor alone.
    /// It is one of `among`, if that is given. The error says why there is none.
    pub fn grantee(
        &self,
        (domain, among): (DomainId, Option<&BTreeSet<RoleId>>),
        engine: &Engine,
        proposal: &mut Proposal,
    ) -> Result<Name, String> {
        let (view, policy, name) = (engine.view(), engine.policy(), &self.person.name);
        let fits = |role: &RoleId| {
            policy.roles[*role].level.is_none()
                && policy.roles[*role].domain == domain
                && among.is_none_or(|among| among.contains(role))
        };
        let breadth = |role: &RoleId| {
            policy
                .everyone()
                .filter(|(other, _)| view.authorized(other).contains_key(role))
                .map(|(it, _)| if it.name.is_empty() { 1000 } else { 1 })
                .sum::<u64>()
        };
        if let Some(role) = self.active.iter().copied().filter(fits).min_by_key(breadth) {
            return Ok(policy.roles.name(role).clone());
        }
        if self.is_root {
            return Err(
                "a default role would open it to all that root does, so run that work as a \
                        service, or with `rbacctl run --role`"
                    .into(),
            );
        }
        if domain != DomainId::default() {
            return Err(format!("no role of the domain `{}` was active", policy.domains[domain.0]));
        }
        let own = policy.users.get(name).into_iter().flat_map(|it| &it.defaults);
        let mut own = own.filter(|role| fits(role)).map(|role| policy.roles.name(*role));
        if let Some(role) = own.find(|role| role.starts_with(LEARNED)) {
            return Ok(role.clone());
        }
        self.new_role(engine, proposal)
    }

    fn new_role(&self, engine: &Engine, proposal: &mut Proposal) -> Result<Name, String> {
        let name = &self.person.name;
        let mut stem = &**name;
        if self.is_service {
            stem = stem.strip_suffix(SERVICE_SUFFIX).unwrap_or(stem).trim_end_matches(['@', '*']);
        } else if let Err(fault) = check_account(name) {
            proposal.give_up(format!("{} gets no role: {fault}.", quoted(name)));
            return Err("the policy cannot name that account".into());
        }
        let plain: String =
            stem.chars().map(|c| if c.is_alphanumeric() { c } else { '-' }).collect();
        let stem = format!("{LEARNED}{plain}");
        // Leaves room for a number.
        let stem = &stem[..stem.floor_char_boundary(NAME_BYTES - 8)];
        let fresh = unused_name(stem, |name| {
            let mut proposed = proposal.new_roles.values().chain(proposal.new_services.values());
            engine.policy().roles.id(name).is_some() || proposed.any(|it| &**it == name)
        });
        let owners =
            if self.is_service { &mut proposal.new_services } else { &mut proposal.new_roles };
        Ok(owners.entry(name.clone()).or_insert(fresh).clone())
    }
}

/// The roles that some service has, and no person.
pub fn roles_of_services_alone(engine: &Engine) -> BTreeSet<RoleId> {
    let (view, services) = (engine.view(), &engine.policy().services);
    if services.is_empty() {
        return BTreeSet::new();
    }
    let (services, people): (Vec<_>, _) =
        view.people().into_iter().partition(|it| services.contains_key(&it.name));
    let [services, people] = [services, people].map(|all| {
        all.iter().flat_map(|it| view.authorized(it).into_keys()).collect::<BTreeSet<_>>()
    });
    &services - &people
}
