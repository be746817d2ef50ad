//! `review delegations` and `review keys`.

use rbac_policy::Policy;
use rbac_terms::{Duration, Name, RoleId};
use serde::Serialize;

use crate::failure::{Outcome, YES};
use crate::output::{Output, or_dash};

#[derive(Serialize)]
struct DelegationRow {
    role: Name,
    assign: Vec<Name>,
    enable: Vec<Name>,
    events: Vec<Name>,
    /// With none, everyone.
    users: Vec<String>,
    #[serde(rename = "for")]
    longest: Option<Duration>,
    gain: Vec<Name>,
    #[serde(skip)]
    text: String,
}

#[derive(Serialize)]
struct KeyRow<'a> {
    user: &'a Name,
    fingerprint: &'a Name,
    /// Null for the main file.
    domain: Option<&'a Name>,
}

pub fn delegations(out: &Output, policy: &Policy) -> Outcome {
    let names = |roles: &[RoleId]| roles.iter().map(|it| policy.roles.name(*it).clone()).collect();
    let rows = policy.delegations().map(|it| DelegationRow {
        role: policy.roles.name(it.role).clone(),
        assign: names(&it.assign),
        enable: names(&it.enable),
        events: it.events.clone(),
        users: it.subjects(),
        longest: it.longest,
        gain: names(&it.gain),
        text: it.describe(policy),
    });
    out.report(&rows.collect::<Vec<_>>(), |rows| {
        out.table(["ROLE", "MAY"], rows.iter().map(|it| [it.role.to_string(), it.text.clone()]))
    });
    Ok(YES)
}

pub fn keys(out: &Output, policy: &Policy) -> Outcome {
    let rows = policy.users.iter().flat_map(|(user, subject)| {
        subject.keys.iter().map(move |it| KeyRow {
            user,
            fingerprint: &it.key.fingerprint,
            domain: Some(&policy.domains[it.domain.0]).filter(|name| !name.is_empty()),
        })
    });
    out.report(&rows.collect::<Vec<_>>(), |rows| {
        let cells =
            |it: &KeyRow| [it.user.to_string(), it.fingerprint.to_string(), or_dash(it.domain)];
        out.table(["USER", "KEY", "DOMAIN"], rows.iter().map(cells))
    });
    Ok(YES)
}
