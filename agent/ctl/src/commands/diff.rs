//! `diff`.

use rbac_analysis::review;
use rbac_policy::{Calendar, Policy, View};
use rbac_terms::{Instant, Interval, Name, Op};
use serde::Serialize;

use super::policy;
use super::review::EVERYONE;
use crate::failure::{NO, Outcome, YES};
use crate::output::{Output, or_dash};

#[derive(Default, Serialize)]
struct Row {
    user: String,
    /// `gains`, `loses`, `loses-safeguard` or `moves`.
    change: &'static str,
    /// Null for a safeguard.
    op: Option<Op>,
    /// Null for the files in no object.
    object: Option<String>,
    paths: Vec<String>,
    /// The circumstances in which it is so, such as `using tools, as owner`.
    #[serde(skip_serializing_if = "String::is_empty")]
    only: String,
    when: String,
    /// The role that now does without the safeguard.
    #[serde(skip_serializing_if = "Option::is_none")]
    role: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    safeguard: Option<String>,
    /// What has other `hosts` now, and which.
    #[serde(skip_serializing_if = "Option::is_none")]
    moved: Option<String>,
}

pub fn diff(out: &Output, old: &str, new: &str, at: Option<&str>, exit_code: bool) -> Outcome {
    let (old, new) = (policy::load(old)?.policy, policy::load(new)?.policy);
    let gives_more = compare(out, &old, &new, policy::instant(at, &new)?);
    Ok(if gives_more && exit_code { NO } else { YES })
}

/// Returns whether the new policy may give anyone more. What moves to other hosts is gained there.
pub fn compare(out: &Output, old: &Policy, new: &Policy, now: Instant) -> bool {
    let [old_calendar, new_calendar] = [old, new].map(|policy| Calendar::around(policy, now));
    let range = Interval::new(now, new_calendar.range().until);

    let views = [View::of(old, &old_calendar), View::of(new, &new_calendar)];
    let differences = review::diff(&views[0], &views[1]);
    // Past the horizon only dates are known, and a window that recurs would seem to have ended.
    let mut rows: Vec<Row> = (differences
        .into_iter()
        .filter(|it| it.during.first_from(now).is_some_and(|first| first != range.until)))
    .map(|it| Row {
        user: it.who.map_or(EVERYONE.into(), |person| person.label()),
        change: if it.gains { "gains" } else { "loses" },
        op: Some(it.op),
        object: it.object.map(|name| name.to_string()),
        paths: it.paths,
        only: it.only,
        when: review::describe(&it.during, range, &new.zone),
        ..Row::default()
    })
    .collect();
    rows.extend(review::lost_safeguards(&views[0], &views[1]).into_iter().map(|it| Row {
        user: it.who.map_or(EVERYONE.into(), |person| person.label()),
        change: "loses-safeguard",
        role: it.role,
        safeguard: Some(it.safeguard),
        ..Row::default()
    }));
    rows.extend(moves(old, new).map(|it| Row {
        change: "moves",
        moved: Some(it),
        ..Row::default()
    }));
    out.report(&rows, |rows| show(out, rows));
    rows.iter().any(|it| it.change != "loses")
}

/// The other rows are for all hosts together.
fn moves(old: &Policy, new: &Policy) -> impl Iterator<Item = String> {
    let has_hosts = [old, new].iter().any(|it| !it.hosts.patterns.is_empty());
    let [old, new] =
        [old, new].map(|it| if has_hosts { it.placements() } else { Default::default() });
    new.into_iter().filter_map(move |(what, after)| {
        let before = old.get(&what).filter(|it| **it != after)?;
        let [before, after] =
            [before, &after].map(|it| Vec::from_iter(it.iter().cloned()).join(", "));
        Some(format!("{what} was on hosts {before} and is now on {after}"))
    })
}

fn show(out: &Output, rows: &[Row]) {
    let (of_access, of_safeguards): (Vec<&Row>, _) =
        rows.iter().filter(|it| it.moved.is_none()).partition(|it| it.safeguard.is_none());
    if rows.is_empty() {
        out.line("nobody gains or loses any access");
    }
    if !of_access.is_empty() {
        let cells = of_access.iter().map(|it| {
            let object = it.object.as_deref().unwrap_or("(files in no object)");
            [
                it.user.clone(),
                it.change.into(),
                or_dash(it.op),
                object.into(),
                it.paths.join(", "),
                it.only.clone(),
                it.when.clone(),
            ]
        });
        out.table(["USER", "CHANGE", "OP", "OBJECT", "PATHS", "ONLY", "WHEN"], cells);
    }
    if !of_safeguards.is_empty() {
        let cells = of_safeguards
            .iter()
            .map(|it| [it.user.clone(), or_dash(it.role.as_ref()), or_dash(it.safeguard.as_ref())]);
        out.table(["USER", "ROLE", "LOST SAFEGUARD"], cells);
    }
    rows.iter().flat_map(|it| &it.moved).for_each(|it| out.line(it));
}
