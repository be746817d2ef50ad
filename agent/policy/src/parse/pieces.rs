//! Parses a long file piece by piece, because the parser takes forty times its input in memory.
//! On large policies this lowers the peak of a whole load by two fifths.
//!
//! The cuts come before lines that start with `[`. One inside a list or a string leaves a piece
//! that does not parse. Then, and whenever the pieces do not plainly fit together, the caller
//! parses the whole file, so what is accepted and what is reported stay the parser's.

use std::collections::HashMap;

use rbac_terms::Location;
use toml::de::DeTable;

use super::node::{Entry, Value};
use super::origin::Origin;

pub const PIECE_BYTES: usize = 1 << 16;

pub fn parse(text: &str, file: u32, piece_bytes: usize) -> Option<Box<[Entry]>> {
    let (mut entries, mut start) = (Vec::new(), 0);
    while start < text.len() {
        let least = text.ceil_char_boundary(start + piece_bytes);
        let end = text[least..].find("\n[").map_or(text.len(), |cut| least + cut + 1);
        let table = DeTable::parse(&text[start..end]).ok()?;
        entries.extend(Origin { file, start }.entries(table.into_inner()));
        start = end;
    }
    merged(entries, text)
}

/// A key may come again only as the `a` of a header `[a.b]`, and only if it was a table that is
/// not inline.
fn merged(entries: Vec<Entry>, text: &str) -> Option<Box<[Entry]>> {
    let written = |at: Location| &text[at.start as usize..at.end as usize];
    let mut positions: HashMap<Box<str>, usize> = HashMap::new();
    let mut groups: Vec<(Entry, Vec<Entry>)> = Vec::new();
    for entry in entries {
        let Some(position) = positions.get(&entry.key) else {
            positions.insert(entry.key.clone(), groups.len());
            groups.push((entry, Vec::new()));
            continue;
        };
        let (first, later) = &mut groups[*position];
        let Value::Table(children) = entry.node.value else { return None };
        let fits = entry.node.at == entry.at
            && written(entry.at) == written(first.at)
            && !written(first.node.at).starts_with('{');
        later.extend(fits.then_some(children)?);
    }
    let join = |(mut first, later): (Entry, Vec<Entry>)| {
        if !later.is_empty() {
            let Value::Table(children) = first.node.value else { return None };
            first.node.value =
                Value::Table(merged(children.into_iter().chain(later).collect(), text)?);
        }
        Some(first)
    };
    groups.into_iter().map(join).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const LINES: [&str; 22] = [
        "[a]",
        "[a.b]",
        "[a.b.c]",
        "[a.c]",
        "[b]",
        "[b.a]",
        "[[a]]",
        "[[a.b]]",
        "['a'.d]",
        "['a '.e]",
        "a = 1",
        "b = { c = 1 }",
        "c = 2",
        "a.b = 3",
        "b.c.d = 4",
        "a = {}",
        "d = [",
        "[1],",
        "]",
        "e = '''",
        "'''",
        "# é",
    ];

    fn whole(text: &str) -> Option<Box<[Entry]>> {
        DeTable::parse(text)
            .ok()
            .map(|table| Origin { file: 0, start: 0 }.entries(table.into_inner()))
    }

    #[test]
    fn the_usual_layout_is_put_together() {
        let text = "version = 1\n[roles.a]\nx = 1\n[roles.a.allow]\ny = 2\n[users.u]\n[roles.b]\n";
        assert_eq!(parse(text, 0, 1).unwrap(), whole(text).unwrap());
    }

    #[test]
    fn a_table_that_is_defined_twice_or_was_inline_is_left_to_the_parser() {
        for text in ["[a]\nx = 1\n[a]\ny = 1", "a = { x = 1 }\n[a.b]", "[a.b]\n[a.c]\n[a.b]"] {
            assert_eq!(parse(text, 0, 1), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(20_000))]
        #[test]
        fn pieces_give_what_the_whole_gives_or_nothing(
            lines in prop::collection::vec(prop::sample::select(&LINES[..]), 1..7),
            piece_bytes in 1..16usize,
        ) {
            let text = lines.join("\n");
            if let Some(entries) = parse(&text, 0, piece_bytes) {
                prop_assert_eq!(Some(entries), whole(&text));
            }
        }
    }
}
