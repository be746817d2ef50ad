//! From TOML text to [`Node`]s.

use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::diagnostic::{Location, Report};
use super::node::{Entry, Node, Value};
use super::pieces::{self, PIECE_BYTES};

/// `None` after a syntax error, since what follows one cannot be trusted.
pub fn parse(text: &str, file: u32, report: &mut Report) -> Option<Node> {
    let origin = Origin { file, start: 0 };
    let document = |entries| Node { at: origin.locate(0..0), value: Value::Table(entries) };
    if let Some(entries) = pieces::parse(text, file, PIECE_BYTES) {
        return Some(document(entries));
    }
    let (table, errors) = DeTable::parse_recoverable(text);
    let mut last_line = None;
    for error in &errors {
        let span = error.span().unwrap_or(0..0);
        let start = text.floor_char_boundary(span.start);
        let line_start = text[..start].rfind('\n').map_or(0, |newline| newline + 1);
        if last_line.replace(line_start) != Some(line_start) && !report.is_full() {
            let line = text[line_start..].lines().next().unwrap_or_default();
            let message = error.message().trim();
            let message = if message.contains("recursion") {
                "tables or lists are nested more than 80 deep"
            } else {
                message
            };
            report.error(origin.locate(span), message, syntax_advice(message, line));
        }
    }
    errors.is_empty().then(|| document(origin.entries(table.into_inner())))
}

fn syntax_advice(message: &str, line: &str) -> &'static str {
    if line.contains(['“', '”', '‘', '’']) {
        "replace the curly quotes with straight ones"
    } else if line.contains('\u{a0}') {
        "replace the no-break space with a plain one"
    } else if message.contains("duplicate") {
        "keep one of the two"
    } else if line.contains('\\') {
        r"put a name with a backslash in single quotes: [users.'CORP\ann']"
    } else if line.contains('@') {
        r#"put a name with `@` in quotes: [users."ann@corp"]"#
    } else {
        "a policy is TOML: text goes in quotes, lists in [ ] and tables in { }"
    }
}

/// Where the text that was parsed begins.
#[derive(Clone, Copy)]
pub struct Origin {
    pub file: u32,
    pub start: usize,
}

impl Origin {
    fn locate(self, span: Range<usize>) -> Location {
        let [start, end] = [span.start, span.end].map(|offset| (self.start + offset) as u32);
        Location { file: self.file, start, end }
    }

    pub fn entries(self, table: DeTable) -> Box<[Entry]> {
        let entries = table.into_iter().map(|(key, value)| Entry {
            at: self.locate(key.span()),
            key: key.get_ref().trim().into(),
            node: self.node(value),
        });
        entries.collect()
    }

    fn node(self, value: Spanned<DeValue>) -> Node {
        let at = self.locate(value.span());
        let value = match value.into_inner() {
            DeValue::String(text) => Value::Text(text.trim().into()),
            DeValue::Datetime(date) => Value::Text(date.to_string().into()),
            DeValue::Boolean(flag) => Value::Boolean(flag),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map_or(Value::Other("a number that is too large"), Value::Integer),
            DeValue::Float(_) => Value::Other("a fraction"),
            DeValue::Array(items) => {
                Value::List(items.into_iter().map(|item| self.node(item)).collect())
            }
            DeValue::Table(table) => Value::Table(self.entries(table)),
        };
        Node { at, value }
    }
}
