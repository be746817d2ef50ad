//! One audit record, in the form that `ausearch` and `aureport` read.

use std::fmt::Write;

/// The kernel cuts a record silently at 8,560 bytes, which would lose its result. No record has
/// more than four values that could be this long, even in hex.
const VALUE_BYTES: usize = 1000;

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
    pub text: String,
}

impl Record {
    pub fn new(kind: Kind, op: &str) -> Self {
        Self { kind, text: format!("op={op}") }
    }

    pub fn decision(is_denial: bool, ops: &str, op: &str) -> Self {
        let verdict = if is_denial { "denied" } else { "granted" };
        Self { kind: Kind::Decision, text: format!("avc:  {verdict}  {{ {ops} }} for op={op}") }
    }

    #[must_use]
    pub fn number(mut self, key: &str, value: impl Into<u64>) -> Self {
        let _ = write!(self.text, " {key}={}", value.into());
        self
    }

    /// In quotes, or in hex.
    #[must_use]
    pub fn quoted(self, key: &str, value: impl AsRef<[u8]>) -> Self {
        self.field(key, value.as_ref(), "\"")
    }

    /// As it is, or in hex.
    #[must_use]
    pub fn word(self, key: &str, value: impl AsRef<[u8]>) -> Self {
        self.field(key, if value.as_ref().is_empty() { b"?" } else { value.as_ref() }, "")
    }

    /// Last, where the tools look for it.
    #[must_use]
    pub fn result(self, succeeded: bool) -> Self {
        self.word("res", if succeeded { "success" } else { "failed" })
    }

    fn field(mut self, key: &str, value: &[u8], quote: &str) -> Self {
        let value = &value[..value.len().min(VALUE_BYTES)];
        // The usual rule lets `=` through, and then a denial on /srv/res=x reads as a success.
        let is_safe = value.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'=".contains(byte));
        let _ = if is_safe {
            write!(self.text, " {key}={quote}{}{quote}", String::from_utf8_lossy(value))
        } else {
            write!(
                self.text,
                " {key}={}",
                value.iter().map(|byte| format!("{byte:02X}")).collect::<String>()
            )
        };
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_cannot_forge_a_field() {
        let text =
            |value: &[u8]| Record::new(Kind::Change, "x").quoted("path", value).result(false).text;
        assert_eq!(text(b"/srv/a.txt"), r#"op=x path="/srv/a.txt" res=failed"#);
        assert_eq!(text(b"/res=x"), "op=x path=2F7265733D78 res=failed");
        assert_eq!(text(b"a b\"'\n\xff"), "op=x path=61206222270AFF res=failed");
    }

    #[test]
    fn a_long_value_leaves_room_for_the_result() {
        let long = [b' '; 20_000];
        let record =
            (0..4).fold(Record::new(Kind::Change, "x"), |record, _| record.quoted("v", long));
        assert!(record.result(false).text.len() < 8200);
    }
}
