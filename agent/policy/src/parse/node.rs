//! TOML values with their locations, and reading them with errors that say what was expected.

use std::str::FromStr;

use rbac_terms::limits::HIGHEST_PRIORITY;
use rbac_terms::{Location, Mistake, Report, suggest};

use super::declaration::{Choice, Count, Flag, PolicyKey, Presence, Priority, Table};

#[derive(Debug, PartialEq)]
pub struct Node {
    pub at: Location,
    pub value: Value,
}

#[derive(Debug, PartialEq)]
pub enum Value {
    /// Strings, and TOML's dates as they were written.
    Text(Box<str>),
    Integer(i64),
    Boolean(bool),
    List(Box<[Node]>),
    Table(Box<[Entry]>),
    Other(&'static str),
}

#[derive(Debug, PartialEq)]
pub struct Entry {
    pub key: Box<str>,
    pub at: Location,
    pub node: Node,
}

impl Entry {
    pub fn check_key(
        &self,
        known: impl Iterator<Item = &'static str> + Clone,
        report: &mut Report,
    ) {
        if !known.clone().any(|name| name == &*self.key) {
            report.error(self.at, format!("unknown key `{}`", self.key), suggest(&self.key, known));
        }
    }
}

impl Node {
    /// A single value stands for a list of one.
    pub fn items(&self) -> &[Node] {
        match &self.value {
            Value::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    pub fn is_table(&self) -> bool {
        matches!(self.value, Value::Table(_))
    }

    pub fn get(&self, key: &PolicyKey) -> Option<&Node> {
        match &self.value {
            Value::Table(entries) => {
                entries.iter().find(|entry| &*entry.key == key.name).map(|entry| &entry.node)
            }
            _ => None,
        }
    }

    /// The key's value as a list, which is empty without the key.
    pub fn list(&self, key: &PolicyKey) -> &[Node] {
        self.get(key).map_or(&[], Node::items)
    }

    /// Like `get`, but knows the short form, and reports a key that is required and missing.
    pub fn find(&self, key: &PolicyKey, report: &mut Report) -> Option<&Node> {
        match key.presence {
            Presence::Main(_) | Presence::Short if !self.is_table() => Some(self),
            Presence::Optional | Presence::Short => self.get(key),
            Presence::Main(example) | Presence::Required(example) => {
                self.require(key, example, report)
            }
        }
    }

    /// For a key that only some uses of its table require.
    pub fn require(&self, key: &PolicyKey, example: &str, report: &mut Report) -> Option<&Node> {
        let found = self.get(key);
        if found.is_none() && self.is_table() {
            let name = key.name;
            report.error(
                self.at,
                format!("`{name}` is missing"),
                format!("add `{name} = {example}`"),
            );
        }
        found
    }

    pub fn entries(&self, report: &mut Report) -> &[Entry] {
        match &self.value {
            Value::Table(entries) => entries,
            _ => self
                .mismatch("a table", "write it as { key = value } or under a [header]", report)
                .unwrap_or(&[]),
        }
    }

    /// Reports each key that `table` does not have, and a value that is no table but must be.
    pub fn check_keys(&self, table: &Table, report: &mut Report) {
        if self.is_table() || table.main_key().is_none() {
            for entry in self.entries(report) {
                entry.check_key(table.names(), report);
            }
        }
    }

    pub fn text(&self, report: &mut Report) -> Option<&str> {
        match &self.value {
            Value::Text(text) => Some(text),
            _ => self.mismatch("text", "write it in quotes", report),
        }
    }

    pub fn flag(&self, key: &PolicyKey<Flag>, report: &mut Report) -> bool {
        let written = self.find(key, report).and_then(|node| match node.value {
            Value::Boolean(flag) => Some(flag),
            _ => node.mismatch("true or false", "write true or false, without quotes", report),
        });
        written.unwrap_or(key.kind.0)
    }

    fn integer(&self, range: std::ops::RangeInclusive<i64>, report: &mut Report) -> Option<i64> {
        let advice = format!("write a number from {} to {}", range.start(), range.end());
        match self.value {
            Value::Integer(number) if range.contains(&number) => Some(number),
            Value::Integer(number) => {
                report.error(self.at, format!("{number} is out of range"), advice);
                None
            }
            _ => self.mismatch("a whole number", &format!("{advice}, without quotes"), report),
        }
    }

    pub fn count(&self, key: &PolicyKey<Count>, report: &mut Report) -> Option<u32> {
        let count = self.find(key, report)?.integer(key.kind.0.into()..=Count::MOST, report)?;
        Some(count as u32)
    }

    pub fn priority(&self, key: &PolicyKey<Priority>, report: &mut Report) -> Option<i64> {
        self.find(key, report)?.integer(-HIGHEST_PRIORITY..=HIGHEST_PRIORITY, report)
    }

    pub fn parsed<T: FromStr<Err: Into<Mistake>>>(
        &self,
        advice: &str,
        report: &mut Report,
    ) -> Option<T> {
        self.explained(self.text(report)?.parse().map_err(Into::into), advice, report)
    }

    /// Reports a mistake at this value. `advice` is for one that brings none.
    pub fn explained<T>(
        &self,
        parsed: Result<T, Mistake>,
        advice: &str,
        report: &mut Report,
    ) -> Option<T> {
        let reported = parsed.map_err(|mistake| {
            report.error(self.at, mistake.message, mistake.advice.as_deref().unwrap_or(advice));
        });
        reported.ok()
    }

    pub fn choice<T: Copy + Sync>(
        &self,
        key: &PolicyKey<Choice<T>>,
        report: &mut Report,
    ) -> Option<T> {
        let (node, choices) = (self.find(key, report)?, key.kind.0);
        let text = node.text(report)?;
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        if found.is_none() {
            let names = choices.iter().map(|(name, _)| *name);
            report.error(
                node.at,
                format!("`{text}` is not one of the choices"),
                suggest(text, names),
            );
        }
        found.map(|(_, value)| *value)
    }

    fn mismatch<T>(&self, wanted: &str, advice: &str, report: &mut Report) -> Option<T> {
        let found = match self.value {
            Value::Text(_) => "text",
            Value::Integer(_) => "a number",
            Value::Boolean(_) => "true or false",
            Value::List(_) => "a list",
            Value::Table(_) => "a table",
            Value::Other(kind) => kind,
        };
        report.error(self.at, format!("expected {wanted}, found {found}"), advice);
        None
    }

    /// Much as it was written, to show where a schedule has no name.
    pub fn summary(&self) -> String {
        match &self.value {
            Value::Text(text) => text.to_string(),
            Value::Integer(number) => number.to_string(),
            Value::Boolean(flag) => flag.to_string(),
            Value::Other(kind) => (*kind).to_owned(),
            Value::List(items) => {
                format!("[{}]", items.iter().map(Self::summary).collect::<Vec<_>>().join("; "))
            }
            Value::Table(entries) => {
                let entries =
                    entries.iter().map(|entry| format!("{} {}", entry.key, entry.node.summary()));
                format!("({})", entries.collect::<Vec<_>>().join(", "))
            }
        }
    }
}
