//! Run-time events.

use rbac_engine::ADMINISTRATOR_PRIORITY;
use rbac_protocol::Request;
use rbac_protocol::reports::Override;
use rbac_terms::{Duration, Event, Fact};
use serde_json::json;

use super::Context;
use crate::cli::{Ordering, Timing, Why};
use crate::failure::{Outcome, YES};
use crate::output::{Output, or_dash, readable};

pub fn set(context: &Context, fact: Fact, value: bool, timing: Timing) -> Outcome {
    let Timing {
        lasting,
        until_event,
        after,
        priority,
        order: Ordering { why: Why { reason }, signing },
    } = timing;
    let event = Event::Set(fact, value);
    let request = match until_event {
        Some(name) => Request::EventUntil {
            event,
            until_event: name.into(),
            lasting,
            after,
            priority,
            reason,
        },
        None => Request::Event { event, lasting, after, priority, reason },
    };
    context.order(request, &signing, show)
}

pub fn raise(
    context: &Context,
    event: Event,
    after: Option<Duration>,
    Ordering { why: Why { reason }, signing }: Ordering,
) -> Outcome {
    context.order(
        Request::Event { event, lasting: None, after, priority: None, reason },
        &signing,
        show,
    )
}

pub fn reset(
    context: &Context,
    id: u64,
    Ordering { why: Why { reason }, signing }: Ordering,
) -> Outcome {
    let event: Event = context.call_proving(Request::Reset { id, reason }, &signing)?;
    context.out.report(&json!({ "id": id, "event": event }), |_| {
        context.out.line(&format!("dropped override {id}: {}", in_words(&event)))
    });
    Ok(YES)
}

fn show(out: &Output, it: &Override) {
    let id = it.id.map(|id| format!("override {id}: ")).unwrap_or_default();
    let from = if it.pending { format!(", from {}", readable(&it.from)) } else { String::new() };
    let until = end(it).map(|end| format!(", until {end}")).unwrap_or_default();
    let outranked =
        if it.pending || it.in_effect { "" } else { " (not in effect: something outranks it)" };
    out.line(&format!("{id}{}{from}{until}{outranked}", in_words(&it.event)));
    if it.unsent {
        out.complain("this holds ONLY ON THIS HOST until it can tell its fleet");
    }
}

pub fn show_all(out: &Output, overrides: &[Override]) {
    let rows = overrides.iter().map(|it| {
        let state = match (it.pending, it.in_effect) {
            _ if it.unsent || it.unsigned => "only here",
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
            in_words(&it.event),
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

fn in_words(event: &Event) -> String {
    match event {
        Event::Set(fact, resumes) if let Some(user) = fact.suspends() => {
            format!("{} {user}", if *resumes { "resume" } else { "suspend" })
        }
        event => event.to_string(),
    }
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
