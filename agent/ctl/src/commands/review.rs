//! `review`: the review functions of the NIST standard, and who can do what when.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::Path;

use anyhow::Context as _;
use rbac_analysis::review;
use rbac_analysis::review::{Access, Outlook};
use rbac_engine::Engine;
use rbac_policy::Roles;
use rbac_terms::{
    DomainId, Interval, Mode, ObjectId, Op, Person, Reason, Refusal, RoleId, Timeline, suggest,
};
use serde::Serialize;

use super::explain::without_dots;
use super::policy::person;
use super::separations;
use crate::cli::{Review, Source};
use crate::failure::{Outcome, YES};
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
    when: String,
    now: bool,
    /// What binds the roles: approvals, limits, separations of duty and walls.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    safeguards: Vec<String>,
}

struct Reviewer<'a> {
    engine: &'a Engine,
    outlook: Outlook<'a>,
    wordings: RefCell<HashMap<Timeline, String>>,
}

pub fn review(context: &super::Context, source: &Source, question: Review) -> Outcome {
    let engine = match question {
        Review::Breach { .. } => super::policy::engine_despite_cascades(context, source),
        _ => super::policy::engine(context, source),
    };
    let (out, engine) = (&context.out, &engine?);
    let (view, policy) = (engine.view(), engine.policy());
    let it = Reviewer { engine, outlook: Outlook::of(engine), wordings: RefCell::default() };
    let of_role =
        |role: &str| engine.policy().role_id(role).map(|role| review::granted_through(&view, role));
    let of_user = |user: &str| it.outlook.access_of(&person(policy, user));
    let rows = match question {
        Review::Who { op, path } => {
            it.who(op, &std::path::absolute(path).context("cannot use the path")?)
        }
        Review::Access => {
            let everyone = review::people(engine)
                .into_iter()
                .map(|person| (person.label(), it.outlook.access_of(&person)));
            let all = everyone.chain([(EVERYONE.to_owned(), review::public_access(policy))]);
            all.flat_map(|(user, access)| {
                it.permissions(&access, None)
                    .into_iter()
                    .map(move |row| Row { user: Some(user.clone()), ..row })
            })
            .collect()
        }
        Review::AssignedUsers { role } => {
            it.users(engine.policy().role_id(&role)?, |person| view.assigned_roles(person))
        }
        Review::AuthorizedUsers { role } => {
            it.users(engine.policy().role_id(&role)?, |person| view.authorized(person))
        }
        Review::AssignedRoles { user } => it.roles(view.assigned_roles(&person(policy, &user))),
        Review::AuthorizedRoles { user } => it.roles(view.authorized(&person(policy, &user))),
        Review::RolePermissions { role } => it.permissions(&of_role(&role)?, None),
        Review::UserPermissions { user } => it.permissions(&of_user(&user), None),
        Review::RoleOperations { role, object } => {
            it.permissions(&of_role(&role)?, Some(engine.policy().object_id(&object)?))
        }
        Review::UserOperations { user, object } => {
            it.permissions(&of_user(&user), Some(engine.policy().object_id(&object)?))
        }
        Review::SessionPermissions { session } => {
            it.permissions(&review::access_in(engine, engine.session(session)?), None)
        }
        Review::SessionRoles { session } => {
            let ends = engine.ends_in(engine.session(session)?).into_iter();
            let until = |end: Option<_>| end.map_or_else(Timeline::always, Timeline::before);
            it.roles(
                ends.filter_map(|(active, end)| Some((policy.roles.id(&active.role)?, until(end))))
                    .collect(),
            )
        }
        Review::Unused { since } => return super::unused::unused(context, engine, &since),
        Review::Expiring { within } => return super::expiring::expiring(out, engine, within),
        Review::Delegations => return super::authority::delegations(out, policy),
        Review::Keys => return super::authority::keys(out, policy),
        Review::Breach { domain } => it.breach(&domain)?,
        Review::Ssd { name } => return separations::list(out, engine, &policy.ssd, name, false),
        Review::Dsd { name } => return separations::list(out, engine, &policy.dsd, name, false),
        Review::Walls { name } => return separations::list(out, engine, &policy.walls, name, true),
    };
    let rows: Vec<Row> = rows.into_iter().filter(|row| row.when != "never").collect();
    out.report(&rows, |rows| show(out, rows));
    Ok(YES)
}

impl Reviewer<'_> {
    fn row(&self, during: &Timeline) -> Row {
        let (now, zone) = (self.engine.now(), &self.engine.policy().zone);
        let describe = |during: &Timeline| {
            review::describe(during, Interval::new(now, self.engine.horizon()), zone)
        };
        let when =
            self.wordings.borrow_mut().entry(during.clone()).or_insert_with_key(describe).clone();
        Row { when, now: during.contains(now), ..Row::default() }
    }

    fn who(&self, op: Op, path: &Path) -> Vec<Row> {
        let policy = self.engine.policy();
        let everyone = Row { user: Some(EVERYONE.into()), ..self.row(&Timeline::always()) };
        let Some(object) = policy.object_at(&without_dots(path).to_string_lossy()) else {
            return vec![everyone];
        };
        let is_free = policy.objects[object].mode == Mode::Audit
            || !policy.objects[object].governs(op)
            || review::public_access(policy).contains_key(&(object, op));
        let mut rows: Vec<Row> = is_free.then_some(everyone).into_iter().collect();
        for person in review::people(self.engine) {
            rows.extend(self.outlook.way_to(&person, object, op).map(|way| Row {
                user: Some(person.label()),
                role: Some(policy.role_names(way.roles)),
                safeguards: way.safeguards,
                ..self.row(&way.during)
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
        let reach = review::reach_from(&self.engine.view(), domain);
        let rows = review::without_implied(&reach.access).map(|(object, op, during)| Row {
            role: reach
                .through
                .get(&(object, op))
                .map(|roles| policy.role_names(roles.iter().copied())),
            op: Some(op),
            object: Some(policy.objects.name(object).to_string()),
            ..self.row(during)
        });
        Ok(rows.collect())
    }

    fn users(&self, role: RoleId, roles_of: impl Fn(&Person) -> Roles) -> Vec<Row> {
        let row = |person: Person| {
            Some(Row { user: Some(person.label()), ..self.row(roles_of(&person).get(&role)?) })
        };
        review::people(self.engine).into_iter().filter_map(row).collect()
    }

    fn roles(&self, roles: Roles) -> Vec<Row> {
        let name = |role| Some(self.engine.policy().roles.name(role).to_string());
        roles
            .into_iter()
            .map(|(role, during)| Row { role: name(role), ..self.row(&during) })
            .collect()
    }

    fn permissions(&self, access: &Access, on: Option<ObjectId>) -> Vec<Row> {
        let name = |object| Some(self.engine.policy().objects.name(object).to_string());
        let wanted = review::without_implied(access)
            .filter(|(object, _, _)| on.is_none_or(|on| on == *object));
        wanted
            .map(|(object, op, during)| Row {
                op: Some(op),
                object: name(object),
                ..self.row(during)
            })
            .collect()
    }
}

fn show(out: &Output, rows: &[Row]) {
    if rows.is_empty() {
        return out.line("none");
    }
    let cells = rows.iter().cloned().map(|row| {
        let now = if row.now { "yes" } else { "no" };
        [
            row.user,
            row.role,
            row.op.map(|op| op.to_string()),
            row.object,
            Some(now.into()),
            Some(row.when),
            Some(row.safeguards.join("; ")),
        ]
        .map(Option::unwrap_or_default)
    });
    out.table(["USER", "ROLE", "OP", "OBJECT", "NOW", "WHEN", "SAFEGUARDS"], cells);
}
