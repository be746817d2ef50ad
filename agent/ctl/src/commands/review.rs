//! `review`: the review functions of the NIST standard, and who can do what when.

use std::collections::{BTreeSet, HashMap, HashSet};

use rbac_analysis::review;
use rbac_analysis::review::{Access, Outlook};
use rbac_engine::Engine;
use rbac_policy::{Circumstances, Roles, View};
use rbac_terms::{
    DomainId, Instant, Interval, Mode, ObjectId, Op, Person, Reason, Refusal, RoleId, Timeline,
    suggest,
};
use serde::Serialize;

use super::explain::object_asked;
use super::policy::person;
use super::separations;
use crate::cli::{Review, Source};
use crate::failure::{Failure, Outcome, YES};
use crate::output::Output;

pub const EVERYONE: &str = "(everyone)";

/// One answer. The fields that the question fixes are left out.
#[derive(Clone, Default, Serialize)]
struct Row {
    /// A user, `%group`, or [`EVERYONE`].
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    role: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    op: Option<Op>,
    #[serde(skip_serializing_if = "Option::is_none")]
    object: Option<String>,
    /// The circumstances that it takes, such as `using tools, as owner`.
    #[serde(skip_serializing_if = "String::is_empty")]
    only: String,
    #[serde(skip)]
    during: Timeline,
    /// The part of that which waits for an approval.
    #[serde(skip)]
    unapproved: Timeline,
    when: String,
    now: bool,
    /// Just now, or when it next holds.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    needs_approval: bool,
    /// What binds the roles: approvals, limits, separations of duty and walls.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    safeguards: Vec<String>,
}

struct Reviewer<'a> {
    engine: &'a Engine,
    view: View<'a>,
    outlook: Outlook<'a>,
}

pub fn review(context: &super::Context, source: &Source, question: Review) -> Outcome {
    let engine = match question {
        Review::Breach { .. } => super::policy::engine_despite_cascades(context, source),
        _ => super::policy::engine(context, source),
    };
    let (out, engine) = (&context.out, &engine?);
    let policy = engine.policy();
    let rows = match question {
        Review::Unused { since } => return super::unused::unused(context, engine, &since),
        Review::Expiring { within } => return super::expiring::expiring(out, engine, within),
        Review::Delegations => return super::authority::delegations(out, policy),
        Review::Root => return super::root::review(out, engine),
        Review::Keys => return super::authority::keys(out, policy),
        Review::Ssd { name } => return separations::list(out, engine, &policy.ssd, name, false),
        Review::Dsd { name } => return separations::list(out, engine, &policy.dsd, name, false),
        Review::Walls { name } => return separations::list(out, engine, &policy.walls, name, true),
        Review::SessionRoles { .. } | Review::SessionPermissions { .. } => {
            answer(engine, &question)?
        }
        _ => with_pending_events(engine, &question)?,
    };
    out.report(&in_words(engine, rows), |rows| show(out, rows));
    Ok(YES)
}

/// Asks again from each time at which a delayed event is due, and joins the answers.
fn with_pending_events(engine: &Engine, question: &Review) -> Result<Vec<Row>, Failure> {
    let pending = engine.state().overrides.pending().values().map(|order| order.due);
    let ends: BTreeSet<Instant> =
        pending.filter(|due| (engine.now()..engine.horizon()).contains(due)).collect();
    let (mut all, mut places) = (Vec::<Row>::new(), HashMap::new());
    let (mut stage, mut from) = (engine.clone(), Instant::MIN);
    for until in ends.into_iter().chain([Instant::MAX]) {
        let part = Timeline::from(Interval::new(from, until));
        for row in answer(&stage, question)? {
            let key =
                (row.user.clone(), row.role.clone(), row.op, row.object.clone(), row.only.clone());
            let [during, unapproved] =
                [&row.during, &row.unapproved].map(|it| it.intersection(&part));
            let place = *places.entry(key).or_insert_with(|| {
                all.push(Row { during: Timeline::never(), unapproved: Timeline::never(), ..row });
                all.len() - 1
            });
            let whole = &mut all[place];
            (whole.during, whole.unapproved) =
                (whole.during.union(&during), whole.unapproved.union(&unapproved));
        }
        if until != Instant::MAX {
            (stage, from) = (stage.as_of(until), until);
        }
    }
    Ok(all)
}

/// Leaves out what never holds.
fn in_words(engine: &Engine, rows: Vec<Row>) -> Vec<Row> {
    let (now, mut wordings) = (engine.now(), HashMap::new());
    let describe = |during: &Timeline| {
        review::describe(during, Interval::new(now, engine.horizon()), &engine.policy().zone)
    };
    let worded = rows.into_iter().map(|row| Row {
        when: wordings.entry(row.during.clone()).or_insert_with_key(describe).clone(),
        now: row.during.contains(now),
        needs_approval: row.during.first_from(now).is_some_and(|at| row.unapproved.contains(at)),
        ..row
    });
    worded.filter(|row| row.when != "never").collect()
}

/// Under each of the circumstances that the policy tells apart. What is so under fewer is not repeated.
fn answer(engine: &Engine, question: &Review) -> Result<Vec<Row>, Failure> {
    let (mut all, mut known) = (Vec::new(), HashSet::new());
    let circumstances = engine.policy().circumstances();
    for given in circumstances.iter().copied() {
        let fewer = [
            Circumstances::NONE,
            Circumstances { program: None, ..given },
            Circumstances { is_owner: false, ..given },
        ];
        for row in answer_in(engine, question, given)? {
            let key = |when| {
                (
                    when,
                    row.user.clone(),
                    row.role.clone(),
                    row.op,
                    row.object.clone(),
                    [row.during.clone(), row.unapproved.clone()],
                )
            };
            if given == Circumstances::NONE || fewer.iter().all(|it| !known.contains(&key(*it))) {
                known.extend((circumstances.len() > 1).then(|| key(given)));
                all.push(Row { only: given.describe(engine.policy()), ..row });
            }
        }
    }
    Ok(all)
}

fn answer_in(
    engine: &Engine,
    question: &Review,
    given: Circumstances,
) -> Result<Vec<Row>, Failure> {
    let (view, policy) = (engine.view().given(given), engine.policy());
    let it = Reviewer { engine, view, outlook: Outlook::of(engine).given(given) };
    let of_role =
        |role: &str| policy.role_id(role).map(|role| review::granted_through(&view, role));
    Ok(match question {
        Review::Who { op, path } => it.who(*op, object_asked(policy, *op, path)?),
        Review::Access => {
            let everyone = review::people(engine)
                .into_iter()
                .map(|person| (person.label(), it.permissions_of(&person, None)));
            let all = everyone.chain([(
                EVERYONE.to_owned(),
                it.permissions(&review::public_access(&view), None),
            )]);
            all.flat_map(|(user, rows)| {
                rows.into_iter().map(move |row| Row { user: Some(user.clone()), ..row })
            })
            .collect()
        }
        Review::AssignedUsers { role } => {
            it.users(engine.policy().role_id(role)?, |person| view.assigned_roles(person))
        }
        Review::AuthorizedUsers { role } => {
            it.users(engine.policy().role_id(role)?, |person| view.authorized(person))
        }
        Review::AssignedRoles { user } => it.roles(view.assigned_roles(&person(policy, user))),
        Review::AuthorizedRoles { user } => it.roles(view.authorized(&person(policy, user))),
        Review::RolePermissions { role } => it.permissions(&of_role(role)?, None),
        Review::UserPermissions { user } => it.permissions_of(&person(policy, user), None),
        Review::RoleOperations { role, object } => {
            it.permissions(&of_role(role)?, Some(engine.policy().object_id(object)?))
        }
        Review::UserOperations { user, object } => {
            it.permissions_of(&person(policy, user), Some(engine.policy().object_id(object)?))
        }
        Review::SessionPermissions { session } => {
            it.permissions(&review::access_in(engine, &view, engine.session(*session)?), None)
        }
        Review::SessionRoles { session } => {
            let ends = engine.ends_in(engine.session(*session)?).into_iter();
            let until = |end: Option<_>| end.map_or_else(Timeline::always, Timeline::before);
            it.roles(
                ends.filter_map(|(active, end)| Some((policy.roles.id(&active.role)?, until(end))))
                    .collect(),
            )
        }
        Review::Breach { domain } => it.breach(domain)?,
        _ => Vec::new(),
    })
}

impl Row {
    fn during(during: &Timeline) -> Self {
        Self { during: during.clone(), ..Self::default() }
    }
}

impl Reviewer<'_> {
    /// What the person could do only once someone has approved it.
    fn unapproved(&self, person: &Person, mut access: Access) -> Access {
        if self.engine.policy().roles.iter().all(|(_, role)| role.approval.is_none()) {
            return Access::new();
        }
        for (key, free) in self.outlook.unapproved_access_of(person) {
            access.entry(key).and_modify(|it| *it = it.without(&free));
        }
        access
    }

    fn permissions_of(&self, person: &Person, on: Option<ObjectId>) -> Vec<Row> {
        let access = self.outlook.access_of(person);
        self.rows_of(&access, &self.unapproved(person, access.clone()), on)
    }

    fn who(&self, op: Op, object: Option<ObjectId>) -> Vec<Row> {
        let policy = self.engine.policy();
        let everyone = Row { user: Some(EVERYONE.into()), ..Row::during(&Timeline::always()) };
        let Some(object) = object else {
            return vec![everyone];
        };
        let is_free = policy.objects[object].mode == Mode::Audit
            || !policy.objects[object].governs(op)
            || review::public_access(&self.view).contains_key(&(object, op));
        let mut rows: Vec<Row> = is_free.then_some(everyone).into_iter().collect();
        for person in review::people(self.engine) {
            rows.extend(self.outlook.way_to(&person, object, op).map(|way| {
                Row {
                    user: Some(person.label()),
                    role: Some(policy.role_names(way.roles)),
                    safeguards: way.safeguards,
                    unapproved: self
                        .unapproved(&person, [((object, op), way.during.clone())].into())
                        .into_values()
                        .next()
                        .unwrap_or_default(),
                    ..Row::during(&way.during)
                }
            }));
        }
        rows.into_iter()
            .map(|row| Row { object: Some(policy.objects.name(object).to_string()), ..row })
            .collect()
    }

    fn breach(&self, domain: &str) -> Result<Vec<Row>, Refusal> {
        let policy = self.engine.policy();
        let found =
            policy.domains.iter().position(|name| &**name == domain).filter(|_| !domain.is_empty());
        let domain = found.map(DomainId).ok_or_else(|| {
            let known = policy.domains.iter().skip(1).map(|name| &**name);
            Refusal::new(
                Reason::NotFound,
                format!("there is no domain `{domain}`"),
                suggest(domain, known),
            )
        })?;
        let reach = review::reach_from(&self.view, domain);
        let rows = review::without_implied(&reach.access).map(|(object, op, during)| Row {
            role: reach
                .through
                .get(&(object, op))
                .map(|roles| policy.role_names(roles.iter().copied())),
            op: Some(op),
            object: Some(policy.objects.name(object).to_string()),
            ..Row::during(during)
        });
        Ok(rows.collect())
    }

    fn users(&self, role: RoleId, roles_of: impl Fn(&Person) -> Roles) -> Vec<Row> {
        let row = |person: Person| {
            Some(Row { user: Some(person.label()), ..Row::during(roles_of(&person).get(&role)?) })
        };
        review::people(self.engine).into_iter().filter_map(row).collect()
    }

    fn roles(&self, roles: Roles) -> Vec<Row> {
        let name = |role| Some(self.engine.policy().roles.name(role).to_string());
        roles
            .into_iter()
            .map(|(role, during)| Row { role: name(role), ..Row::during(&during) })
            .collect()
    }

    fn permissions(&self, access: &Access, on: Option<ObjectId>) -> Vec<Row> {
        self.rows_of(access, &Access::new(), on)
    }

    fn rows_of(&self, access: &Access, unapproved: &Access, on: Option<ObjectId>) -> Vec<Row> {
        let name = |object| Some(self.engine.policy().objects.name(object).to_string());
        let wanted = review::without_implied(access)
            .filter(|(object, _, _)| on.is_none_or(|on| on == *object));
        wanted
            .map(|(object, op, during)| Row {
                op: Some(op),
                object: name(object),
                unapproved: unapproved.get(&(object, op)).cloned().unwrap_or_default(),
                ..Row::during(during)
            })
            .collect()
    }
}

fn show(out: &Output, rows: &[Row]) {
    if rows.is_empty() {
        return out.line("none");
    }
    let cells = rows.iter().cloned().map(|row| {
        let now = match (row.now, row.needs_approval) {
            (true, true) => "with approval",
            (true, false) => "yes",
            (false, _) => "no",
        };
        [
            row.user,
            row.role,
            row.op.map(|op| op.to_string()),
            row.object,
            Some(row.only),
            Some(now.into()),
            Some(row.when),
            Some(row.safeguards.join("; ")),
        ]
        .map(Option::unwrap_or_default)
    });
    out.table(["USER", "ROLE", "OP", "OBJECT", "ONLY", "NOW", "WHEN", "SAFEGUARDS"], cells);
}
