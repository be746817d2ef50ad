//! From what the engine did to an audit record.

use rbac_engine::Note;
use rbac_terms::{Event, Fact};

use super::{Kind, Record};

pub fn record(note: &Note) -> Record {
    match note {
        Note::Activated { session, user, uid, role } => {
            about_role("activate", user, *uid, role).number("rbac_sid", *session).result(true)
        }
        Note::Deactivated { session, user, uid, role, reason } => {
            about_role("deactivate", user, *uid, role)
                .number("rbac_sid", *session)
                .word("reason", reason)
                .result(true)
        }
        Note::Unapproved { request, user, role, by } => {
            let record = Record::new(Kind::Activation, "unapprove").quoted("role", &**role);
            record.quoted("acct", &**user).number("id", *request).quoted("by", &**by).result(true)
        }
        Note::Happened { event, by } => about_event(event).quoted("by", by).result(true),
        Note::Blocked { event, by, refusal } => {
            about_event(event).quoted("by", by).word("reason", &refusal.reason).result(false)
        }
    }
}

pub fn about_role(op: &str, user: &str, uid: u32, role: &str) -> Record {
    Record::new(Kind::Activation, op).quoted("role", role).quoted("acct", user).number("sauid", uid)
}

pub fn about_event(event: &Event) -> Record {
    let named = |kind, value: bool, yes, no, role: &str| {
        Record::new(kind, if value { yes } else { no }).quoted("role", role)
    };
    match event {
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
