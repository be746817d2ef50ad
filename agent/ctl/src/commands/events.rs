//! Run-time events.

use rbac_engine::ADMINISTRATOR_PRIORITY;
use rbac_protocol::Request;
use rbac_protocol::reports::Override;
use rbac_terms::{Duration, Event, Fact};
use serde_json::json;

use super::Context;
use crate::cli::Timing;
use crate::failure::{Outcome, YES};
use crate::output::{Output, or_dash, readable};

pub fn set(context: &Context, fact: Fact, value: bool, timing: &Timing) -> Outcome {
    let Timing { lasting, after, priority, .. } = *timing;
    let event = Event::Set(fact, value);
    let request = match timing.until_event.as_deref() {
        Some(name) => {
            Request::EventUntil { event, until_event: name.into(), lasting, after, priority }
        }
        None => Request::Event { event, lasting, after, priority },
    };
    context.ask(request, show)
}

pub fn raise(context: &Context, name: &str, after: Option<Duration>) -> Outcome {
    context.ask(
        Request::Event { event: Event::Named(name.into()), lasting: None, after, priority: None },
        show,
    )
}

pub fn reset(context: &Context, id: u64) -> Outcome {
    let event: Event = context.client.call(Request::Reset { id })?;
    context.out.report(&json!({ "id": id, "event": event }), |_| {
        context.out.line(&format!("dropped override {id}: {event}"))
    });
    Ok(YES)
}

fn show(out: &Output, it: &Override) {
    let id = it.id.map(|id| format!("override {id}: ")).unwrap_or_default();
    let from = if it.pending { format!(", from {}", readable(&it.from)) } else { String::new() };
    let until = end(it).map(|end| format!(", until {end}")).unwrap_or_default();
    let outranked =
        if it.pending || it.in_effect { "" } else { " (not in effect: something outranks it)" };
    out.line(&format!("{id}{}{from}{until}{outranked}", it.event));
    if it.unsent {
        out.complain("this holds ONLY ON THIS HOST until it can tell its fleet");
    }
}

pub fn show_all(out: &Output, overrides: &[Override]) {
    let rows = overrides.iter().map(|it| {
        let state = match (it.pending, it.in_effect) {
            _ if it.unsent => "only here",
            (true, _) => "pending",
            (_, true) => "in effect",
            _ => "outranked",
        };
        let priority = if it.priority == ADMINISTRATOR_PRIORITY {
            "admin".into()
        } else {
            it.priority.to_string()
        };
        [
            or_dash(it.id),
            it.event.to_string(),
            state.into(),
            readable(&it.from),
            or_dash(end(it)),
            priority,
            it.delegation
                .as_ref()
                .map_or_else(|| it.by.clone(), |role| format!("{} as {role}", it.by)),
            it.host.as_deref().unwrap_or_default().to_owned(),
        ]
    });
    out.table(["ID", "EVENT", "STATE", "FROM", "UNTIL", "PRIORITY", "BY", "HOST"], rows);
}

fn end(it: &Override) -> Option<String> {
    let event = it.until_event.as_ref().map(|name| format!("event {name}"));
    it.until
        .as_deref()
        .map(readable)
        .into_iter()
        .chain(event)
        .reduce(|time, event| format!("{time} or {event}"))
}
