//! Whether one user may have a role now, and for how long: assignment, enabling, SSD, DSD and walls.

use std::collections::BTreeMap;

use super::state::SessionId;
use super::{Engine, Reason, Refusal};
use crate::constraints::{Breach, breaches, ssd_breaches};
use crate::policy::{Person, RoleId};
use crate::time::Instant;
use crate::timeline::{Interval, Timeline};
use crate::view::{Roles, View, only};

pub(super) struct Standing<'a> {
    engine: &'a Engine,
    view: View<'a>,
    pub person: Person,
    activatable: Roles,
    /// Only Unix groups can bring these about; anything else is refused beforehand.
    ssd: Vec<Breach<'a>>,
    /// The roles in force so far, for DSD.
    in_user: Roles,
    in_session: BTreeMap<SessionId, Roles>,
    /// The roles in walls that the activations so far have, which may not be recorded yet.
    walled: Vec<RoleId>,
}

impl<'a> Standing<'a> {
    pub fn without_activations(engine: &'a Engine, user: &str) -> Self {
        let (view, person) = (engine.view(), engine.person(user));
        let (activatable, ssd) = (view.activatable(&person), ssd_breaches(&view, &person));
        Self {
            engine,
            view,
            person,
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
            for (id, activation) in engine.activations_of(&standing.person.name) {
                if let Some(role) = engine.policy.roles.id(&activation.role) {
                    standing.hold(id, role, activation.end());
                }
            }
        }
        standing
    }

    pub fn hold(&mut self, session: SessionId, role: RoleId, until: Instant) {
        self.walled.extend(self.engine.walled_within(role));
        if !self.view.policy.dsd.is_empty() {
            let held = self.view.contained(Roles::from([(role, Timeline::before(until))]));
            self.in_user = merged(&self.in_user, &held);
            let in_session = self.in_session.entry(session).or_default();
            *in_session = merged(in_session, &held);
        }
    }

    /// The unbroken time around now in which the session may have the role.
    pub fn window(&self, session: SessionId, role: RoleId) -> Result<Interval, Refusal> {
        let now = self.engine.now();
        let Some(activatable) = self.activatable.get(&role) else {
            return Err(self.not_assigned(role));
        };
        self.engine.check_walls(&self.person.name, role, &self.walled)?;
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

    fn conflicts(&self, session: SessionId, role: RoleId) -> Vec<(Reason, Breach<'a>)> {
        let policy = self.view.policy;
        if self.ssd.is_empty() && policy.dsd.is_empty() {
            return Vec::new();
        }
        let own = self.view.contained(only(role));
        let involves = |breach: &Breach| breach.roles.iter().any(|role| own.contains_key(role));
        let mut conflicts: Vec<_> =
            self.ssd.iter().filter(|it| involves(it)).map(|it| (Reason::Ssd, it.clone())).collect();
        let none = Roles::new();
        for (per_session, held) in
            [(false, &self.in_user), (true, self.in_session.get(&session).unwrap_or(&none))]
        {
            let found = breaches(&self.view, &policy.dsd, &merged(held, &own)).into_iter();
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
                self.person.name,
                self.view.policy.levels.name(level)
            );
            return Refusal::new(
                Reason::Level,
                message,
                "choose a level at or below the clearance; `rbacctl whoami` lists them",
            );
        }
        let (user, role) = (&self.person.name, self.view.policy.roles.name(role));
        let advice = format!("an administrator can run `rbacctl assign {user} {role}`");
        Refusal::new(Reason::NotAssigned, format!("{user} is not assigned role `{role}`"), advice)
    }

    fn separated(&self, role: RoleId, reason: Reason, breach: &Breach) -> Refusal {
        let policy = self.view.policy;
        let (name, together) =
            (policy.roles.name(role), policy.role_names(breach.roles.iter().copied()));
        if reason == Reason::Ssd {
            let rule = breach.constraint.describe("SSD", policy);
            let message =
                format!("{} is authorized for {together}, which breaks {rule}", self.person.name);
            return Refusal::new(
                reason,
                message,
                "an administrator must remove one assignment or group",
            );
        }
        let message = format!(
            "`{name}` would put {together} in force together, which breaks {}",
            breach.constraint.describe("DSD", policy)
        );
        let in_the_way =
            self.engine.activations_of(&self.person.name).into_iter().find(|(_, active)| {
                let contained =
                    policy.roles.id(&active.role).map(|id| self.view.contained(only(id)));
                active.role != *name
                    && contained
                        .is_some_and(|it| breach.roles.iter().any(|role| it.contains_key(role)))
            });
        let advice = match in_the_way {
            Some((id, active)) => {
                format!("first run `rbacctl deactivate {} --session {id}`", active.role)
            }
            None => "activate a role that includes fewer of them".into(),
        };
        Refusal::new(reason, message, advice)
    }

    /// Names the first thing that is closed on the way from an assignment to the role.
    fn closed(&self, role: RoleId, opens: Option<Instant>) -> Refusal {
        let (view, policy, now) = (&self.view, self.view.policy, self.engine.now());
        let (user, name) = (&self.person.name, policy.roles.name(role));
        let assigned = view.assigned_roles(&self.person);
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
}

fn merged(first: &Roles, second: &Roles) -> Roles {
    let mut all = first.clone();
    for (role, timeline) in second {
        let known = all.entry(*role).or_default();
        *known = known.union(timeline);
    }
    all
}
