//! `log`.

use std::time::Duration;

use anyhow::Context as _;
use rbac_protocol::reports::LogEntry;
use rbac_protocol::{Error, LOG_PAGE, LogFilter, Request};
use serde_json::Value;

use super::Context;
use super::explain::without_dots;
use crate::cli::{Log, Selection};
use crate::failure::{Outcome, YES};
use crate::output::{Output, Tone, clock};

const POLL: Duration = Duration::from_millis(300);
/// How many entries `--follow` starts with.
const TAIL: usize = 10;
/// Shown after the user, in this order, and then the rest.
const FIRST: [&str; 18] = [
    "access",
    "object",
    "path",
    "new_path",
    "target_pid",
    "target_session",
    "target_user",
    "tracer_pid",
    "role",
    "event",
    "roles",
    "comm",
    "session",
    "by",
    "method",
    "fp",
    "reason",
    "text",
];
/// Only the JSON has these.
const MINOR: [&str; 12] = [
    "sauid",
    "suid",
    "auid",
    "ses",
    "uid",
    "pid",
    "class",
    "dev",
    "ino",
    "exe",
    "late",
    "rbac_time",
];

pub fn log(
    context: &Context,
    Log { follow, selection, session, path, denied, lines }: Log,
) -> Outcome {
    let Selection { since, until, user, role } = selection;
    let path = path.map(std::path::absolute).transpose().context("cannot use the path")?;
    let path =
        path.map(|path| rbac_host::paths::resolve(&path).unwrap_or_else(|_| without_dots(&path)));
    let path = path.map(|path| rbac_host::text::from_bytes(path.as_os_str().as_encoded_bytes()));
    let limit = lines.map(usize::from).or((follow && since.is_none()).then_some(TAIL));
    let mut filter = LogFilter {
        user,
        session,
        path,
        role,
        since,
        until,
        denied,
        after: limit.is_none().then_some(0),
        limit,
    };
    let mut has_connected = false;
    loop {
        let entries: Vec<LogEntry> = match context.client.call(Request::Log(filter.clone())) {
            // The history outlives a restart of the daemon.
            Err(Error::Unreachable { .. } | Error::Broken(_)) if follow && has_connected => {
                Vec::new()
            }
            other => other?,
        };
        has_connected = true;
        entries
            .iter()
            .for_each(|entry| context.out.report(entry, |entry| show(&context.out, entry)));
        let is_all = filter.after.is_none() || entries.len() < LOG_PAGE;
        (filter.after, filter.limit) =
            (entries.last().map(|entry| entry.id).or(filter.after).or(Some(0)), None);
        match (is_all, follow) {
            (true, false) => return Ok(YES),
            (true, true) => std::thread::sleep(POLL),
            (false, _) => {}
        }
    }
}

/// Empty if it has none.
pub fn text_of(entry: &LogEntry, key: &str) -> String {
    match entry.fields.get(key) {
        Some(Value::String(text)) => text.clone(),
        Some(Value::Array(items)) => {
            items.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(",")
        }
        Some(Value::Number(number)) if number.as_u64() != Some(0) => number.to_string(),
        _ => String::new(),
    }
}

/// Its fields but those that are `shown` already, each as ` key=value`.
pub fn details(entry: &LogEntry, shown: &[&str]) -> String {
    let rest = entry
        .fields
        .keys()
        .map(String::as_str)
        .filter(|it| !FIRST.contains(it) && !MINOR.contains(it));
    // In quotes where it could pass for further fields.
    let field = |key: &str| {
        Some(text_of(entry, key)).filter(|it| !it.is_empty()).map(|it| {
            if it.contains([' ', '"']) { format!(" {key}={it:?}") } else { format!(" {key}={it}") }
        })
    };
    FIRST.into_iter().chain(rest).filter(|it| !shown.contains(it)).filter_map(field).collect()
}

fn show(out: &Output, entry: &LogEntry) {
    let tone = match &*entry.result {
        "denied" | "failed" => Tone::Bad,
        "would-deny" => Tone::Wary,
        _ => Tone::Good,
    };
    let lead = format!("{} {:10}", clock(&entry.time), entry.result);
    out.marked(
        tone,
        &lead,
        &format!(
            " {:10} {:8}{}",
            text_of(entry, "op"),
            text_of(entry, "user"),
            details(entry, &["op", "user"])
        ),
    );
}
