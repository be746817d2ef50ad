//! One audit record, in the form that `ausearch` and `aureport` read.

use std::borrow::Cow;

use jiff::tz::TimeZone;
use rbac_host::text::from_bytes;
use rbac_protocol::reports::LogEntry;
use rbac_terms::{Instant, SECOND, SessionId};
use serde::{Deserialize, Serialize};
use serde_json::json;

/// The kernel cuts a record silently at 8,560 bytes, which would lose its result. No record has
/// more than four values that could be this long, even in hex.
const VALUE_BYTES: usize = 1000;

/// The kernel dates a record when it is written. One that is older than this by then says so itself.
const LATE: i64 = SECOND;

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u16)]
pub enum Kind {
    Decision = 1107,
    /// About the log itself.
    Notice = 1121,
    Activation = 2300,
    Assignment = 2301,
    Deassignment = 2302,
    PolicyLoad = 2310,
    Change = 2312,
}

/// Audit's names for fields, and plainer ones.
pub const RENAMED: [(&str, &str); 10] = [
    ("acct", "user"),
    ("rbac_sid", "session"),
    ("rbac_id", "target_id"),
    ("spid", "pid"),
    ("opid", "target_pid"),
    ("rbac_osid", "target_session"),
    ("oacct", "target_user"),
    ("scontext", "roles"),
    ("tcontext", "object"),
    ("tclass", "class"),
];

/// How a record is kept, and where a report has it. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    Refusal = 0,
    Access = 1,
    Role = 2,
    Emergency = 3,
    Approval = 4,
    Administration = 5,
    Policy = 6,
    Gap = 7,
}

/// It is stored as JSON and with postcard, so its shape must stay.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// A [`Kind`].
    pub kind: u16,
    pub time: Instant,
    /// For a decision: whether it is a denial, and the operations.
    pub verdict: Option<(bool, String)>,
    /// It has gone to the kernel ahead of the history.
    pub is_sent: bool,
    pub fields: Vec<(Key, Value<Vec<u8>>)>,
}

type Key = Cow<'static, str>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Value<T = Vec<u8>> {
    Number(u64),
    Word(T),
    Quoted(T),
}

/// A stored [`Record`], read where it lies.
#[derive(Deserialize)]
pub struct Glimpse<'a> {
    _kind: u16,
    pub time: Instant,
    pub verdict: Option<(bool, &'a str)>,
    _is_sent: bool,
    #[serde(borrow)]
    fields: Vec<(&'a [u8], Value<&'a [u8]>)>,
}

impl Glimpse<'_> {
    pub fn bytes_of(&self, key: &str) -> &[u8] {
        match self.fields.iter().rfind(|it| it.0 == key.as_bytes()) {
            Some((_, Value::Word(bytes) | Value::Quoted(bytes))) => bytes,
            _ => &[],
        }
    }
}

impl Record {
    pub fn new(kind: Kind, op: &str) -> Self {
        let fields = Vec::with_capacity(if kind == Kind::Decision { 20 } else { 8 });
        Self { kind: kind as u16, time: rbac_host::now(), verdict: None, is_sent: false, fields }
            .word("op", op)
    }

    pub fn decision(is_denial: bool, ops: &str, op: &str) -> Self {
        Self { verdict: Some((is_denial, ops.into())), ..Self::new(Kind::Decision, op) }
    }

    #[must_use]
    pub fn at(self, time: Instant) -> Self {
        Self { time, ..self }
    }

    #[must_use]
    pub fn number(self, key: impl Into<Key>, value: impl Into<u64>) -> Self {
        self.field(key, Value::Number(value.into()))
    }

    /// In quotes, or in hex.
    #[must_use]
    pub fn quoted(self, key: impl Into<Key>, value: impl AsRef<[u8]>) -> Self {
        self.field(key, Value::Quoted(bounded(value.as_ref())))
    }

    #[must_use]
    pub fn quoted_if_any(self, key: &'static str, value: Option<&[u8]>) -> Self {
        value.into_iter().fold(self, |record, value| record.quoted(key, value))
    }

    /// What someone has typed, unless that is nothing.
    #[must_use]
    pub fn text(self, key: &'static str, value: &str) -> Self {
        if value.is_empty() { self } else { self.quoted(key, value) }
    }

    /// In UTC, unless it is never.
    #[must_use]
    pub fn instant(self, key: &'static str, value: Option<Instant>) -> Self {
        let text =
            value.and_then(Instant::finite).map(|it| it.timestamp().strftime("%FT%TZ").to_string());
        text.into_iter().fold(self, |record, text| record.word(key, text))
    }

    /// As it is, or in hex.
    #[must_use]
    pub fn word(self, key: impl Into<Key>, value: impl AsRef<[u8]>) -> Self {
        self.field(
            key,
            Value::Word(bounded(if value.as_ref().is_empty() { b"?" } else { value.as_ref() })),
        )
    }

    /// Last, where the tools look for it.
    #[must_use]
    pub fn result(self, succeeded: bool) -> Self {
        self.word("res", if succeeded { "success" } else { "failed" })
    }

    /// Adds `rbac_time`, in the form of the kernel's own stamp. The reason and the result stay last.
    pub fn date_if_late(&mut self, now: Instant) {
        let time = self.time;
        if time.0.abs_diff(now.0) > LATE as u64 {
            let stamp = format!("{}.{:03}", time.0 / SECOND, time.0 % SECOND / 1_000_000);
            let result =
                self.fields.iter().position(|(key, _)| ["reason", "res"].contains(&&**key));
            self.fields.insert(
                result.unwrap_or(self.fields.len()),
                ("rbac_time".into(), Value::Word(stamp.into())),
            );
        }
    }

    fn field(mut self, key: impl Into<Key>, value: Value) -> Self {
        self.fields.push((key.into(), value));
        self
    }

    fn value_of(&self, key: &str) -> Option<&Value> {
        self.fields.iter().find(|it| it.0 == key).map(|it| &it.1)
    }

    pub fn number_of(&self, key: &str) -> Option<u64> {
        if let Value::Number(number) = self.value_of(key)? { Some(*number) } else { None }
    }

    /// Empty if it has none.
    pub fn text_of(&self, key: &str) -> Cow<'_, str> {
        match self.value_of(key) {
            Some(Value::Word(bytes) | Value::Quoted(bytes)) => String::from_utf8_lossy(bytes),
            _ => "".into(),
        }
    }

    pub fn is_refusal(&self) -> bool {
        self.verdict.as_ref().map_or_else(|| self.text_of("res") == "failed", |it| it.0)
    }

    pub fn class(&self) -> Class {
        if let Some((is_denial, _)) = self.verdict {
            return if is_denial { Class::Refusal } else { Class::Access };
        }
        match &*self.text_of("op") {
            _ if self.kind == Kind::Notice as u16 => Class::Gap,
            "start" | "stop" | "unload" | "clock-set" => Class::Gap,
            _ if self.kind == Kind::PolicyLoad as u16 => Class::Policy,
            "line-added" | "line-removed" => Class::Policy,
            _ if self.is_refusal() => Class::Refusal,
            "activate" | "deactivate" | "extend" | "authenticate" => Class::Role,
            _ if self.text_of("basis") == "emergency" => Class::Emergency,
            "request" | "approve" | "reject" | "unapprove" => Class::Approval,
            _ => Class::Administration,
        }
    }

    pub fn is_of_change(&self) -> bool {
        !matches!(self.class(), Class::Refusal | Class::Access)
    }

    /// The uid that may read it.
    pub fn owner(&self) -> u32 {
        self.number_of("sauid").map_or(u32::MAX, |uid| uid as u32)
    }

    /// Zero for none, and for an access that no role has allowed.
    pub fn session(&self) -> SessionId {
        let is_roleless =
            matches!(self.verdict, Some((false, _))) && self.value_of("via").is_none();
        self.number_of("rbac_sid").filter(|_| !is_roleless).unwrap_or(0)
    }

    pub fn concerns(&self, user: Option<&str>, role: Option<&str>) -> bool {
        let has = |keys: &[&str], name| {
            keys.iter().any(|key| self.text_of(key).split(',').any(|it| it == name))
        };
        user.is_none_or(|it| has(&["acct", "by", "approvers"], it))
            && role.is_none_or(|it| has(&["role", "scontext"], it))
    }

    /// But for what the writer adds.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let own = |it: &&(Key, Value)| it.0 != "acct";
        self.time == other.time
            && self.fields.iter().filter(own).eq(other.fields.iter().filter(own))
    }

    pub fn entry(&self, id: u64, zone: &TimeZone) -> LogEntry {
        let mut fields = serde_json::Map::new();
        for (key, value) in &self.fields {
            let key = RENAMED.iter().find(|it| it.0 == key).map_or(&**key, |it| it.1);
            let value = match value {
                Value::Number(number) => json!(number),
                Value::Word(bytes) | Value::Quoted(bytes) if key == "roles" => {
                    from_bytes(bytes).split(',').filter(|it| *it != "none").collect()
                }
                Value::Word(bytes) | Value::Quoted(bytes) => json!(from_bytes(bytes)),
            };
            fields.insert(key.into(), value);
        }
        let (outcome, permissive) =
            (fields.remove("res").unwrap_or_default(), fields.remove("permissive"));
        fields.extend(
            self.verdict.as_ref().map(|(_, ops)| ("access".into(), ops.split(' ').collect())),
        );
        let result = match &self.verdict {
            Some((false, _)) => "allowed",
            Some(_) if permissive == Some(json!(1)) => "would-deny",
            Some(_) => "denied",
            None => outcome.as_str().unwrap_or_default(),
        };
        LogEntry {
            id,
            time: self.time.rfc3339(zone),
            kind: self.kind,
            result: result.into(),
            fields,
        }
    }

    /// As the kernel takes it.
    pub fn line(&self) -> String {
        // The usual rule lets `=` through, and then a denial on /srv/res=x reads as a success.
        let is_safe = |bytes: &[u8]| {
            bytes.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'=".contains(byte))
        };
        let fields = self.fields.iter().map(|(key, value)| match value {
            Value::Number(number) => format!("{key}={number}"),
            Value::Word(bytes) if is_safe(bytes) => {
                format!("{key}={}", String::from_utf8_lossy(bytes))
            }
            Value::Quoted(bytes) if is_safe(bytes) => {
                format!("{key}=\"{}\"", String::from_utf8_lossy(bytes))
            }
            Value::Word(bytes) | Value::Quoted(bytes) => format!(
                "{key}={}",
                bytes.iter().map(|byte| format!("{byte:02X}")).collect::<String>()
            ),
        });
        let lead = self.verdict.as_ref().map(|(is_denial, ops)| {
            format!("avc:  {}  {{ {ops} }} for", if *is_denial { "denied" } else { "granted" })
        });
        lead.into_iter().chain(fields).collect::<Vec<_>>().join(" ")
    }
}

fn bounded(value: &[u8]) -> Vec<u8> {
    value[..value.len().min(VALUE_BYTES)].to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_cannot_forge_a_field() {
        let text = |value: &[u8]| {
            Record::new(Kind::Change, "x").quoted("path", value).result(false).line()
        };
        assert_eq!(text(b"/srv/a.txt"), r#"op=x path="/srv/a.txt" res=failed"#);
        assert_eq!(text(b"/res=x"), "op=x path=2F7265733D78 res=failed");
        assert_eq!(text(b"a b\"'\n\xff"), "op=x path=61206222270AFF res=failed");
    }

    #[test]
    fn only_a_late_record_carries_its_own_time() {
        let written_at = |now| {
            let mut record =
                Record::new(Kind::Change, "x").result(false).at(Instant(7_045_000_000));
            record.date_if_late(Instant(now));
            record.line()
        };
        assert_eq!(written_at(7_050_000_000), "op=x res=failed");
        assert_eq!(written_at(9 * SECOND), "op=x rbac_time=7.045 res=failed");
    }

    #[test]
    fn a_long_value_leaves_room_for_the_result() {
        let long = [b' '; 20_000];
        let record =
            (0..4).fold(Record::new(Kind::Change, "x"), |record, _| record.quoted("v", long));
        assert!(record.result(false).line().len() < 8200);
    }
}
