//! Errors and warnings that point into a policy file.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Findings beyond this many are only counted, since nobody would read them.
const MOST: usize = 200;
const EXCERPT_CHARS: usize = 160;

/// Bytes of one of the policy's files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Location {
    pub file: u32,
    pub start: u32,
    pub end: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Diagnostic {
    pub severity: Severity,
    pub file: String,
    /// From 1.
    pub line: usize,
    pub column: usize,
    pub message: String,
    pub suggestion: String,
    /// The line, and the characters of it that are meant.
    pub excerpt: String,
    pub marked: (usize, usize),
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let severity = if self.severity == Severity::Error { "error" } else { "warning" };
        writeln!(out, "{}:{}:{}: {severity}: {}", self.file, self.line, self.column, self.message)?;
        if !self.excerpt.is_empty() {
            let (start, length) = self.marked;
            writeln!(out, "  | {}\n  | {}{}", self.excerpt, " ".repeat(start), "^".repeat(length))?;
        }
        write!(out, "  help: {}", self.suggestion)
    }
}

/// What is wrong with a piece of text, or may be, before its place is known.
#[derive(Clone, Debug, PartialEq)]
pub struct Mistake {
    pub message: String,
    pub advice: Option<String>,
}

impl Mistake {
    pub fn new(message: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { message: message.into(), advice: Some(advice.into()) }
    }
}

impl From<String> for Mistake {
    fn from(message: String) -> Self {
        Self { message, advice: None }
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match &self.advice {
            Some(advice) => write!(out, "{}; {advice}", self.message),
            None => out.write_str(&self.message),
        }
    }
}

impl std::error::Error for Mistake {}

/// The files of a policy, and what has been found wrong with them.
#[derive(Clone, Debug, Default)]
pub struct Report {
    files: Vec<(String, std::sync::Arc<str>)>,
    found: Vec<(Location, Weight, Diagnostic)>,
    /// For each [`Weight`].
    counts: [usize; 3],
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Weight {
    Warning,
    Misleading,
    Error,
}

impl Report {
    pub fn add_file(&mut self, name: &str, text: std::sync::Arc<str>) -> u32 {
        self.files.push((name.to_owned(), text));
        self.files.len() as u32 - 1
    }

    pub fn error(&mut self, at: Location, message: impl Into<String>, advice: impl Into<String>) {
        self.add(Weight::Error, at, message.into(), advice.into());
    }

    /// An error in text that has a meaning all the same, though not the one that it seems to have. A
    /// policy that was accepted with it stays in force.
    pub fn misleading(
        &mut self,
        at: Location,
        message: impl Into<String>,
        advice: impl Into<String>,
    ) {
        self.add(Weight::Misleading, at, message.into(), advice.into());
    }

    pub fn warn(&mut self, at: Location, message: impl Into<String>, advice: impl Into<String>) {
        self.add(Weight::Warning, at, message.into(), advice.into());
    }

    fn add(&mut self, weight: Weight, at: Location, message: String, advice: String) {
        self.counts[weight as usize] += 1;
        if self.counts[weight as usize] <= MOST {
            let severity =
                if weight == Weight::Warning { Severity::Warning } else { Severity::Error };
            self.found.push((at, weight, self.diagnostic(severity, at, message, advice)));
        }
    }

    /// The same files, with nothing found yet.
    #[must_use]
    pub fn without_findings(&self) -> Self {
        Self { files: self.files.clone(), ..Self::default() }
    }

    /// Adds the findings of `other`, except where one at the same place has the same message.
    pub fn add_new(&mut self, other: Self, is_same: impl Fn(&str, &str) -> bool) {
        let known = self.found.len();
        for (at, weight, new) in other.found {
            let is_known = self.found[..known].iter().any(|(place, theirs, old)| {
                (*place, *theirs) == (at, weight) && is_same(&old.message, &new.message)
            });
            if !is_known {
                self.add(weight, at, new.message, new.suggestion);
            }
        }
    }

    pub fn has_errors(&self) -> bool {
        self.is_broken() || self.counts[Weight::Misleading as usize] > 0
    }

    /// Whether some error is more than [misleading](Self::misleading).
    pub fn is_broken(&self) -> bool {
        self.counts[Weight::Error as usize] > 0
    }

    /// Whether further errors would only be counted.
    pub fn is_full(&self) -> bool {
        self.counts[Weight::Error as usize] >= MOST
    }

    /// In the order of the files.
    pub fn diagnostics(&self) -> Vec<Diagnostic> {
        let mut found = self.found.clone();
        found.sort_by_key(|(at, ..)| *at);
        found.dedup();
        found.into_iter().map(|(.., diagnostic)| diagnostic).collect()
    }

    /// `policy.toml:12`
    pub fn position(&self, at: Location) -> String {
        let found = self.diagnostic(Severity::Warning, at, String::new(), String::new());
        format!("{}:{}", found.file, found.line)
    }

    fn diagnostic(
        &self,
        severity: Severity,
        at: Location,
        message: String,
        suggestion: String,
    ) -> Diagnostic {
        let (file, text) =
            self.files.get(at.file as usize).map_or(("", ""), |(file, text)| (file, text));
        let (before, after) = text.split_at(text.floor_char_boundary(at.start as usize));
        let lead = before.rsplit('\n').next().unwrap_or_default();
        let rest = after.lines().next().unwrap_or_default();
        let column = lead.chars().count();
        let hidden = column.saturating_sub(EXCERPT_CHARS / 2);
        let shown = lead.chars().skip(hidden).chain(rest.chars()).take(EXCERPT_CHARS);
        let meant = &rest[..rest.floor_char_boundary(at.end.saturating_sub(at.start) as usize)];
        Diagnostic {
            severity,
            file: file.to_owned(),
            line: before.bytes().filter(|byte| *byte == b'\n').count() + 1,
            column: column + 1,
            message,
            suggestion,
            excerpt: shown.map(|c| if c.is_control() { ' ' } else { c }).collect(),
            marked: (column - hidden, meant.chars().count().clamp(1, EXCERPT_CHARS / 2)),
        }
    }
}
