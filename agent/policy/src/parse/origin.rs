//! From the TOML parser's values to [`Node`]s that know their place in the file.

use std::ops::Range;

use rbac_terms::Location;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::node::{Entry, Node, Value};

/// Where the text that was parsed begins.
#[derive(Clone, Copy)]
pub struct Origin {
    pub file: u32,
    pub start: usize,
}

impl Origin {
    pub fn locate(self, span: Range<usize>) -> Location {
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
