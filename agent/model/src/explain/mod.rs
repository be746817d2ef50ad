//! Why an access is allowed or denied.

mod chain;

use serde::{Deserialize, Serialize};

use crate::engine::{Engine, Reason, Refusal, Session};
use crate::policy::{Mode, Name, ObjectId, Op, Person, RoleId};
use crate::timeline::Timeline;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explanation {
    pub allowed: bool,
    pub object: Option<Name>,
    /// A word for programs: `granted`, `public`, `no-object`, `no-sockets`, or the rule that denies.
    pub reason: String,
    pub summary: String,
    /// The role that allows it, or the nearest that would.
    pub role: Option<Name>,
    pub chain: Vec<Link>,
    /// For a denial, the nearest thing that would allow it.
    pub remedy: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Link {
    pub holds: bool,
    pub text: String,
}

/// The access that [`explain`] is asked about.
pub struct AccessQuery<'a> {
    pub person: &'a Person,
    pub op: Op,
    pub object: Option<ObjectId>,
    /// With none, any role that the user may activate.
    pub roles: &'a [Name],
    /// With none, any level that the user is cleared for.
    pub level: Option<&'a str>,
}

/// The earlier name of [`AccessQuery`].
pub use self::AccessQuery as Question;

/// Answers for the engine's present time.
pub fn explain(engine: &Engine, question: &AccessQuery) -> Result<Explanation, Refusal> {
    let mut engine = engine.clone();
    engine.update_groups(question.person);
    let pair = question.level.map(|level| engine.policy().level_roles(level)).transpose()?;
    let chosen = question
        .roles
        .iter()
        .chain(pair.iter().flatten())
        .map(|name| engine.role_id(name))
        .collect::<Result<Vec<_>, _>>()?;
    let asker =
        Asker { engine: &engine, person: question.person, op: question.op, by_level: false };
    let confined = engine.policy().confines(question.person);
    let mut answer = match question.object {
        Some(object) if !engine.policy().objects[object].governs(question.op) => {
            let name = engine.policy().objects.name(object);
            let summary =
                format!("object `{name}` lacks `sockets = true`, so anyone may connect there");
            plain(Ok(Allowance::NoSockets), summary, None)
        }
        Some(object) => asker.about(object, &chosen, confined),
        None if confined && question.op != Op::Connect => {
            let summary =
                format!("the file is in no object, and {} is confined", question.person.name);
            plain(
                Err(Reason::Confined),
                summary,
                Some("put it in an object, and grant that".into()),
            )
        }
        None => plain(
            Ok(Allowance::NoObject),
            "the file is in no object, so the policy leaves it alone".into(),
            None,
        ),
    };
    let policy = engine.policy();
    answer.object = question.object.map(|object| policy.objects.name(object).clone());
    if !answer.allowed
        && question.object.map_or(policy.mode, |object| policy.objects[object].mode) == Mode::Audit
    {
        answer.chain.push(Link {
            holds: true,
            text: "audit mode: this would be logged and let through".into(),
        });
    }
    Ok(answer)
}

/// The name of [`denying_rule`].
pub fn reason_for_denial(
    engine: &Engine,
    session: &Session,
    ops: &[Op],
    object: ObjectId,
) -> String {
    denying_rule(engine, session, ops, object).name().into()
}

/// Why the kernel denied a session an access.
pub fn denying_rule(engine: &Engine, session: &Session, ops: &[Op], object: ObjectId) -> Reason {
    let view = engine.view();
    let held = engine.holds(session);
    let is_held = |op: Op, by_level: bool| {
        let mut of_kind =
            held.iter().filter(|hold| engine.policy().roles[hold.role].level.is_some() == by_level);
        of_kind.any(|hold| {
            hold.during
                .timeline
                .intersection(&view.allows(hold.role, op, object))
                .contains(engine.now())
        })
    };
    let rules = &engine.policy().objects[object];
    let mut of_level = ops.iter().flat_map(|op| op.needs_of_level());
    if rules.level.is_some() && !of_level.all(|op| is_held(op, true)) {
        return Reason::Level;
    }
    let is_public = |op: Op| !session.confined && rules.is_public(op);
    let Some(op) = ops.iter().copied().find(|op| !is_held(*op, false) && !is_public(*op)) else {
        // The kernel stops early where it cannot know what a trigger will do.
        return Reason::Expired;
    };
    let person = engine.person(&session.user);
    let asker = Asker { engine, person: &person, op, by_level: false };
    let active: Vec<RoleId> =
        session.activations.iter().filter_map(|it| engine.policy().roles.id(&it.role)).collect();
    let held = active
        .iter()
        .filter_map(|role| asker.route(*role, object))
        .find_map(|route| route.obstacle);
    let nearest = || asker.best(object, &asker.candidates()).map(|route| route.obstacle);
    match held.map(Some).or_else(nearest) {
        Some(Some(obstacle)) => obstacle.rule(),
        Some(None) => Reason::NotActive,
        None => Reason::NoGrant,
    }
}

/// Why an access is allowed.
#[derive(Clone, Copy)]
enum Allowance {
    Granted,
    Public,
    NoObject,
    NoSockets,
}

impl Allowance {
    fn name(self) -> &'static str {
        match self {
            Self::Granted => "granted",
            Self::Public => "public",
            Self::NoObject => "no-object",
            Self::NoSockets => "no-sockets",
        }
    }
}

fn plain(
    outcome: Result<Allowance, Reason>,
    summary: String,
    remedy: Option<String>,
) -> Explanation {
    let reason = outcome.map_or_else(Reason::name, Allowance::name).to_owned();
    Explanation {
        allowed: outcome.is_ok(),
        object: None,
        reason,
        summary,
        role: None,
        chain: Vec::new(),
        remedy,
    }
}

#[derive(Clone, Copy)]
struct Asker<'a> {
    engine: &'a Engine,
    person: &'a Person,
    op: Op,
    /// Which kind of role is being asked about.
    by_level: bool,
}

/// One role that has a grant for the access, or inherits one.
struct Route {
    role: RoleId,
    /// When its grants allow the access, if it is active.
    allows: Timeline,
    obstacle: Option<Refusal>,
}

impl Asker<'_> {
    /// An object with a level and ordinary grants needs both to agree.
    fn about(&self, object: ObjectId, chosen: &[RoleId], confined: bool) -> Explanation {
        let policy = self.engine.policy();
        let of_kind = |by_level: bool| -> Vec<RoleId> {
            chosen
                .iter()
                .copied()
                .filter(|it| policy.roles[*it].level.is_some() == by_level)
                .collect()
        };
        let by_grant = policy.objects[object]
            .needs_grant
            .then(|| self.by_one_kind(object, &of_kind(false), confined));
        let by_level =
            (self.op.needs_of_level()).filter(|_| policy.objects[object].level.is_some()).map(
                |op| Self { by_level: true, op, ..*self }.by_one_kind(object, &of_kind(true), true),
            );
        let both = by_level.chain(by_grant).reduce(|level, grant| {
            let chain = [level.chain.clone(), grant.chain.clone()].concat();
            let summary = if level.allowed && grant.allowed {
                format!("{}, and {}", level.summary, grant.summary)
            } else {
                String::new()
            };
            let deciding = if level.allowed { grant } else { level };
            Explanation {
                chain,
                summary: if summary.is_empty() { deciding.summary.clone() } else { summary },
                ..deciding
            }
        });
        both.unwrap_or_else(|| self.ungranted(object, chosen))
    }

    fn by_one_kind(
        &self,
        object: ObjectId,
        chosen: &[RoleId],
        ignores_public: bool,
    ) -> Explanation {
        let policy = self.engine.policy();
        let (op, name) = (self.op, policy.objects.name(object));
        if !ignores_public && policy.objects[object].is_public(op) {
            return plain(
                Ok(Allowance::Public),
                format!("object `{name}` lists {op} as public"),
                None,
            );
        }
        let candidates = if chosen.is_empty() { self.candidates() } else { chosen.to_vec() };
        let Some(mut route) = self.best(object, &candidates) else {
            return self.ungranted(object, chosen);
        };
        if route.obstacle.is_none() && chosen.len() > 1 {
            route.obstacle = self.engine.could_hold_together(&self.person.name, chosen).err();
        }

        let role = policy.roles.name(route.role);
        let mut answer = match route.obstacle {
            None => plain(
                Ok(Allowance::Granted),
                format!("role `{role}` allows {op} on `{name}`"),
                None,
            ),
            Some(refusal) => plain(Err(refusal.rule()), refusal.message, Some(refusal.advice)),
        };
        answer.role = Some(role.clone());
        answer.chain = self.chain(route.role, object);
        answer
    }

    fn candidates(&self) -> Vec<RoleId> {
        let roles = self.engine.view().activatable(self.person).into_keys();
        roles
            .filter(|role| self.engine.policy().roles[*role].level.is_some() == self.by_level)
            .collect()
    }

    /// A route that is open, or else the one that opens first.
    fn best(&self, object: ObjectId, roles: &[RoleId]) -> Option<Route> {
        let activatable = self.engine.view().activatable(self.person);
        roles.iter().filter_map(|role| self.route(*role, object)).min_by_key(|route| {
            let open = activatable.get(&route.role).map(|it| it.intersection(&route.allows));
            let opens = open.and_then(|open| open.first_from(self.engine.now()));
            let needs_approval = self.engine.policy().roles[route.role].approval.is_some();
            (
                route.obstacle.is_some(),
                opens.is_none(),
                opens,
                needs_approval,
                self.engine.view().inherited(route.role).len(),
            )
        })
    }

    fn route(&self, role: RoleId, object: ObjectId) -> Option<Route> {
        let (view, policy, now) = (self.engine.view(), self.engine.policy(), self.engine.now());
        let granting: Vec<_> = view
            .inherited(role)
            .into_iter()
            .filter(|(junior, _)| self.has_grant(*junior, object))
            .collect();
        if granting.is_empty() {
            return None;
        }
        let through = |(junior, inherited): &(RoleId, Timeline)| {
            inherited.intersection(&view.allows(*junior, self.op, object))
        };
        let allows =
            granting.iter().map(through).fold(Timeline::never(), |all, one| all.union(&one));
        let (op, name, role_name) = (self.op, policy.objects.name(object), policy.roles.name(role));

        let mut obstacle = if self.is_active(role) {
            None
        } else {
            self.engine.could_activate(&self.person.name, None, role).err()
        };
        if obstacle.is_none() && !allows.contains(now) {
            let (reason, message) = if granting.iter().any(|(_, inherited)| inherited.contains(now))
            {
                (
                    Reason::GrantClosed,
                    format!("role `{role_name}` is not granted {op} on `{name}` at this time"),
                )
            } else {
                (
                    Reason::HierarchyClosed,
                    format!(
                        "role `{role_name}` has {op} on `{name}` only through a junior that is disabled or out of its window"
                    ),
                )
            };
            let advice =
                format!("an administrator can run `rbacctl grant {role_name} {op} {name}`");
            obstacle = Some(Refusal::new(reason, message, advice));
        }
        let closed = [
            Reason::RoleDisabled,
            Reason::AssignmentClosed,
            Reason::HierarchyClosed,
            Reason::GrantClosed,
        ];
        if let Some(obstacle) =
            obstacle.as_mut().filter(|it| closed.iter().any(|reason| it.is(*reason)))
        {
            let open = view.activatable(self.person).get(&role).map(|it| it.intersection(&allows));
            if let Some(opens) = open.and_then(|open| open.first_from(now)) {
                obstacle.advice = format!("it opens {}", opens.display(&policy.zone));
            }
        }
        Some(Route { role, allows, obstacle })
    }

    fn has_grant(&self, role: RoleId, object: ObjectId) -> bool {
        if self.engine.policy().roles[role].level.is_some() != self.by_level {
            return false;
        }
        let written = self.engine.policy().roles[role].grants_on(object);
        written.iter().any(|grant| self.op.allowed_by().any(|op| op == grant.op))
            || !self.engine.view().allows(role, self.op, object).is_never()
    }

    fn is_active(&self, role: RoleId) -> bool {
        let name = self.engine.policy().roles.name(role);
        let mut sessions = self
            .engine
            .sessions_of(&self.person.name)
            .filter_map(|id| self.engine.session(id).ok());
        sessions.any(|session| session.activation(name).is_some())
    }

    fn ungranted(&self, object: ObjectId, chosen: &[RoleId]) -> Explanation {
        let policy = self.engine.policy();
        let (user, op, name) = (&self.person.name, self.op, policy.objects.name(object));
        let own = self.best(object, &self.candidates()).map(|route| policy.roles.name(route.role));
        if let Some(level) = policy.objects[object].level.filter(|_| self.by_level) {
            let rule = if matches!(op, Op::Read | Op::Execute) {
                "reads only at or below its level"
            } else {
                "does not write below its level, nor above it under the strict star property"
            };
            let summary = format!(
                "`{name}` is at level `{}`, and a session {rule}",
                policy.levels.name(level)
            );
            let remedy = match own.and_then(|role| policy.roles[policy.roles.id(role)?].level) {
                Some(other) => {
                    format!("open a session with `--level {}`", policy.levels.name(other))
                }
                None => format!("{user} needs a clearance in [mac] that allows it"),
            };
            return plain(Err(Reason::Level), summary, Some(remedy));
        }
        let granting =
            policy.roles.iter().map(|(role, _)| role).filter(|role| self.has_grant(*role, object));
        let smallest = granting
            .min_by_key(|role| policy.roles[*role].grants.len())
            .map(|role| policy.roles.name(role));
        let remedy = match (own, smallest) {
            (Some(role), _) => format!("activate role `{role}`"),
            (None, Some(role)) => format!(
                "role `{role}` has it; an administrator can run `rbacctl assign {user} {role}`"
            ),
            (None, None) => {
                format!("no role has it; add `allow = {{ {name} = [\"{op}\"] }}` to one")
            }
        };
        let summary = match chosen {
            [] => format!("no role of {user} is granted {op} on `{name}`"),
            _ => format!(
                "{op} on `{name}` is not granted to {}",
                policy.role_names(chosen.iter().copied())
            ),
        };
        plain(Err(Reason::NoGrant), summary, Some(remedy))
    }
}
