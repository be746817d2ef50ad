//! Whether one user may have a role now, and for how long: assignment, enabling, SSD, DSD and walls.

use std::collections::BTreeMap;

use rbac_policy::constraints::{Breach, breaches, standing_breaches};
use rbac_policy::entitlement::Entitlement;
use rbac_policy::view::{Roles, View, merge, only};
use rbac_terms::names::{Name, RoleId, SessionId};
use rbac_terms::refusal::{Reason, Refusal};
use rbac_terms::time::Instant;
use rbac_terms::timeline::{Interval, Timeline};

use crate::Engine;

pub(super) struct Standing<'a> {
    engine: &'a Engine,
    view: View<'a>,
    pub holder: Entitlement<'a>,
    activatable: Roles,
    /// Only Unix groups and a restored policy can bring these about; all else is refused beforehand.
    ssd: Vec<Breach<'a>>,
    /// The roles in force so far, for DSD.
    in_user: Roles,
    in_session: BTreeMap<SessionId, Roles>,
    /// The roles in walls that the activations so far have, which may not be recorded yet.
    walled: Vec<RoleId>,
}

impl<'a> Standing<'a> {
    pub fn without_activations(engine: &'a Engine, user: &str) -> Self {
        let (view, holder) = (engine.view(), engine.entitlement(user));
        let activatable = holder.activatable();
        let ssd = match view.policy.hosts.patterns.is_empty() {
            true => standing_breaches(&view, &holder),
            false => standing_breaches(
                &view.everywhere(),
                &Entitlement::of(view.everywhere(), holder.person.clone()),
            ),
        };
        Self {
            engine,
            view,
            holder,
            activatable,
            ssd,
            in_user: Roles::new(),
            in_session: BTreeMap::new(),
            walled: Vec::new(),
        }
    }

    pub fn of(engine: &'a Engine, user: &str) -> Self {
        let mut standing = Self::without_activations(engine, user);
        if !engine.policy.dsd.is_empty() {
            for (id, activation) in engine.activations_of(&standing.holder.person.name) {
                if let Some(role) = engine.policy.roles.id(&activation.role) {
                    standing.hold(id, role, activation.end());
                }
            }
            standing.hold_elsewhere(u64::MAX);
        }
        standing
    }

    /// Counts the user's activations on other hosts that are no later than `serial`.
    pub fn hold_elsewhere(&mut self, serial: u64) {
        let held = self.engine.held_elsewhere(&self.holder.person.name);
        for (_, role) in held.into_iter().filter(|(it, _)| it.serial <= serial) {
            self.hold(SessionId::MAX, role, Instant::MAX);
        }
    }

    pub fn hold(&mut self, session: SessionId, role: RoleId, until: Instant) {
        self.walled.extend(self.engine.walled_within(&self.holder, role));
        if !self.view.policy.dsd.is_empty() {
            let held = self.holder.contained(Roles::from([(role, Timeline::before(until))]));
            merge(&mut self.in_user, &held);
            merge(self.in_session.entry(session).or_default(), &held);
        }
    }

    /// The unbroken time around now in which the session may have the role.
    pub fn window(&self, session: SessionId, role: RoleId) -> Result<Interval, Refusal> {
        let now = self.engine.now();
        self.check_host(role)?;
        let Some(activatable) =
            self.activatable.get(&role).filter(|_| !self.view.policy.is_carrier(role))
        else {
            return Err(self.not_assigned(role));
        };
        self.engine.check_label(session, &self.holder, role)?;
        self.engine.check_walls(&self.holder, role, &self.walled)?;
        let conflicts = self.conflicts(session, role);
        let allowed = conflicts
            .iter()
            .fold(activatable.clone(), |left, (_, breach)| left.without(&breach.during));
        if let Some(window) = allowed.window_at(now) {
            return Ok(window);
        }
        let opens = allowed.first_from(now).filter(|at| *at < self.engine.horizon());
        let refusal = match conflicts.iter().find(|(_, breach)| breach.during.contains(now)) {
            Some((reason, breach)) if activatable.contains(now) => {
                self.separated(role, *reason, breach)
            }
            _ => self.closed(role, opens),
        };
        Err(refusal.until(opens))
    }

    fn check_host(&self, role: RoleId) -> Result<(), Refusal> {
        let (policy, person) = (self.view.policy, &self.holder.person);
        let Some(host) = policy.hosts.here.as_ref().filter(|_| !policy.hosts.patterns.is_empty())
        else {
            return Ok(());
        };
        let is_open = |roles: &Roles| roles.get(&role).is_some_and(|it| !it.is_never());
        if is_open(&self.view.activatable(person))
            || !is_open(&self.view.everywhere().activatable(person))
        {
            return Ok(());
        }
        let (user, name) = (&person.name, policy.roles.name(role));
        let message = format!("{user} has role `{name}` on other hosts, but not on {host}");
        Err(Refusal::new(Reason::OtherHost, message, "use a host that its `hosts` names"))
    }

    fn conflicts(&self, session: SessionId, role: RoleId) -> Vec<(Reason, Breach<'a>)> {
        let policy = self.view.policy;
        if self.ssd.is_empty() && policy.dsd.is_empty() {
            return Vec::new();
        }
        let own = self.holder.contained(only(role));
        let involves = |breach: &Breach| breach.roles.iter().any(|role| own.contains_key(role));
        let mut conflicts: Vec<_> =
            self.ssd.iter().filter(|it| involves(it)).map(|it| (Reason::Ssd, it.clone())).collect();
        let none = Roles::new();
        for (per_session, held) in
            [(false, &self.in_user), (true, self.in_session.get(&session).unwrap_or(&none))]
        {
            let mut held = held.clone();
            merge(&mut held, &own);
            let found = breaches(&self.view, &policy.dsd, &held).into_iter();
            conflicts.extend(
                found
                    .filter(|it| it.constraint.per_session == per_session && involves(it))
                    .map(|it| (Reason::Dsd, it)),
            );
        }
        conflicts
    }

    fn not_assigned(&self, role: RoleId) -> Refusal {
        if let Some(level) = self.view.policy.roles[role].level {
            let message = format!(
                "{} is not cleared for level `{}`",
                self.holder.person.name,
                self.view.policy.levels.name(level)
            );
            return Refusal::new(
                Reason::Level,
                message,
                "choose a level at or below the clearance; `rbacctl whoami` lists them",
            );
        }
        let (user, role) = (&self.holder.person.name, self.view.policy.roles.name(role));
        let advice = format!("an administrator can run `rbacctl assign {user} {role}`");
        Refusal::new(Reason::NotAssigned, format!("{user} is not assigned role `{role}`"), advice)
    }

    fn separated(&self, role: RoleId, reason: Reason, breach: &Breach) -> Refusal {
        let policy = self.view.policy;
        let (name, together) =
            (policy.roles.name(role), policy.role_names(breach.roles.iter().copied()));
        if reason == Reason::Ssd {
            let rule = breach.constraint.describe("SSD", policy);
            let cause = breach.cause(policy, &self.holder.person, "is");
            let advice = match breach.constraint.on_enabling {
                true => "an administrator must disable one of them",
                false => "an administrator must remove one assignment or group",
            };
            return Refusal::new(reason, format!("{cause}, which breaks {rule}"), advice);
        }
        let message = format!(
            "`{name}` would put {together} in force together, which breaks {}",
            breach.constraint.describe("DSD", policy)
        );
        let is_in_the_way = |active: &Name| {
            let contained = policy.roles.id(active).map(|id| self.holder.contained(only(id)));
            active != name
                && contained.is_some_and(|it| breach.roles.iter().any(|role| it.contains_key(role)))
        };
        let user = &self.holder.person.name;
        let here =
            self.engine.activations_of(user).into_iter().find(|(_, it)| is_in_the_way(&it.role));
        let there =
            self.engine.held_elsewhere(user).into_iter().find(|(it, _)| is_in_the_way(&it.role));
        let advice = match (here, there) {
            (Some((id, active)), _) => {
                format!("first run `rbacctl deactivate {} --session {id}`", active.role)
            }
            (None, Some((held, _))) => format!("first deactivate `{}` on {}", held.role, held.host),
            (None, None) => "activate a role that includes fewer of them".into(),
        };
        Refusal::new(reason, message, advice)
    }

    /// Names the first thing that is closed on the way from an assignment to the role.
    fn closed(&self, role: RoleId, opens: Option<Instant>) -> Refusal {
        let (view, policy, now) = (&self.view, self.view.policy, self.engine.now());
        let (user, name) = (&self.holder.person.name, policy.roles.name(role));
        if let Some(refusal) = self.out_of_term(role).or_else(|| self.gained_by_mapping(role)) {
            return refusal;
        }
        let assigned = self.holder.assigned().clone();
        let reached = view.descend(assigned, |_, edge| edge.activates.then(Timeline::always));
        let (reason, message, remedy) = if !view.enabled(role).contains(now) {
            let when = policy.roles[role]
                .when
                .filter(|_| !view.open(policy.roles[role].when).contains(now));
            let schedule = when.map_or_else(String::new, |when| {
                format!(" outside {}", policy.schedule_label(Some(when)))
            });
            (
                Reason::RoleDisabled,
                format!("role `{name}` is disabled{schedule}"),
                format!("enable {name}"),
            )
        } else if !reached.get(&role).is_some_and(|timeline| timeline.contains(now)) {
            (
                Reason::AssignmentClosed,
                format!("{user} is not assigned role `{name}` at this time"),
                format!("assign {user} {name}"),
            )
        } else {
            let message = format!(
                "{user} has role `{name}` only through a senior role that is disabled or out of its window"
            );
            (Reason::HierarchyClosed, message, format!("assign {user} {name}"))
        };
        let advice = match opens {
            Some(at) => format!("it opens {}", self.engine.show(at)),
            None => format!(
                "no window opens in the next year, but an administrator can run `rbacctl {remedy}`"
            ),
        };
        Refusal::new(reason, message, advice)
    }

    fn out_of_term(&self, role: RoleId) -> Option<Refusal> {
        let (person, now) = (&self.holder.person, self.engine.now());
        let term = self.view.term(person, role);
        let (message, advice) = match term.first_from(now) {
            Some(at) if at == now => return None,
            Some(at) => (
                format!("{}'s access has not begun", person.name),
                format!("it opens {}", self.engine.show(at)),
            ),
            None => (
                format!("{}'s access has ended", person.name),
                "an administrator can change the user's `until`".into(),
            ),
        };
        Some(Refusal::new(Reason::AssignmentClosed, message, advice))
    }

    fn gained_by_mapping(&self, role: RoleId) -> Option<Refusal> {
        let (policy, person) = (self.view.policy, &self.holder.person);
        let by_hierarchy = self.view.activatable(person).remove(&role)?;
        by_hierarchy.without(&self.activatable[&role]).window_at(self.engine.now())?;
        if let Some(level) = policy.roles[role].level {
            return self.engine.check_clearance(&self.holder, &level.into()).err();
        }
        let message = format!(
            "the principle of security would be broken: {} belongs to the domain of `{}`, which does not give them that role on these terms",
            person.name,
            policy.roles.name(role),
        );
        Some(Refusal::new(Reason::Interoperation, message, "that domain must assign it"))
    }
}
