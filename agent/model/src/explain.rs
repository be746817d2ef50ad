//! Why an access is allowed or denied: the chain from an assignment to a grant.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::engine::{Engine, Reason, Refusal, Session};
use crate::policy::{Edge, Mode, Name, ObjectId, Op, Person, RoleId};
use crate::time::describe_length;
use crate::timeline::Timeline;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explanation {
    pub allowed: bool,
    pub object: Option<Name>,
    /// A word for programs: `granted`, `public`, `no-object`, or the rule that denies.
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

pub struct Question<'a> {
    pub person: &'a Person,
    pub op: Op,
    pub object: Option<ObjectId>,
    /// With none, any role that the user may activate.
    pub roles: &'a [Name],
}

/// Answers for the engine's present time.
pub fn explain(engine: &Engine, question: &Question) -> Result<Explanation, Refusal> {
    let mut engine = engine.clone();
    engine.meet(question.person);
    let chosen =
        question.roles.iter().map(|name| engine.role_id(name)).collect::<Result<Vec<_>, _>>()?;
    let asker = Asker { engine: &engine, person: question.person, op: question.op };
    let confined = engine.policy().confines(question.person);
    let mut answer = match question.object {
        Some(object) => asker.about(object, &chosen, confined),
        None if confined => {
            let summary =
                format!("the file is in no object, and {} is confined", question.person.name);
            plain(
                Err(Reason::Confined),
                summary,
                Some("put it in an object, and grant that".into()),
            )
        }
        None => plain(
            Ok("no-object"),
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

/// In a word, why the kernel denied a session an access.
pub fn reason_for_denial(
    engine: &Engine,
    session: &Session,
    ops: &[Op],
    object: ObjectId,
) -> String {
    let view = engine.view();
    let held = engine.holds(session);
    let is_held = |op: Op| {
        held.iter().any(|hold| {
            hold.during
                .timeline
                .intersection(&view.allows(hold.role, op, object))
                .contains(engine.now())
        })
    };
    let is_public = |op: Op| !session.confined && engine.policy().objects[object].is_public(op);
    let Some(op) = ops.iter().copied().find(|op| !is_held(*op) && !is_public(*op)) else {
        // The kernel stops early where it cannot know what a trigger will do.
        return Reason::Expired.name().into();
    };
    let person = engine.person(&session.user);
    let asker = Asker { engine, person: &person, op };
    let active: Vec<RoleId> =
        session.activations.iter().filter_map(|it| engine.policy().roles.id(&it.role)).collect();
    let held = active
        .iter()
        .filter_map(|role| asker.route(*role, object))
        .find_map(|route| route.obstacle);
    let nearest = || asker.best(object, &asker.candidates()).map(|route| route.obstacle);
    match held.map(Some).or_else(nearest) {
        Some(Some(obstacle)) => obstacle.reason,
        Some(None) => Reason::NotActive.name().into(),
        None => Reason::NoGrant.name().into(),
    }
}

fn plain(
    outcome: Result<&'static str, Reason>,
    summary: String,
    remedy: Option<String>,
) -> Explanation {
    let reason = outcome.unwrap_or_else(Reason::name).to_owned();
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

struct Asker<'a> {
    engine: &'a Engine,
    person: &'a Person,
    op: Op,
}

/// One role that has a grant for the access, or inherits one.
struct Route {
    role: RoleId,
    /// When its grants allow the access, if it is active.
    allows: Timeline,
    obstacle: Option<Refusal>,
}

impl Asker<'_> {
    fn about(&self, object: ObjectId, chosen: &[RoleId], confined: bool) -> Explanation {
        let policy = self.engine.policy();
        let (op, name) = (self.op, policy.objects.name(object));
        if !confined && policy.objects[object].is_public(op) {
            return plain(Ok("public"), format!("object `{name}` lists {op} as public"), None);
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
            None => plain(Ok("granted"), format!("role `{role}` allows {op} on `{name}`"), None),
            Some(Refusal { reason, message, advice, .. }) => {
                Explanation { reason, ..plain(Err(Reason::NoGrant), message, Some(advice)) }
            }
        };
        answer.role = Some(role.clone());
        answer.chain = self.chain(route.role, object);
        answer
    }

    fn candidates(&self) -> Vec<RoleId> {
        self.engine.view().activatable(self.person).into_keys().collect()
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

    fn chain(&self, role: RoleId, object: ObjectId) -> Vec<Link> {
        let (view, policy) = (self.engine.view(), self.engine.policy());
        let name = |role| policy.roles.name(role);
        let mut chain = Vec::new();
        let mut link = |timeline: Timeline, text: String| chain.push(self.link(&timeline, text));

        let assigned = view.assigned_roles(self.person);
        let (first, edges) =
            self.path(&assigned, |edge| edge.activates, |end| (end == role).then(Timeline::always));
        let first = first.unwrap_or(role);
        let is_assigned = |subject: &crate::policy::Subject| {
            subject.assignments.iter().any(|it| it.role == first)
        };
        let group = self
            .person
            .groups
            .iter()
            .find(|group| policy.groups.get(*group).is_some_and(is_assigned));
        let through = group.map_or_else(String::new, |group| format!(" through group {group}"));
        link(
            view.assigned(self.person, first),
            format!("{} is assigned `{}`{through}", self.person.name, name(first)),
        );
        let describe = |verb: &str, senior: RoleId, edge: &Edge| {
            let restriction =
                if edge.strong { "while both are enabled" } else { "weakly restricted" };
            format!("`{}` {verb} `{}` ({restriction})", name(senior), name(edge.junior))
        };
        for (senior, edge) in edges {
            link(view.edge_open(senior, &edge), describe("may activate", senior, &edge));
        }
        link(view.enabled(role), format!("`{}` is enabled", name(role)));

        let granted = |end| self.has_grant(end, object).then(|| view.allows(end, self.op, object));
        let (_, edges) =
            self.path(&BTreeMap::from([(role, Timeline::always())]), |edge| edge.inherits, granted);
        for (senior, edge) in &edges {
            link(view.edge_open(*senior, edge), describe("inherits from", *senior, edge));
        }
        let last = edges.last().map_or(role, |(_, edge)| edge.junior);
        link(
            view.allows(last, self.op, object),
            format!("`{}` is granted {} on `{}`", name(last), self.op, policy.objects.name(object)),
        );
        chain.extend(self.limit_links(role));
        chain
    }

    fn limit_links(&self, role: RoleId) -> Vec<Link> {
        let policy = self.engine.policy();
        let mut links = Vec::new();
        for left in self.engine.remaining(self.person, role) {
            let whose = left.user.as_ref().map_or("all users", |user| user);
            let mut add = |holds: bool, text: String| {
                links.push(Link { holds, text: format!("limit for {whose}: {text}") })
            };
            if let Some(total) = left.limits.total_time {
                add(
                    left.time_used < total,
                    format!(
                        "{} of {} left",
                        describe_length(total - left.time_used),
                        describe_length(total)
                    ),
                );
            }
            if let Some(most) = left.limits.activations {
                add(
                    left.activations < most,
                    format!("{} of {most} activations used", left.activations),
                );
            }
            if let Some(most) = left.limits.concurrent {
                add(
                    left.running < most,
                    format!("{} of {most} concurrent activations running", left.running),
                );
            }
            if let Some(longest) = left.limits.per_activation {
                add(true, format!("{longest} for each activation"));
            }
        }
        links.extend(policy.roles[role].approval.as_ref().map(|approval| Link {
            holds: true,
            text: format!(
                "each activation needs approval by {} of {}",
                approval.count,
                policy.role_names(approval.by.iter().copied())
            ),
        }));
        links
    }

    fn link(&self, timeline: &Timeline, text: String) -> Link {
        let (now, zone) = (self.engine.now(), &self.engine.policy().zone);
        let holds = timeline.contains(now);
        let edge = timeline.next_edge(now).filter(|edge| *edge != self.engine.horizon());
        let text = match (holds, edge) {
            (true, None) => text,
            (true, Some(edge)) => format!("{text}, until {}", edge.display(zone)),
            (false, Some(edge)) => format!("{text}, but not before {}", edge.display(zone)),
            (false, None) => format!("{text}: not now, nor in the next year"),
        };
        Link { holds, text }
    }

    /// The shortest way from one of `starts` to a role that `goal` accepts: one that is open now
    /// if there is any. Gives the role that it starts at, and each edge with its senior.
    fn path(
        &self,
        starts: &BTreeMap<RoleId, Timeline>,
        usable: impl Fn(&Edge) -> bool,
        goal: impl Fn(RoleId) -> Option<Timeline>,
    ) -> (Option<RoleId>, Vec<(RoleId, Edge)>) {
        let (view, now) = (self.engine.view(), self.engine.now());
        for must_be_open in [true, false] {
            let passes = |timeline: &Timeline| !must_be_open || timeline.contains(now);
            let mut came_by: BTreeMap<RoleId, Option<(RoleId, Edge)>> =
                starts.iter().filter(|(_, it)| passes(it)).map(|(role, _)| (*role, None)).collect();
            let mut queue: VecDeque<RoleId> = came_by.keys().copied().collect();
            while let Some(role) = queue.pop_front() {
                if goal(role).as_ref().is_some_and(passes) {
                    let mut edges: Vec<_> =
                        std::iter::successors(came_by[&role], |(senior, _)| came_by[senior])
                            .collect();
                    edges.reverse();
                    return (Some(edges.first().map_or(role, |(senior, _)| *senior)), edges);
                }
                for edge in view.policy.roles[role].juniors.iter().filter(|edge| usable(edge)) {
                    if !came_by.contains_key(&edge.junior) && passes(&view.edge_open(role, edge)) {
                        came_by.insert(edge.junior, Some((role, *edge)));
                        queue.push_back(edge.junior);
                    }
                }
            }
        }
        (None, Vec::new())
    }
}
