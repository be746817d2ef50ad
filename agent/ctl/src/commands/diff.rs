//! `diff`.

use rbac_model::policy::Op;
use rbac_model::review;
use rbac_model::schedule::Calendar;
use rbac_model::timeline::Interval;
use rbac_model::view::View;
use serde::Serialize;

use super::policy;
use super::review::EVERYONE;
use crate::failure::{Outcome, YES};
use crate::output::Output;

#[derive(Serialize)]
struct Row {
    user: String,
    /// `gains` or `loses`.
    change: &'static str,
    op: Op,
    /// Null for the files in no object.
    object: Option<String>,
    paths: Vec<String>,
    when: String,
}

pub fn diff(out: &Output, old: &str, new: &str, at: Option<&str>) -> Outcome {
    let (old, new) = (policy::load(old)?.policy, policy::load(new)?.policy);
    let now = policy::instant(at, &new)?;
    let [old_calendar, new_calendar] = [&old, &new].map(|policy| Calendar::around(policy, now));
    let range = Interval::new(now, new_calendar.range().until);

    let differences = review::diff(&View::of(&old, &old_calendar), &View::of(&new, &new_calendar));
    // Past the horizon only dates are known, and a window that recurs would seem to have ended.
    let rows: Vec<Row> = (differences
        .into_iter()
        .filter(|it| it.during.first_from(now).is_some_and(|first| first != range.until)))
    .map(|it| Row {
        user: it.who.map_or(EVERYONE.into(), |person| person.label()),
        change: if it.gains { "gains" } else { "loses" },
        op: it.op,
        object: it.object.map(|name| name.to_string()),
        paths: it.paths,
        when: review::describe(&it.during, range, &new.zone),
    })
    .collect();
    out.report(&rows, |rows| {
        if rows.is_empty() {
            return out.line("nobody gains or loses any access");
        }
        let cells = rows.iter().map(|it| {
            let object = it.object.as_deref().unwrap_or("(files in no object)");
            [
                it.user.clone(),
                it.change.into(),
                it.op.to_string(),
                object.into(),
                it.paths.join(", "),
                it.when.clone(),
            ]
        });
        out.table(["USER", "CHANGE", "OP", "OBJECT", "PATHS", "WHEN"], cells);
    });
    Ok(YES)
}
