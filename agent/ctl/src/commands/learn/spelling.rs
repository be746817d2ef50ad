//! Text from outside as TOML, and whether the policy loader reads it back as it was.

use std::fmt::Write;

use jiff::tz::TimeZone;
use rbac_host::text::is_unprintable;
use rbac_policy::Policy;
use rbac_policy::load::load;
use rbac_terms::{Instant, Snapshot};

/// A key or a value. It holds nothing that printing would escape again, in a way that is not TOML.
pub fn quoted(text: &str) -> String {
    format!("\"{}\"", visible(&text.replace('\\', r"\\").replace('"', "\\\"")))
}

/// A name within a sentence: in quotes only if it could be misread without them.
pub fn mentioned(name: &str) -> String {
    let is_plain = |it: char| !is_hidden(it) && !matches!(it, ' ' | '"' | '\\');
    if !name.is_empty() && name.chars().all(is_plain) { name.to_owned() } else { quoted(name) }
}

pub fn comment(text: &str) -> String {
    format!("# {}\n", visible(text))
}

fn visible(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        let _ = match u32::from(character) {
            _ if !is_hidden(character) => shown.write_char(character),
            code @ ..=0xffff => write!(shown, "\\u{code:04X}"),
            code => write!(shown, "\\U{code:08X}"),
        };
    }
    shown
}

/// Also what a reviewer would take for a space, or for nothing.
fn is_hidden(character: char) -> bool {
    is_unprintable(character)
        || (character.is_whitespace() && character != ' ')
        || matches!(character, '\u{ad}' | '\u{61c}' | '\u{200b}'..='\u{200d}' | '\u{2060}'..='\u{2064}' | '\u{feff}' | '\u{e0000}'..='\u{e007f}')
}

/// The error says why an object with this path would not be that very file.
pub fn check_path(path: &str) -> Result<(), String> {
    if rbac_policy::paths::is_pattern(path) {
        return Err("a policy would read it as a pattern".into());
    }
    check_pattern(path)
}

/// The same for a path in which each `*` is meant.
pub fn check_pattern(path: &str) -> Result<(), String> {
    let policy = loaded(&format!("objects.it = {}", quoted(path)))?;
    let mut paths = policy.objects.iter().flat_map(|(_, object)| &object.paths);
    read_as(path, paths.next().map_or("", |(read, _)| read))
}

pub fn check_account(name: &str) -> Result<(), String> {
    let policy = loaded(&format!("[users.{}]", quoted(name)))?;
    read_as(name, policy.users.keys().next().map_or("", |read| read))
}

/// The loader itself is asked, so that there is no second copy of its rules.
fn loaded(line: &str) -> Result<Policy, String> {
    let mut files = Snapshot::of_text("it", &format!("version = 1\n{line}"));
    load("it", &mut files, &TimeZone::UTC, Instant(0)).map(|it| it.policy).map_err(|faults| {
        let fault = faults.first().map_or("it is not valid", |it| &it.message);
        format!("a policy refuses it ({fault})")
    })
}

fn read_as(meant: &str, read: &str) -> Result<(), String> {
    if meant == read { Ok(()) } else { Err(format!("a policy would read it as {}", quoted(read))) }
}
