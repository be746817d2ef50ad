//! One audit record, in the form that `ausearch` and `aureport` read.

use rbac_terms::{Instant, SECOND};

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

#[derive(Clone, Debug)]
pub struct Record {
    pub kind: Kind,
    /// When it happened, if that was not just now.
    pub time: Option<Instant>,
    /// For a decision: whether it is a denial, and the operations.
    pub verdict: Option<(bool, String)>,
    pub fields: Vec<(&'static str, Value)>,
}

#[derive(Clone, Debug)]
pub enum Value {
    Number(u64),
    Word(Vec<u8>),
    Quoted(Vec<u8>),
}

impl Record {
    pub fn new(kind: Kind, op: &str) -> Self {
        Self { kind, time: None, verdict: None, fields: Vec::new() }.word("op", op)
    }

    pub fn decision(is_denial: bool, ops: &str, op: &str) -> Self {
        Self { verdict: Some((is_denial, ops.into())), ..Self::new(Kind::Decision, op) }
    }

    #[must_use]
    pub fn at(self, time: Instant) -> Self {
        Self { time: Some(time), ..self }
    }

    #[must_use]
    pub fn number(self, key: &'static str, value: impl Into<u64>) -> Self {
        self.field(key, Value::Number(value.into()))
    }

    /// In quotes, or in hex.
    #[must_use]
    pub fn quoted(self, key: &'static str, value: impl AsRef<[u8]>) -> Self {
        self.field(key, Value::Quoted(bounded(value.as_ref())))
    }

    #[must_use]
    pub fn quoted_if_any(self, key: &'static str, value: Option<&[u8]>) -> Self {
        value.into_iter().fold(self, |record, value| record.quoted(key, value))
    }

    /// As it is, or in hex.
    #[must_use]
    pub fn word(self, key: &'static str, value: impl AsRef<[u8]>) -> Self {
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
        if let Some(time) = self.time.filter(|time| time.0.abs_diff(now.0) > LATE as u64) {
            let stamp = format!("{}.{:03}", time.0 / SECOND, time.0 % SECOND / 1_000_000);
            let result = self.fields.iter().position(|(key, _)| ["reason", "res"].contains(key));
            self.fields.insert(
                result.unwrap_or(self.fields.len()),
                ("rbac_time", Value::Word(stamp.into())),
            );
        }
    }

    fn field(mut self, key: &'static str, value: Value) -> Self {
        self.fields.push((key, value));
        self
    }

    pub fn text(&self) -> String {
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
            Record::new(Kind::Change, "x").quoted("path", value).result(false).text()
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
            record.text()
        };
        assert_eq!(written_at(7_050_000_000), "op=x res=failed");
        assert_eq!(written_at(9 * SECOND), "op=x rbac_time=7.045 res=failed");
    }

    #[test]
    fn a_long_value_leaves_room_for_the_result() {
        let long = [b' '; 20_000];
        let record =
            (0..4).fold(Record::new(Kind::Change, "x"), |record, _| record.quoted("v", long));
        assert!(record.result(false).text().len() < 8200);
    }
}
