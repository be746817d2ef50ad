//! The JSON Schema, against the parser and whole policies.

mod agreement;
mod examples;
mod places;
mod validator;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use serde_json::Value;

const CRATE: &str = env!("CARGO_MANIFEST_DIR");

static SCHEMA: LazyLock<Value> = LazyLock::new(rbac_policy::load::schema);

/// The files with this extension, at any depth.
fn files(directory: impl AsRef<Path>, extension: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            found.extend(files(path, extension));
        } else if path.extension().is_some_and(|it| it == extension) {
            found.push(path);
        }
    }
    found
}
