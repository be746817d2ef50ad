//! From TOML text to [`Node`]s.

use rbac_terms::Report;
use toml::de::DeTable;

use super::node::{Node, Value};
use super::origin::Origin;
use super::pieces;
use super::pieces::PIECE_BYTES;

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
    } else if line.contains('\r') {
        "save the file with LF or CRLF line ends"
    } else if line.starts_with("```") {
        "remove this line, which is Markdown"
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
