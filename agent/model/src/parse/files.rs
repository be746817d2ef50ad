//! Where a policy's text comes from.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub trait Files {
    /// A file's bytes, or why they cannot be had. It need not read past `limit` bytes.
    fn read(&mut self, path: &str, limit: usize) -> Result<Vec<u8>, String>;

    /// The files in `directory` that match a shell pattern, in order.
    fn matching(&mut self, directory: &str, pattern: &str) -> Result<Vec<String>, String>;
}

/// All the text that a policy was loaded from, so that it can be loaded again without the files.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub main: String,
    pub(super) texts: BTreeMap<String, Arc<str>>,
    pub(super) matches: BTreeMap<String, Vec<String>>,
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
    fn read(&mut self, path: &str, _: usize) -> Result<Vec<u8>, String> {
        self.texts
            .get(path)
            .map(|text| text.as_bytes().to_vec())
            .ok_or_else(|| "no such file".into())
    }

    fn matching(&mut self, directory: &str, pattern: &str) -> Result<Vec<String>, String> {
        Ok(self.matches.get(&join(directory, pattern)).cloned().unwrap_or_default())
    }
}

pub(super) fn join(directory: &str, path: &str) -> String {
    if path.starts_with('/') { path.to_owned() } else { format!("{directory}{path}") }
}

/// With its final slash, or empty.
pub(super) fn directory_of(path: &str) -> &str {
    &path[..path.rfind('/').map_or(0, |slash| slash + 1)]
}

/// Takes UTF-8, and UTF-16 that is marked as such. On failure, gives the text up to the fault.
pub(super) fn decode(bytes: &[u8]) -> Result<String, (String, &'static str)> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        let text = String::from_utf16(&units).ok().filter(|_| odd.is_empty());
        text.ok_or((String::new(), "the file is marked as UTF-16 but is not valid UTF-16"))
    };
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            Err((String::new(), "the file is UTF-32"))
        }
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0, _, ..] | [_, 0, ..] => {
            Err((String::new(), "the file looks like UTF-16 without a byte-order mark"))
        }
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => match std::str::from_utf8(rest) {
            Ok(text) => Ok(text.to_owned()),
            Err(error) => Err((
                String::from_utf8_lossy(&rest[..error.valid_up_to()]).into_owned(),
                "the file is not UTF-8; it may be in a legacy code page such as Windows-1252",
            )),
        },
    }
}
