//! Reads a file that is not valid TOML. The parser can lose all that follows an error, so each
//! statement is parsed on its own, under its table's header.

use std::collections::BTreeMap;

use rbac_terms::Location;
use toml::de::DeTable;

use super::node::{Entry, Node, Value};
use super::origin::Origin;

pub fn parse_around_errors(text: &str, file: u32) -> Node {
    let origin = Origin { file, start: 0 };
    let at = Location { file, ..Location::default() };
    if let Ok(table) = DeTable::parse(text) {
        return Node { at, value: Value::Table(origin.entries(table.into_inner())) };
    }
    let straight = text
        .replace(['“', '”'], "\"")
        .replace(['‘', '’'], "'")
        .replace('\u{a0}', " ")
        .replace('\r', "\n");
    let parse = |it: &String| origin.entries(DeTable::parse_recoverable(it).0.into_inner());
    let value = Value::Table(statements(&straight).iter().flat_map(parse).collect());
    merged(Node { at, value }, at)
}

/// Splits the text into statements, each preceded by the header that it stands under.
fn statements(text: &str) -> Vec<String> {
    let (mut header, mut found) = (String::new(), Vec::<String>::new());
    for line in text.lines().map(str::trim).filter(|line| !line.starts_with('#')) {
        let code = line.split('#').next().unwrap_or_default().trim();
        let starts_with_key = line.starts_with(char::is_alphanumeric);
        // Either bracket may be missing.
        let is_header = !code.contains('=')
            && (code.starts_with('[') || (starts_with_key && code.ends_with(']')));
        let is_statement = !line.starts_with('{') && code.contains('=');
        match found.last_mut() {
            _ if is_header => header = format!("[{}]\n", code.trim_matches(['[', ']'])),
            Some(statement) if !is_statement => statement.extend(["\n", line]),
            _ => found.push(format!("{header}{line}")),
        }
    }
    found
}

/// Joins the tables of one name. Positions in a statement mean nothing in the file, so all get `at`.
fn merged(node: Node, at: Location) -> Node {
    let value = match node.value {
        Value::List(items) => Value::List(items.into_iter().map(|it| merged(it, at)).collect()),
        Value::Table(entries) => {
            let (mut tables, mut others) = (BTreeMap::<_, Vec<Entry>>::new(), Vec::new());
            for Entry { key, node, .. } in entries {
                match node.value {
                    Value::Table(inner) => tables.entry(key).or_default().extend(inner),
                    value => others.push((key, value)),
                }
            }
            let tables = tables.into_iter().map(|(key, inner)| (key, Value::Table(inner.into())));
            let entry = |(key, value)| Entry { at, key, node: merged(Node { at, value }, at) };
            Value::Table(tables.chain(others).map(entry).collect())
        }
        other => other,
    };
    Node { at, value }
}
