//! `review ssd`, `review dsd` and `review walls`.

use rbac_engine::Engine;
use rbac_policy::Separation;
use rbac_terms::{Name, Reason, Refusal, suggest};
use serde::Serialize;

use crate::failure::{Outcome, YES};
use crate::output::{Output, or_dash};

#[derive(Serialize)]
struct Set {
    name: Option<String>,
    roles: Vec<String>,
    n: usize,
    scope: &'static str,
    when: String,
    /// For a wall: each user who has taken a side that has not lapsed, and that role.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    taken: Vec<(Name, Name)>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    permissions: Vec<String>,
    /// Its other keys, in words.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    terms: Vec<String>,
}

pub fn list(
    out: &Output,
    engine: &Engine,
    all: &[Separation],
    name: Option<String>,
    are_walls: bool,
) -> Outcome {
    let policy = engine.policy();
    let set = |it: &Separation| Set {
        name: it.name.clone(),
        roles: it.roles.iter().map(|role| policy.roles.name(*role).to_string()).collect(),
        n: it.n,
        scope: if it.per_session { "session" } else { "user" },
        when: policy.schedule_label(it.when).into(),
        taken: if are_walls { engine.sides_taken(it) } else { Vec::new() },
        permissions: it.permissions.iter().map(|it| policy.permission_name(*it)).collect(),
        terms: it.terms(policy),
    };
    let sets: Vec<Set> =
        all.iter().filter(|it| name.is_none() || it.name == name).map(set).collect();
    if let Some(name) = name.filter(|_| sets.is_empty()) {
        let advice = suggest(&name, all.iter().filter_map(|it| it.name.as_deref()));
        return Err(
            Refusal::new(Reason::NotFound, format!("there is no set `{name}`"), advice).into()
        );
    }
    out.report(&sets, |sets| {
        let rows = sets.iter().map(|it| {
            let taken = it.taken.iter().map(|(user, role)| format!("{user}: {role}"));
            [
                or_dash(it.name.as_ref()),
                it.roles.join(", "),
                it.permissions.join(", "),
                it.n.to_string(),
                it.scope.into(),
                it.when.clone(),
                it.terms.join(", "),
                taken.collect::<Vec<_>>().join(", "),
            ]
        });
        out.table(["NAME", "ROLES", "PERMISSIONS", "N", "SCOPE", "WHEN", "TERMS", "TAKEN"], rows);
    });
    Ok(YES)
}
