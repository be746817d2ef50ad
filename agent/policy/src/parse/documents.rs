//! Reads a policy file and those that it includes.

use std::sync::Arc;

use rbac_terms::{Files, Location, Report, Snapshot, limits, path_in};

use super::files::{decode, decode_loosely, directory_of};
use super::keys::{domain, section, setting};
use super::node::Node;
use super::{statements, syntax};

pub struct Documents<'a> {
    files: &'a mut dyn Files,
    flaws: Flaws,
    pub snapshot: Snapshot,
    bytes: usize,
}

/// What to do with a file that is not valid text or not valid TOML.
#[derive(Clone, Copy, PartialEq)]
pub enum Flaws {
    Refuse,
    ReadAround,
}

/// A whole policy of its own.
pub struct Domain {
    /// Empty for the file that composes the others.
    pub name: String,
    pub at: Location,
    pub assurance: Option<u32>,
    pub documents: Vec<Node>,
}

impl<'a> Documents<'a> {
    pub fn new(main: &str, files: &'a mut dyn Files, flaws: Flaws) -> Self {
        let snapshot = Snapshot { main: main.to_owned(), ..Snapshot::default() };
        Self { files, flaws, snapshot, bytes: 0 }
    }

    /// The file at `path`, then the domains that it names.
    pub fn gather_domains(&mut self, path: &str, report: &mut Report) -> Vec<Domain> {
        let documents = self.gather(path, None, report);
        let mut domains = Vec::new();
        for entry in documents
            .first()
            .and_then(|main| main.get(&setting::DOMAINS))
            .map_or(&[][..], |it| it.entries(report))
        {
            entry.node.check_keys(&domain::TABLE, report);
            let assurance = entry.node.count(&domain::ASSURANCE, report);
            let named = entry.node.find(&domain::POLICY, report);
            if let Some((at, file)) = named.and_then(|it| Some((it.at, it.text(report)?))) {
                let documents = self.gather(&path_in(directory_of(path), file), Some(at), report);
                domains.push(Domain {
                    name: entry.key.to_string(),
                    at: entry.at,
                    assurance,
                    documents,
                });
            }
        }
        let main = documents.first();
        let at = main
            .and_then(|main| main.get(&setting::ASSURANCE).or(main.get(&section::MAC)))
            .map(|node| node.at);
        let assurance = main.and_then(|main| main.count(&setting::ASSURANCE, report));
        domains.insert(
            0,
            Domain { name: String::new(), at: at.unwrap_or_default(), assurance, documents },
        );
        domains
    }

    /// The file at `path` first, then its includes. `named_at` is where another file names it.
    pub fn gather(
        &mut self,
        path: &str,
        named_at: Option<Location>,
        report: &mut Report,
    ) -> Vec<Node> {
        let mut documents = Vec::new();
        self.gather_into(&mut documents, path, named_at, 0, report);
        documents
    }

    fn gather_into(
        &mut self,
        documents: &mut Vec<Node>,
        path: &str,
        named_at: Option<Location>,
        depth: usize,
        report: &mut Report,
    ) {
        let Some(document) = self.read(path, named_at, report) else { return };
        let mut included = Vec::new();
        for pattern in document.list(&section::INCLUDE) {
            if depth >= limits::INCLUDE_DEPTH {
                let message =
                    format!("includes are nested more than {} deep", limits::INCLUDE_DEPTH);
                report.error(pattern.at, message, "include these files from the main one");
            } else {
                let paths = self.expand(directory_of(path), pattern, report);
                included.extend(paths.into_iter().map(|path| (path, pattern.at)));
            }
        }
        documents.push(document);
        for (path, at) in included {
            if !report.is_full() {
                self.gather_into(documents, &path, Some(at), depth + 1, report);
            }
        }
    }

    fn expand(&mut self, directory: &str, pattern: &Node, report: &mut Report) -> Vec<String> {
        let Some(text) = pattern.text(report) else { return Vec::new() };
        if !text.contains(['*', '?', '[']) {
            return vec![path_in(directory, text)];
        }
        let paths = self.files.matching(directory, text).unwrap_or_else(|reason| {
            report.error(
                pattern.at,
                format!("cannot list `{text}`: {reason}"),
                "correct the pattern, such as \"policy.d/*.toml\"",
            );
            Vec::new()
        });
        self.snapshot.matches.insert(path_in(directory, text), paths.clone());
        paths
    }

    fn read(
        &mut self,
        path: &str,
        named_at: Option<Location>,
        report: &mut Report,
    ) -> Option<Node> {
        let bytes = match self.admit(path) {
            Ok(bytes) => bytes,
            Err((message, advice)) => {
                let at = named_at.unwrap_or_else(|| Location {
                    file: report.add_file(path, "".into()),
                    ..Location::default()
                });
                report.error(at, message, advice);
                return None;
            }
        };
        let decoded = match self.flaws {
            Flaws::Refuse => decode(&bytes).map(Arc::<str>::from),
            Flaws::ReadAround => Ok(decode_loosely(&bytes).into()),
        };
        drop(bytes);
        match decoded {
            Ok(text) => {
                self.snapshot.texts.insert(path.to_owned(), text.clone());
                let file = report.add_file(path, text.clone());
                match self.flaws {
                    Flaws::Refuse => syntax::parse(&text, file, report),
                    Flaws::ReadAround => Some(statements::parse_around_errors(&text, file)),
                }
            }
            Err((readable, reason)) => {
                let end = readable.len() as u32;
                let file = report.add_file(path, readable.into());
                report.error(Location { file, start: end, end }, reason, "save the file as UTF-8");
                None
            }
        }
    }

    fn admit(&mut self, path: &str) -> Result<Vec<u8>, (String, String)> {
        if self.snapshot.texts.contains_key(path) {
            return Err((format!("{path} is included twice"), "include each file once".into()));
        }
        if self.snapshot.texts.len() >= limits::FILES {
            return Err((
                format!("a policy has at most {} files", limits::FILES),
                "merge some of them".into(),
            ));
        }
        let room = limits::BYTES - self.bytes;
        let bytes = self.files.read(path, room + 1).map_err(|reason| {
            let advice = reason.advice.unwrap_or("check the path and its permissions".into());
            (format!("cannot use {path}: {}", reason.message), advice)
        })?;
        if bytes.len() > room {
            let message =
                format!("with {path} the policy is larger than {} MiB", limits::BYTES >> 20);
            return Err((message, "grant directories instead of single files".into()));
        }
        self.bytes += bytes.len();
        Ok(bytes)
    }
}
