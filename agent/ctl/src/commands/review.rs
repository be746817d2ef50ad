//! `review`: the review functions of the NIST standard, and who can do what when.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::Path;

use anyhow::Context as _;
use rbac_model::engine::{Engine, Reason, Refusal};
use rbac_model::policy::{Mode, ObjectId, Op, Person, RoleId, Separation};
use rbac_model::review::{self, Access};
use rbac_model::spelling::suggest;
use rbac_model::timeline::{Interval, Timeline};
use rbac_model::view::{Roles, only};
use serde::Serialize;

use super::explain::without_dots;
use super::policy::person;
use crate::cli::{Review, Source};
use crate::failure::{Outcome, YES};
use crate::output::{Output, or_dash};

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
}

#[derive(Serialize)]
struct Set {
    name: Option<String>,
    roles: Vec<String>,
    n: usize,
    scope: &'static str,
    when: String,
    /// For a wall: each user who has taken a side, and that role.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    taken: Vec<(String, String)>,
}

struct Reviewer<'a> {
    engine: &'a Engine,
    wordings: RefCell<HashMap<Timeline, String>>,
}

pub fn review(context: &super::Context, source: &Source, question: Review) -> Outcome {
    let (out, engine) = (&context.out, &super::policy::engine(context, source)?);
    let (view, policy) = (engine.view(), engine.policy());
    let it = Reviewer { engine, wordings: RefCell::default() };
    let of_role = |role: &str| {
        engine.role_id(role).map(|role| {
            review::granted_to(&view, &view.in_force(Roles::from([(role, view.enabled(role))])))
        })
    };
    let of_user = |user: &str| review::access_of(&view, &person(policy, user));
    let rows = match question {
        Review::Who { op, path } => {
            it.who(op, &std::path::absolute(path).context("cannot use the path")?)
        }
        Review::Access => {
            let everyone = review::people(engine)
                .into_iter()
                .map(|person| (person.label(), review::access_of(&view, &person)));
            let all = everyone.chain([(EVERYONE.to_owned(), review::public_access(policy))]);
            all.flat_map(|(user, access)| {
                it.permissions(&access, None)
                    .into_iter()
                    .map(move |row| Row { user: Some(user.clone()), ..row })
            })
            .collect()
        }
        Review::AssignedUsers { role } => {
            it.users(engine.role_id(&role)?, |person| view.assigned_roles(person))
        }
        Review::AuthorizedUsers { role } => {
            it.users(engine.role_id(&role)?, |person| view.authorized(person))
        }
        Review::AssignedRoles { user } => it.roles(view.assigned_roles(&person(policy, &user))),
        Review::AuthorizedRoles { user } => it.roles(view.authorized(&person(policy, &user))),
        Review::RolePermissions { role } => it.permissions(&of_role(&role)?, None),
        Review::UserPermissions { user } => it.permissions(&of_user(&user), None),
        Review::RoleOperations { role, object } => {
            it.permissions(&of_role(&role)?, Some(engine.object_id(&object)?))
        }
        Review::UserOperations { user, object } => {
            it.permissions(&of_user(&user), Some(engine.object_id(&object)?))
        }
        Review::SessionPermissions { session } => {
            it.permissions(&review::access_in(engine, engine.session(session)?), None)
        }
        Review::SessionRoles { session } => {
            let session = engine.session(session)?;
            let until = |active| {
                engine.end_of(session, active).map_or_else(Timeline::always, Timeline::before)
            };
            it.roles(
                session
                    .activations
                    .iter()
                    .filter_map(|active| Some((policy.roles.id(&active.role)?, until(active))))
                    .collect(),
            )
        }
        Review::Unused { since } => return super::unused::unused(context, engine, &since),
        Review::Ssd { name } => return it.sets(out, &policy.ssd, name, false),
        Review::Dsd { name } => return it.sets(out, &policy.dsd, name, false),
        Review::Walls { name } => return it.sets(out, &policy.walls, name, true),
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
        let (view, policy) = (self.engine.view(), self.engine.policy());
        let everyone = Row { user: Some(EVERYONE.into()), ..self.row(&Timeline::always()) };
        let Some(object) = policy.object_at(&without_dots(path).to_string_lossy()) else {
            return vec![everyone];
        };
        let is_free = policy.objects[object].mode == Mode::Audit
            || !policy.objects[object].governs(op)
            || review::public_access(policy).contains_key(&(object, op));
        let gives_it = |role: RoleId| {
            view.contained(only(role)).into_keys().any(|it| !view.allows(it, op, object).is_never())
        };
        let givers: Vec<RoleId> =
            policy.roles.iter().map(|(role, _)| role).filter(|role| gives_it(*role)).collect();

        let mut rows: Vec<Row> = is_free.then_some(everyone).into_iter().collect();
        for person in review::people(self.engine) {
            let mut roles = review::open_to(&view, &person);
            roles.retain(|role, during| givers.contains(role) && !during.is_never());
            let role = Some(policy.role_names(roles.keys().copied()));
            if let Some(during) =
                review::allowed_to(&view, view.in_force(roles), policy.confines(&person))
                    .get(&(object, op))
            {
                rows.push(Row { user: Some(person.label()), role, ..self.row(during) });
            }
        }
        rows.into_iter()
            .map(|row| Row { object: Some(policy.objects.name(object).to_string()), ..row })
            .collect()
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

    fn sets(
        &self,
        out: &Output,
        all: &[Separation],
        name: Option<String>,
        are_walls: bool,
    ) -> Outcome {
        let policy = self.engine.policy();
        let set = |it: &Separation| {
            let roles: Vec<String> =
                it.roles.iter().map(|role| policy.roles.name(*role).to_string()).collect();
            let sides = self
                .engine
                .state()
                .walls
                .keys()
                .map(|(user, role)| (user.to_string(), role.to_string()));
            let taken = sides.filter(|(_, role)| are_walls && roles.contains(role)).collect();
            let scope = if it.per_session { "session" } else { "user" };
            Set {
                name: it.name.clone(),
                roles,
                n: it.n,
                scope,
                when: policy.schedule_label(it.when).into(),
                taken,
            }
        };
        let sets: Vec<Set> =
            all.iter().filter(|it| name.is_none() || it.name == name).map(set).collect();
        if let Some(name) = name.filter(|_| sets.is_empty()) {
            let advice = suggest(&name, all.iter().filter_map(|it| it.name.as_deref()));
            return Err(Refusal::new(
                Reason::NotFound,
                format!("there is no set `{name}`"),
                advice,
            )
            .into());
        }
        out.report(&sets, |sets| {
            let taken = |set: &Set| {
                set.taken
                    .iter()
                    .map(|(user, role)| format!("{user}: {role}"))
                    .collect::<Vec<_>>()
                    .join(", ")
            };
            let rows = sets.iter().map(|it| {
                [
                    or_dash(it.name.as_ref()),
                    it.roles.join(", "),
                    it.n.to_string(),
                    it.scope.into(),
                    it.when.clone(),
                    taken(it),
                ]
            });
            out.table(["NAME", "ROLES", "N", "SCOPE", "WHEN", "TAKEN"], rows);
        });
        Ok(YES)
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
        ]
        .map(Option::unwrap_or_default)
    });
    out.table(["USER", "ROLE", "OP", "OBJECT", "NOW", "WHEN"], cells);
}
