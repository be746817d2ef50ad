//! Why an access is allowed or denied.

mod chain;
mod routes;

use std::path::Path;

use rbac_engine::{Engine, Session};
use rbac_policy::{Circumstances, Entitlement, Label, Policy, View};
use rbac_terms::{Mode, Name, ObjectId, Op, Person, Reason, Refusal, RoleId};
use routes::Asker;
use serde::{Deserialize, Serialize};

use crate::prospects;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explanation {
    pub allowed: bool,
    /// It is allowed only once someone has approved the role.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub needs_approval: bool,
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
    pub circumstances: Circumstances,
    /// With none, any role that the user may activate.
    pub roles: &'a [Name],
    /// With none, any level that the user is cleared for.
    pub level: Option<&'a str>,
}

/// `using` is an object's name, or a program's absolute path.
pub fn circumstances_of(
    policy: &Policy,
    using: Option<&str>,
    is_owner: bool,
    object_at: impl Fn(&Path) -> Option<ObjectId>,
) -> Result<Circumstances, Refusal> {
    let program = match using {
        Some(path) if path.starts_with('/') => object_at(path.as_ref()),
        name => name.map(|it| policy.object_id(it)).transpose()?,
    };
    Ok(Circumstances { program, is_owner })
}

/// Answers for the engine's present time.
pub fn explain(engine: &Engine, question: &AccessQuery) -> Result<Explanation, Refusal> {
    let mut engine = engine.clone();
    engine.update_groups(question.person);
    let pair = question.level.map(|level| engine.policy().level_roles(level)).transpose()?;
    let chosen = question
        .roles
        .iter()
        .chain(pair.iter().flatten())
        .map(|name| engine.policy().role_id(name))
        .collect::<Result<Vec<_>, _>>()?;
    let named = question.level.map(|level| engine.policy().label(level)).transpose()?;
    let label = named
        .or_else(|| chosen.iter().find_map(|it| engine.policy().roles[*it].level).map(Label::from));
    let holder = Entitlement::of(engine.view(), question.person.clone());
    let needs_approval = |role: &RoleId| engine.policy().roles[*role].approval.is_some();
    let approvers =
        holder.activatable().keys().any(needs_approval).then(|| prospects::approvers(&engine));
    let asker = Asker {
        label: label.as_ref(),
        approvers: approvers.as_ref(),
        circumstances: question.circumstances,
        ..Asker::of(&engine, &holder, question.op)
    };
    let confined = engine.policy().confines(question.person);
    let mut answer = match question.object {
        Some(object) if !engine.policy().objects[object].governs(question.op) => {
            let name = engine.policy().objects.name(object);
            let summary =
                format!("object `{name}` lacks `sockets = true`, so anyone may connect there");
            plain(Ok(Allowance::NoSockets), summary, None)
        }
        Some(object) => about_or_narrower(asker, object, &chosen, confined),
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
            format!(
                "{} in no object, so the policy leaves it alone",
                if question.op == Op::Connect { "it is" } else { "the file is" }
            ),
            None,
        ),
    };
    let policy = engine.policy();
    answer.object = question.object.map(|object| policy.objects.name(object).clone());
    if let Some(role) =
        answer.role.as_ref().and_then(|it| policy.roles.id(it)).filter(|_| answer.allowed)
        && !prospects::cleared_during(&engine, question.person, role).contains(engine.now())
    {
        answer.needs_approval = true;
        answer.remedy =
            Some(format!("run `rbacctl request {} --reason TEXT`", policy.roles.name(role)));
    }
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

/// A denial names the circumstances that would do.
fn about_or_narrower(
    asker: Asker,
    object: ObjectId,
    chosen: &[RoleId],
    confined: bool,
) -> Explanation {
    let (answer, policy) = (asker.about(object, chosen, confined), asker.engine.policy());
    let others =
        policy.narrow_grants().filter(|it| !answer.allowed && it.0 == object).map(|it| it.1);
    let is_enough = |it: &Circumstances| {
        Asker { circumstances: *it, ..asker }.about(object, chosen, confined).allowed
    };
    let enough =
        Vec::from_iter(std::collections::BTreeSet::from_iter(others).into_iter().filter(is_enough));
    if enough.is_empty() {
        return answer;
    }
    let ways = Vec::from_iter(enough.iter().map(|it| it.describe(policy))).join(", or ");
    let summary = format!(
        "{} may {} `{}` only {ways}",
        asker.person.name,
        asker.op,
        policy.objects.name(object)
    );
    plain(Err(Reason::NarrowGrant), summary, Some("ask with `--using PROGRAM` or `--owner`".into()))
}

/// Why the kernel denied a session an access.
pub fn denying_rule(engine: &Engine, session: &Session, ops: &[Op], object: ObjectId) -> Reason {
    let (widest, view) = (engine.view(), engine.view().given(Circumstances::NONE));
    let held = engine.holds(session);
    let is_held_in = |view: &View, op: Op, by_level: bool| {
        let mut of_kind =
            held.iter().filter(|hold| engine.policy().roles[hold.role].level.is_some() == by_level);
        of_kind.any(|hold| {
            hold.during
                .timeline
                .intersection(&view.allows(hold.role, op, object))
                .contains(engine.now())
        })
    };
    let is_held = |op, by_level| is_held_in(&view, op, by_level);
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
    let creates = matches!(op, Op::Write | Op::Append).then_some(Op::Create);
    let is_narrow =
        |op| is_held_in(&widest, op, false) || (!session.confined && widest.is_public(op, object));
    if is_narrow(op) || creates.is_some_and(is_narrow) {
        return Reason::NarrowGrant;
    }
    let holder = engine.entitlement(&session.user);
    let asker = Asker::of(engine, &holder, op);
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
        needs_approval: false,
        object: None,
        reason,
        summary,
        role: None,
        chain: Vec::new(),
        remedy,
    }
}
