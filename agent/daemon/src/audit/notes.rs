//! From what the engine did to an audit record.

use std::collections::HashMap;

use rbac_engine::{ApprovalRequest, Basis, Engine, Note, Started};
use rbac_terms::{Event, Fact, Instant, Name, SessionId};

use super::{Kind, Record};

/// As the kernel writes that of someone who has not logged in here.
const NO_UID: u32 = u32::MAX;

/// When each role of a session will end.
type Deadlines = HashMap<SessionId, HashMap<Name, Instant>>;

/// `engine` has done all that they tell of. `comment` is the reason given for the first event.
pub fn records(notes: Vec<(Instant, Note)>, engine: &Engine, mut comment: &str) -> Vec<Record> {
    let mut deadlines = Deadlines::new();
    notes
        .iter()
        .map(|(at, note)| record(note, engine, &mut deadlines, &mut comment).at(*at))
        .collect()
}

fn record(note: &Note, engine: &Engine, deadlines: &mut Deadlines, comment: &mut &str) -> Record {
    let mut deadline = |Started { session, role, .. }: &Started| {
        let ends = || engine.session(*session).map(|it| engine.ends_in(it)).unwrap_or_default();
        let by_role =
            || ends().into_iter().filter_map(|(it, end)| Some((it.role.clone(), end?))).collect();
        deadlines.entry(*session).or_insert_with(by_role).get(role).copied()
    };
    match note {
        Note::Activated(it) => about_start("activate", it, deadline(it)),
        Note::Extended(it) => about_start("extend", it, deadline(it)),
        Note::Deactivated { session, user, uid, role, reason } => {
            about_role("deactivate", user, *uid, role)
                .number("rbac_sid", *session)
                .word("reason", reason)
                .result(true)
        }
        Note::Unapproved { request, user, role, by } => {
            let record = Record::new(Kind::Activation, "unapprove").quoted("role", &**role);
            record
                .quoted("acct", &**user)
                .number("rbac_id", *request)
                .quoted("by", &**by)
                .result(true)
        }
        Note::Ordered { id, by, key } => {
            let record = Record::new(Kind::Change, "order").number("rbac_id", *id);
            record.quoted("by", by).quoted("fp", &**key).result(true)
        }
        Note::Decided { id, request, by, key, is_approval } => {
            let op = if *is_approval { "approve" } else { "reject" };
            let record = about_request(op, *id, request, NO_UID).quoted("by", by);
            record.quoted("fp", &**key).result(true)
        }
        Note::Happened { event, by } => {
            about_event(event).quoted("by", by).text("text", std::mem::take(comment)).result(true)
        }
        Note::Blocked { event, by, refusal } => {
            about_event(event).quoted("by", by).word("reason", &refusal.reason).result(false)
        }
    }
}

/// Its `text` is the reason that was approved, and its `note` what else the user has said.
fn about_start(op: &str, started: &Started, deadline: Option<Instant>) -> Record {
    let Started { session, user, uid, role, basis, reason, proof } = started;
    let record = about_role(op, user, *uid, role).number("rbac_sid", *session);
    let record = match basis {
        Basis::Free => record.text("text", reason),
        Basis::Spared(by) => record.word("basis", format!("unless:{by}")).text("text", reason),
        Basis::Request(id, request) => {
            let approvers = if request.emergency.is_some() {
                String::new()
            } else {
                request.approvers.join(",")
            };
            let record = record.word("basis", basis_of(request)).number("rbac_id", *id);
            let note = if *reason == request.reason { "" } else { reason };
            record.text("approvers", &approvers).text("text", &request.reason).text("note", note)
        }
    };
    let record = match (&proof.key, proof.pam) {
        (Some(key), _) => record.word("method", "key").quoted("fp", &**key),
        (None, true) => record.word("method", "pam"),
        (None, false) => record,
    };
    record.instant("deadline", deadline).result(true)
}

/// `uid` is that of whoever acts.
pub fn about_request(op: &str, id: u64, request: &ApprovalRequest, uid: u32) -> Record {
    let record = about_role(op, &request.user, uid, &request.role).number("rbac_id", id);
    let length = request.span.map(|it| it.lasting.to_string().replace(' ', "")).unwrap_or_default();
    let record = record
        .word("basis", basis_of(request))
        .quoted("text", &request.reason)
        .text("for", &length);
    let extends = request.span.and_then(|it| it.extends);
    let record = extends.into_iter().fold(record, |record, id| record.number("extends", id));
    record
        .instant("from", request.during().map(|it| it.from))
        .instant("deadline", request.during().map(|it| it.until))
}

fn basis_of(request: &ApprovalRequest) -> &'static str {
    if request.emergency.is_some() { "emergency" } else { "approval" }
}

pub fn about_role(op: &str, user: &str, uid: u32, role: &str) -> Record {
    Record::new(Kind::Activation, op).quoted("role", role).quoted("acct", user).number("sauid", uid)
}

pub fn about_event(event: &Event) -> Record {
    let named = |kind, value: bool, yes, no, role: &str| {
        Record::new(kind, if value { yes } else { no }).quoted("role", role)
    };
    match event {
        Event::Set(fact, resumes) if let Some(user) = fact.suspends() => match resumes {
            true => Record::new(Kind::Assignment, "resume").quoted("acct", &**user),
            false => Record::new(Kind::Deassignment, "suspend").quoted("acct", &**user),
        },
        Event::Set(Fact::Enabled { role }, value) => {
            named(Kind::Change, *value, "enable", "disable", role)
        }
        Event::Set(Fact::Assigned { user, role }, value) => {
            let kind = if *value { Kind::Assignment } else { Kind::Deassignment };
            named(kind, *value, "assign", "deassign", role).quoted("acct", &**user)
        }
        Event::Set(Fact::Granted { role, object, op }, value) => {
            named(Kind::Change, *value, "grant", "revoke", role)
                .quoted("object", &**object)
                .word("access", op.name())
        }
        Event::Activate(_) | Event::Deactivate(_) | Event::Named(_) => {
            Record::new(Kind::Change, "event")
                .quoted("event", event.to_string().trim_start_matches("event "))
        }
    }
}
