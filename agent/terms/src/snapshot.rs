//! Where a policy's text comes from.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::diagnostic::Mistake;

pub trait Files {
    /// A file's bytes, or why they cannot be had. It need not read past `limit` bytes.
    fn read(&mut self, path: &str, limit: usize) -> Result<Vec<u8>, Mistake>;

    /// The files in `directory` that match a shell pattern, in order.
    fn matching(&mut self, directory: &str, pattern: &str) -> Result<Vec<String>, String>;
}

/// All the text that a policy was loaded from, so that it can be loaded again without the files.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub main: String,
    pub texts: BTreeMap<String, Arc<str>>,
    pub matches: BTreeMap<String, Vec<String>>,
    /// Those over this text, for a lock.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub signatures: Vec<Signature>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Signature {
    /// As its signer wrote it, in RFC 3339.
    pub time: String,
    /// As `ssh-keygen -Y sign` prints it.
    pub armored: String,
}

impl Snapshot {
    pub fn of_text(path: &str, text: &str) -> Self {
        Self { main: path.to_owned(), ..Self::default() }.with_file(path, text)
    }

    #[must_use]
    pub fn with_file(mut self, path: &str, text: &str) -> Self {
        self.texts.insert(path.to_owned(), text.into());
        self
    }

    pub fn text(&self, path: &str) -> Option<&str> {
        self.texts.get(path).map(|text| &**text)
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.texts.keys().map(String::as_str)
    }
}

impl Files for Snapshot {
    fn read(&mut self, path: &str, _: usize) -> Result<Vec<u8>, Mistake> {
        self.texts
            .get(path)
            .map(|text| text.as_bytes().to_vec())
            .ok_or_else(|| "no such file".to_owned().into())
    }

    fn matching(&mut self, directory: &str, pattern: &str) -> Result<Vec<String>, String> {
        Ok(self.matches.get(&path_in(directory, pattern)).cloned().unwrap_or_default())
    }
}

pub fn path_in(directory: &str, path: &str) -> String {
    if path.starts_with('/') { path.to_owned() } else { format!("{directory}{path}") }
}
