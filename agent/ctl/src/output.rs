//! Everything that is printed goes through here, so no text from outside can drive the terminal.

use std::io::{self, ErrorKind, IsTerminal, Write};

use rbac_host::text::{printable, printable_lines};
use rbac_terms::Diagnostic;
use serde::Serialize;

#[derive(Clone, Copy)]
pub enum Tone {
    Good = 32,
    Bad = 31,
    Wary = 33,
    Heading = 1,
}

pub struct Output {
    pub is_json: bool,
    has_colour: bool,
}

impl Output {
    pub fn new(is_json: bool) -> Self {
        let is_unwanted = std::env::var_os("NO_COLOR").is_some_and(|it| !it.is_empty())
            || std::env::var_os("TERM").is_some_and(|it| it == "dumb");
        Self { is_json, has_colour: io::stdout().is_terminal() && !is_unwanted }
    }

    /// Prints `report` as JSON, or has `show` print it for people.
    pub fn report<T: Serialize>(&self, report: &T, show: impl FnOnce(&T)) {
        if self.is_json { self.json_only(report) } else { show(report) }
    }

    pub fn json_only(&self, report: &impl Serialize) {
        if self.is_json {
            match serde_json::to_string(report) {
                Ok(json) => write_line(&escape_in_json(&json)),
                Err(error) => self.complain(&format!("cannot write JSON: {error}")),
            }
        }
    }

    pub fn line(&self, text: &str) {
        write_line(&printable(text));
    }

    pub fn lines(&self, text: &str) {
        write_line(&printable_lines(text));
    }

    /// For text in which all that came from outside is [`printable`] already.
    pub fn prepared(&self, text: &str) {
        write(format_args!("{text}"));
    }

    /// `word` in colour, then the rest.
    pub fn marked(&self, tone: Tone, word: &str, rest: &str) {
        write_line(&format!("{}{}", self.paint(tone, &printable(word)), printable(rest)));
    }

    /// A column that is empty in every row is left out. With no rows, only that of hosts is.
    pub fn table<const N: usize>(
        &self,
        headings: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) {
        let rows: Vec<[String; N]> =
            rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect();
        let widths: [usize; N] = std::array::from_fn(|column| {
            rows.iter()
                .map(|row| row[column].chars().count())
                .fold(headings[column].len(), usize::max)
        });
        let is_used: [bool; N] = std::array::from_fn(|column| {
            (rows.is_empty() && headings[column] != "HOST")
                || rows.iter().any(|row| !row[column].is_empty())
        });
        let aligned = |cells: [&str; N]| {
            let padded: Vec<String> = cells
                .iter()
                .zip(widths)
                .zip(is_used)
                .filter(|(_, is_used)| *is_used)
                .map(|(cell, _)| cell)
                .map(|(cell, width)| format!("{cell:0$}", width.min(200)))
                .collect();
            padded.join("  ").trim_end().to_owned()
        };
        let mut text = self.paint(Tone::Heading, &aligned(headings));
        for row in &rows {
            text.push('\n');
            text.push_str(&aligned(row.each_ref().map(String::as_str)));
        }
        write_line(&text);
    }

    pub fn diagnostics(&self, diagnostics: &[Diagnostic]) {
        for diagnostic in diagnostics.iter().filter(|_| !self.is_json) {
            let _ = writeln!(io::stderr(), "{}", printable_lines(&diagnostic.to_string()));
        }
    }

    pub fn complain(&self, text: &str) {
        let _ = writeln!(io::stderr(), "rbacctl: {}", printable_lines(text));
    }

    fn paint(&self, tone: Tone, text: &str) -> String {
        if self.has_colour { format!("\x1b[{}m{text}\x1b[0m", tone as u8) } else { text.to_owned() }
    }
}

fn write_line(text: &str) {
    write(format_args!("{text}\n"));
}

/// Ends the process quietly, as SIGPIPE would, once nobody reads.
fn write(text: std::fmt::Arguments) {
    if let Err(error) = io::stdout().write_fmt(text) {
        if error.kind() == ErrorKind::BrokenPipe {
            std::process::exit(128 + nix::sys::signal::SIGPIPE as i32);
        }
        let _ = writeln!(io::stderr(), "rbacctl: cannot write the output: {error}");
        std::process::exit(2);
    }
}

/// JSON escapes only the controls below a space, and terminals obey others too.
pub fn escape_in_json(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for character in json.chars() {
        if rbac_host::text::is_unprintable(character) {
            escaped.push_str(&format!("\\u{:04x}", character as u32));
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// As text in HTML or SVG.
pub fn markup(text: &str) -> String {
    html_escape::encode_double_quoted_attribute(&printable(text)).into_owned()
}

/// `1 role`, `2 roles`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// An RFC 3339 time as its own wall clock reads: `Mon 2027-01-04 08:00`.
pub fn readable(time: &str) -> String {
    match time.parse::<jiff::civil::DateTime>() {
        Ok(local) => local
            .strftime(if local.second() == 0 { "%a %F %H:%M" } else { "%a %F %H:%M:%S" })
            .to_string(),
        Err(_) => time.to_owned(),
    }
}

/// The same to the second, and quickly: `2027-01-04 08:00:00`.
pub fn clock(time: &str) -> String {
    time.get(..19).unwrap_or(time).replace('T', " ")
}

pub fn or_dash(text: Option<impl ToString>) -> String {
    text.map(|text| text.to_string()).filter(|text| !text.is_empty()).unwrap_or_else(|| "-".into())
}

pub fn length(seconds: u64) -> String {
    rbac_terms::describe_length((seconds as i64).saturating_mul(rbac_terms::SECOND))
}
